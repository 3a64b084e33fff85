"""The motion of a series of frames."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact

from .._forward import CONSERVED
from .._inputs.grid import Grid, centred_grid
from .._inputs.image import Image, require_image
from .._models import AffineFamily, Model, Rigid
from .._models.base import Parameters, grid_points, require_model
from .._support.arrays import AnyArray, choice, is_traced, numeric, real_dtype, whole_number
from .._support.memory import require_memory
from .._support.small_matrices import determinant
from .interpolation import interpolate, spline_coefficients
from .inversion import Inversion, Point, invert_point

_BLOCK_POINTS = 2048


class Motion(eqx.Module):
    """The maps `T` that carry reference points to where they are in each frame. `motion[i]` selects frames.

    Points are in mm along the reference's axes, with zero at voxel `shape // 2`.

    Args:
        model: The motion model.
        parameters: The model's parameters, with a leading frame axis.
        grid: The reference's grid, `reference.grid`.
    """

    model: Model
    parameters: Float[AnyArray, " frames *parameters"]
    grid: Grid = eqx.field(static=True)

    def __init__(self, model: Model, parameters: ArrayLike, grid: Grid) -> None:
        if not isinstance(grid, Grid):
            raise TypeError(f"grid must be the reference's grid (reference.grid), not {type(grid).__name__}.")
        self.model, self.grid = require_model(model), grid
        self.parameters = numeric(parameters, "parameters", real=True)
        expected = np.shape(model.initial(grid))
        if self.parameters.ndim == 0 or self.parameters.shape[1:] != expected:
            raise ValueError(f"parameters has shape {self.parameters.shape}, not a frame axis followed by {expected}.")

    def __len__(self) -> int:
        return len(self.parameters)

    def __getitem__(self, frames: Any) -> "Motion":
        return Motion(self.model, self.parameters[np.atleast_1d(np.arange(len(self))[frames])], self.grid)

    def __iter__(self) -> Iterator["Motion"]:
        return (self[frame] for frame in range(len(self)))

    def transform(self, points: ArrayLike) -> Float[Array, "frames P d"]:
        """Where the reference's `(P, d)` points are in each frame, in mm."""
        return _transform(self, self._checked_points(points))

    def invert(self, points: ArrayLike) -> Inversion:
        """Where each frame's `(P, d)` points are in the reference, with the residual of each."""
        return _invert(self, self._checked_points(points))

    def inverse_transform(self, points: ArrayLike) -> Float[Array, "frames P d"]:
        """The points of `invert` alone. It warns if some have no inverse."""
        found = self.invert(points)
        self._warn_if_missed(found.residual)
        return found.points

    def displacement(
        self, shape: Sequence[int] | None = None, *, inverse: bool = False
    ) -> Float[Array, "frames *shape d"]:
        """`T(r) - r` in mm, or the same for its inverse, at `shape` voxels over the reference's field of view."""
        at = self._resampled_grid(shape)
        if not inverse:
            return _displacement(self, at)
        points = at.points.astype(real_dtype())
        return self.inverse_transform(points.reshape(-1, at.ndim)).reshape(len(self), *points.shape) - points[None]

    def jacobian_determinant(self, shape: Sequence[int] | None = None) -> Float[Array, "frames *shape"]:
        """The local change of volume, `det grad T`. The field folds where it is not positive."""
        return _jacobian_determinant(self, self._resampled_grid(shape))

    def warp(self, reference: Image, *, conserve: str = "brightness") -> Inexact[Array, "frames *shape"]:
        """The reference as it looks in each frame, by cubic interpolation.

        Args:
            reference: An image of any resolution over the same field of view.
            conserve: `"brightness"`, or `"mass"` to divide by the Jacobian determinant as the paper does.
        """
        choice(conserve, "conserve", CONSERVED)
        at = require_image(reference).grid
        if not self._covers(at):
            raise ValueError(
                f"The image's field of view is {at.fov.round(1).tolist()} mm, but the motion's is "
                f"{self.grid.fov.round(1).tolist()} mm: check its spacing and axis order."
            )
        self._resampled_grid(at.shape)
        images, residual = _warp(self, reference.array, at, conserve)
        self._warn_if_missed(residual)
        return images

    @property
    def matrix(self) -> Float[Array, "frames d d"]:
        """`A` of `T(r) = A r + v`, for rigid and affine motion."""
        return self._affine()[0] + np.eye(self.grid.ndim, dtype=real_dtype())[None]

    @property
    def rotation(self) -> Float[Array, "frames d d"]:
        """The rotation matrices of rigid motion."""
        if not isinstance(self.model, Rigid):
            raise TypeError(f"Only rigid motion has a rotation; this is {type(self.model).__name__} motion.")
        return self.matrix

    @property
    def translation(self) -> Float[Array, "frames d"]:
        """`v` of `T(r) = A r + v` in mm, for rigid and affine motion."""
        return self._affine()[1]

    def _affine(self) -> tuple[Array, Array]:
        if not isinstance(self.model, AffineFamily):
            raise TypeError(f"{type(self.model).__name__} motion has no matrix or translation: use displacement().")
        return jax.vmap(self.model._affine)(jnp.asarray(self.parameters, real_dtype()))

    def _covers(self, grid: Grid) -> bool:
        """Whether `grid` has this motion's field of view, to within a voxel."""
        if grid.ndim != self.grid.ndim:
            return False
        return bool((np.abs(grid.fov - self.grid.fov) <= 1.01 * np.maximum(grid.spacing, self.grid.spacing)).all())

    def _checked_points(self, points: ArrayLike) -> AnyArray:
        checked = numeric(points, "points", real=True)
        if checked.ndim != 2 or checked.shape[1] != self.grid.ndim:
            raise ValueError(f"points must have shape (P, {self.grid.ndim}), in mm, not {checked.shape}.")
        return checked.astype(real_dtype())

    def _resampled_grid(self, shape: Sequence[int] | None) -> Grid:
        counts = self.grid.shape if shape is None else tuple(whole_number(n, "shape") for n in np.ravel(shape).tolist())
        if len(counts) != self.grid.ndim:
            raise ValueError(f"shape must have {self.grid.ndim} entries, not {shape}.")
        at = centred_grid(counts, self.grid.fov / counts)
        require_memory(16 * (len(self) + 4) * at.size, "The dense field", "select fewer frames or a smaller shape")
        return at

    def _warn_if_missed(self, residual: Array) -> None:
        if not is_traced(residual) and residual.size and not residual.max() <= 0.01 * min(self.grid.spacing):
            warnings.warn(
                f"The inverse misses by up to {residual.max():.3g} mm, because the field folds. Raise the penalty's "
                "weight; Motion.invert gives each point's residual.",
                stacklevel=3,
            )


