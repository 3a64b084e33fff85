"""Motion that is a matrix and a translation: Eq. 20 of the paper (docs/theory.md)."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.arrays import positive_number
from .._core.grid import Grid
from .model import Model, Parameters, defined_in, hook_owner, is_affine


def _affine_map(model: Model, parent: type[Model]) -> Callable[..., tuple[Array, Array]]:
    """The one that goes with the displacement of `parent`, which a subclass may call from its own."""
    kinds = (kind for kind in type(model).__mro__ if issubclass(kind, parent))
    nearest = next(kind for kind in kinds if defined_in(kind, "displacement") is parent)
    return hook_owner(nearest, "affine_map").affine_map  # type: ignore[attr-defined]


def _displacement(
    strain: Float[Array, "d d"], translation: Float[Array, " d"], points: Float[Array, "P d"]
) -> Float[Array, "P d"]:
    return jnp.matmul(points, strain.T, precision="highest") + translation[None]


class Rigid(Model):
    """A rotation about voxel `shape // 2`, then a translation.

    The parameters are a rotation vector in radians (one angle in 2D) followed by the translation in mm.
    """

    def initial(self, grid: Grid) -> Float[np.ndarray, " parameters"]:
        return np.zeros(6 if grid.ndim == 3 else 3)

    def displacement(self, parameters: Parameters, points: Float[Array, "P d"], grid: Grid) -> Float[Array, "P d"]:
        return _displacement(*_affine_map(self, Rigid)(self, parameters), points)

    def affine_map(self, parameters: Parameters) -> tuple[Float[Array, "d d"], Float[Array, " d"]]:
        if len(parameters) == 3:
            rotation, translation = parameters[:1], parameters[1:]
            generator = rotation[0] * np.array([[0, -1], [1, 0]], parameters.dtype)
        else:
            rotation, translation = parameters[:3], parameters[3:]
            generator = jnp.cross(np.eye(3, dtype=parameters.dtype), rotation[None])
        # Rodrigues' formula, by its series near zero, where the angle has no derivative.
        square = (rotation**2).sum()
        small = square < 1e-4
        angle = jnp.sqrt(jnp.where(small, 1, square))
        first = jnp.where(small, 1 - square / 6 + square**2 / 120, jnp.sin(angle) / angle)
        second = jnp.where(small, 0.5 - square / 24 + square**2 / 720, 2 * (jnp.sin(angle / 2) / angle) ** 2)
        return first * generator + second * jnp.matmul(generator, generator, precision="highest"), translation


class Affine(Model):
    """`T(r) = A r + v` within box constraints. The parameters are the `(d, d + 1)` array `[A - I, v]`.

    Args:
        max_entry: The limit on the size of each entry of `A`.
        max_translation: The limit on each component of `v`, in mm. By default, half the widest field of view.
    """

    max_entry: float = eqx.field(static=True)
    max_translation: float | None = eqx.field(static=True)

    def __init__(self, *, max_entry: float = 1.5, max_translation: float | None = None) -> None:
        self.max_entry = positive_number(max_entry, "max_entry")
        if self.max_entry < 1:
            raise ValueError(f"max_entry must be at least 1 to allow no motion at all, not {max_entry}.")
        self.max_translation = None if max_translation is None else positive_number(max_translation, "max_translation")

    def initial(self, grid: Grid) -> Float[np.ndarray, "d d+1"]:
        return np.zeros((grid.ndim, grid.ndim + 1))

    def displacement(self, parameters: Parameters, points: Float[Array, "P d"], grid: Grid) -> Float[Array, "P d"]:
        return _displacement(*_affine_map(self, Affine)(self, parameters), points)

    def affine_map(self, parameters: Parameters) -> tuple[Float[Array, "d d"], Float[Array, " d"]]:
        return parameters[:, :-1], parameters[:, -1]

    def parameter_bounds(self, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
        limit = np.full((grid.ndim, grid.ndim + 1), self.max_entry)
        limit[:, -1] = self.max_translation or grid.fov.max() / 2
        identity = np.eye(*limit.shape)
        return -limit - identity, limit - identity


def is_rigid(model: Model) -> bool:
    """Whether the parameters are a rotation vector and a translation."""
    return is_affine(model) and hook_owner(type(model), "affine_map") is Rigid
