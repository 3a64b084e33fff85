"""Tissue that enters and leaves the field of view.

Where the body is cut by a face of the field of view, the face is *open*: the reference is continued beyond it, and
the scanner sees whatever lies inside after the motion, through a window that does not move.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from .._inputs.grid import Grid

Faces = tuple[tuple[bool, bool], ...]
EDGES = ("auto", "open", "closed")

# A face with this share of the image's mean power cuts through tissue; background noise stays below it.
_OPEN_POWER = 0.06


def open_faces(image: Inexact[np.ndarray, "*shape"], edges: str) -> Faces:
    """For each axis, whether its lower and upper faces are open."""
    if edges != "auto":
        return ((edges == "open",) * 2,) * image.ndim

    coarse = image[tuple(slice(None, None, max(n // 32, 1)) for n in image.shape)]
    largest = np.abs(coarse).max() or np.abs(image).max()

    def power(values: np.ndarray) -> float:
        return float(np.mean(np.abs(values / largest) ** 2))

    threshold = _OPEN_POWER * power(coarse)
    faces = [np.moveaxis(image, axis, 0) for axis in range(image.ndim)]
    return tuple((power(layers[0]) > threshold, power(layers[-1]) > threshold) for layers in faces)


def window(points: Float[Array, "d N"], grid: Grid, faces: Faces, spacing: tuple[float, ...]) -> Float[Array, " N"]:
    """One inside the field of view and zero beyond its open faces, as sharp as voxels of `spacing` can carry."""
    seen = jnp.ones_like(points[0])
    for along, (lower, upper), low, fov, step in zip(points, faces, grid.low, grid.fov, spacing, strict=True):
        if lower or upper:
            # The direction into the field of view from the nearer open face.
            inward = jnp.where(along < float(low + fov / 2), 1.0, -1.0) if lower and upper else 1.0 if lower else -1.0
            seen *= _step((inward * (along - float(low + fov / 2)) + float(fov / 2)) * (1 / (0.55 * step)))
    return seen


@jax.custom_jvp
def _step(u: Array) -> Array:
    """A Gaussian edge, sharpened so that its blur vanishes to second order in frequency."""
    u = jnp.clip(u, -6, 6)
    return 0.5 + 0.5 * jax.lax.erf(u * 0.5**0.5) + u * jnp.exp(-0.5 * u**2) * (8 * np.pi) ** -0.5


@_step.defjvp
def _step_change(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """The slope in closed form, which is far cheaper than differentiating the clip and each term."""
    u = jnp.clip(primals[0], -6, 6)
    return _step(primals[0]), tangents[0] * (jnp.exp(-0.5 * u**2) * (3 - u**2) * (8 * np.pi) ** -0.5)