def _each_frame(motion: Motion, function: Callable[[Parameters], Any]) -> Any:
    """One frame at a time, so that memory holds the result and a single frame's work."""
    parameters = jnp.asarray(motion.parameters, real_dtype())
    return jax.vmap(function)(parameters) if len(parameters) == 1 else jax.lax.map(function, parameters)


def _each_point(function: Callable[[Point], Any], points: Float[AnyArray, "P d"]) -> Any:
    if len(points) <= _BLOCK_POINTS:
        return jax.vmap(function)(jnp.asarray(points))
    # Padded to whole blocks: a remainder would be compiled a second time.
    padded = jnp.pad(points, ((0, -len(points) % _BLOCK_POINTS), (0, 0)))
    return jax.tree.map(lambda x: x[: len(points)], jax.lax.map(function, padded, batch_size=_BLOCK_POINTS))


def _displace(motion: Motion, parameters: Parameters, point: Point) -> Point:
    return motion.model._checked_displacement(parameters, point[None], motion.grid)[0]


def _source_of(motion: Motion, parameters: Parameters, point: Point) -> tuple[Point, Array]:
    tolerance = 8 * float(np.finfo(real_dtype()).eps * motion.grid.fov.max())
    return invert_point(partial(_displace, motion, parameters), point, tolerance)


@eqx.filter_jit
def _transform(motion: Motion, points: Float[AnyArray, "P d"]) -> Float[Array, "frames P d"]:
    return _each_frame(motion, lambda p: points + _each_point(partial(_displace, motion, p), points))


@eqx.filter_jit
def _invert(motion: Motion, points: Float[AnyArray, "P d"]) -> Inversion:
    return Inversion(*_each_frame(motion, lambda p: _each_point(partial(_source_of, motion, p), points)))


@eqx.filter_jit
def _displacement(motion: Motion, at: Grid) -> Float[Array, "frames *shape d"]:
    return _each_frame(motion, lambda p: motion.model._field(p, motion.grid, at).displacement)


@eqx.filter_jit
def _jacobian_determinant(motion: Motion, at: Grid) -> Float[Array, "frames *shape"]:
    return _each_frame(motion, lambda p: motion.model._field(p, motion.grid, at).determinant)


@eqx.filter_jit
def _warp(motion: Motion, image: Inexact[AnyArray, "*shape"], at: Grid, conserve: str) -> tuple[Array, Array]:
    coefficients, points = spline_coefficients(jnp.asarray(image)), grid_points(at).reshape(at.ndim, -1).T

    def voxel(parameters: Parameters, point: Point) -> tuple[Array, Array]:
        source, residual = _source_of(motion, parameters, point)
        value = interpolate(coefficients, at, source)
        if conserve == "mass":
            value /= jnp.abs(determinant(jax.jacfwd(lambda x: x + _displace(motion, parameters, x))(source)))
        return value, residual

    def frame(parameters: Parameters) -> tuple[Array, Array]:
        values, residual = _each_point(partial(voxel, parameters), points)
        return values.reshape(at.shape), residual.max()

    return _each_frame(motion, frame)
