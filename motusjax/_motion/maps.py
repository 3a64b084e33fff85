"""The compiled work of `Motion`: carrying points, fields and images through each frame's map.

With mass conserved, `warp` is Eq. 3 of the paper (docs/theory.md).
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact

from .._core import splines
from .._core.arrays import AnyArray, along_axes, determinant, real_dtype
from .._core.grid import Grid, grid_points
from .._core.image import Placement
from .._models.model import Model, checked_displacement, field_of, probe_grid
from .inversion import Inversion, Point, invert_point

_BLOCK_POINTS = 2048


class PointMaps(NamedTuple):
    """The part of a `Motion` that moves points, for all frames or for one. The rest would only cause compilation."""

    model: Model
    parameters: Float[Any, "*frames_and_parameters"]
    shift: Float[Any, "*frames d"] | None
    mask: Float[Any, "*shape"] | None
    grid: Grid

    def of_frames(self, frames: Any) -> "PointMaps":
        return self._replace(
            parameters=self.parameters[frames], shift=None if self.shift is None else self.shift[frames]
        )

    def moving_share(self, points: Float[Array, "... d"]) -> Float[Array, "..."]:
        assert self.mask is not None
        return interpolate_linearly(self.mask, self.grid, points)

    def moves(self, points: Float[Array, "... d"]) -> Bool[Array, "..."]:
        return self.moving_share(points) >= 0.5

    def where_moving(self, points: Float[Array, "... d"], shifts: Float[Array, "... d"]) -> Float[Array, "... d"]:
        """One frame's displacement of `points`, from the model's `shifts` of them."""
        shifts = shifts if self.mask is None else jnp.where(self.moves(points)[..., None], shifts, 0)
        return shifts if self.shift is None else shifts + self.shift.reshape(*[1] * (shifts.ndim - 1), -1)

    def model_shift(self, point: Point) -> Point:
        return checked_displacement(self.model, self.parameters, point[None], self.grid)[0]

    def unshifted(self, point: Point) -> Point:
        return point if self.shift is None else point - self.shift

    def source(self, point: Point) -> tuple[Point, Array]:
        """What one frame's model and shift carry to `point`, whatever the mask, and the residual in mm."""
        tolerance = 8 * float(np.finfo(real_dtype()).eps * self.grid.fov.max())
        return invert_point(self.model_shift, self.unshifted(point), tolerance)

    def masked_source(self, point: Point, source: Point, residual: Array) -> tuple[Point, Array]:
        """Still tissue stays where it is, unless moving tissue has come there from `source`."""
        if self.mask is None:
            return source, residual
        still = ~self.moves(self.unshifted(point)) & ~(self.moves(source) & (residual < min(self.grid.spacing)))
        return jnp.where(still, self.unshifted(point), source), jnp.where(still, 0, residual)


@eqx.filter_jit
def transform(maps: PointMaps, points: Float[AnyArray, "P d"]) -> Float[Array, "frames P d"]:
    at = jnp.asarray(points)
    return _each_frame(maps, lambda one: at + one.where_moving(at, _each_point(one.model_shift, at)))


@eqx.filter_jit
def invert(maps: PointMaps, points: Float[AnyArray, "P d"]) -> Inversion:
    def origin(one: PointMaps, point: Point) -> tuple[Point, Array]:
        return one.masked_source(point, *one.source(point))

    return Inversion(*_each_frame(maps, lambda one: _each_point(partial(origin, one), points)))


@eqx.filter_jit
def masked_sources(maps: PointMaps, points: Array, sources: Array, residual: Array) -> tuple[Array, Array]:
    """`invert` of one frame, from what it gives without the mask."""
    return _each_frame(maps, lambda one: jax.vmap(one.masked_source)(points, sources, residual))


@eqx.filter_jit
def masked_ends(maps: PointMaps, points: Array, ends: Array, residual: Array) -> tuple[Array, Array]:
    """The same for `transform`."""
    return _each_frame(
        maps, lambda one: (points + one.where_moving(points, jax.vmap(one.unshifted)(ends) - points), residual)
    )


@eqx.filter_jit
def voxels(at: Grid) -> Float[Array, "*shape d"]:
    """`at.points`, which as an array would become a constant of any program that is being traced."""
    return jnp.moveaxis(grid_points(at), 0, -1)


@eqx.filter_jit
def displacement(maps: PointMaps, at: Grid) -> Float[Array, "frames *shape d"]:
    def frame(one: PointMaps) -> Array:
        return one.where_moving(voxels(at), field_of(one.model, one.parameters, one.grid, at).displacement)

    return _each_frame(maps, frame)


@eqx.filter_jit
def jacobian_determinant(maps: PointMaps, at: Grid) -> Float[Array, "frames *shape"]:
    return _each_frame(maps, lambda one: _determinant(one, at))


@eqx.filter_jit
def least_jacobian(maps: PointMaps) -> Float[Array, " frames"]:
    """At about four points across the model's finest feature."""
    at = probe_grid(maps.model, maps.grid, 4)
    return _each_frame(maps, lambda one: _determinant(one, at).min())


@eqx.filter_jit
def volume(maps: PointMaps, at: Grid, weights: Float[AnyArray, "*shape"]) -> Float[Array, " frames"]:
    """The integral of `det grad T`, by `weights` at the voxels of `at`."""
    return weights.sum() + _each_frame(maps, lambda one: (weights * (_determinant(one, at) - 1)).sum())


@eqx.filter_jit
def strain(maps: PointMaps, at: Grid, principal: bool) -> Float[Array, "frames ..."]:
    """The Green-Lagrange tensor at each voxel, or its eigenvalues from the largest down."""

    def frame(one: PointMaps) -> Array:
        field, axes = field_of(one.model, one.parameters, one.grid, at), range(at.ndim)
        slopes = [[field.derivative(j)[..., i] for j in axes] for i in axes]

        # Subtracting the identity from F'F would cost small strains their digits. The entries are written out, as
        # XLA crashes on a CPU in batched gradients of a product that is summed over so short an axis.
        def entry(i: int, j: int) -> Array:
            return (slopes[i][j] + slopes[j][i] + sum(row[i] * row[j] for row in slopes)) / 2

        tensors = jnp.stack([jnp.stack([entry(i, j) for j in axes], -1) for i in axes], -2)
        if one.mask is not None:
            tensors = jnp.where(one.moves(voxels(at))[..., None, None], tensors, 0)
        return jnp.linalg.eigvalsh(tensors)[..., ::-1] if principal else tensors

    return _each_frame(maps, frame)


@eqx.filter_jit
def warp(
    maps: PointMaps,
    image: Inexact[AnyArray, "*shape"],
    at: Grid,
    place: Placement | None,
    conserve: str,
    solved: tuple[AnyArray, AnyArray] | None = None,
) -> tuple[Inexact[Array, "frames *shape"], Float[Array, " frames"]]:
    """The images, and each frame's worst residual in mm. As in the fit, the masked part moves and the rest is added.

    For one frame, `solved` may hold the `source` of each voxel, with its residual.
    """
    coefficients, points = spline_coefficients(jnp.asarray(image)), voxels(at).reshape(-1, at.ndim)
    if place is not None:
        matrix, offset = (jnp.asarray(values, real_dtype()) for values in place)
        points = jnp.matmul(points, matrix, precision="highest") + offset[None]

    def brightness(point: Point) -> Array:
        return interpolate(coefficients, at, point if place is None else (matrix * (point - offset)[None]).sum(1))

    def voxel(one: PointMaps, point: Point, *known: Array) -> tuple[Array, Array]:
        source, residual = known or one.source(point)
        value = brightness(source)
        if conserve == "mass":
            value /= jnp.abs(determinant(jax.jacfwd(lambda x: x + one.model_shift(x))(source)))
        if one.mask is None:
            return value, residual
        here, share = one.unshifted(point), one.moving_share(source)
        return share * value + (1 - one.moving_share(here)) * brightness(here), jnp.where(share > 0, residual, 0)

    def frame(one: PointMaps) -> tuple[Array, Array]:
        values, residual = _each_point(partial(voxel, one), points, *(solved or ()))
        return values.reshape(at.shape), residual.max()

    return _each_frame(maps, frame)


def _determinant(one: PointMaps, at: Grid) -> Float[Array, "*shape"]:
    found = field_of(one.model, one.parameters, one.grid, at).determinant
    return found if one.mask is None else jnp.where(one.moves(voxels(at)), found, 1)


def _each_frame(maps: PointMaps, function: Callable[[PointMaps], Any]) -> Any:
    """One frame at a time, so that memory holds the result and a single frame's work."""
    frames = jax.tree.map(lambda x: jnp.asarray(x, real_dtype()), (maps.parameters, maps.shift))

    def one(frame: tuple) -> Any:
        return function(maps._replace(parameters=frame[0], shift=frame[1]))

    return jax.vmap(one)(frames) if len(frames[0]) == 1 else jax.lax.map(one, frames)


def _each_point(function: Callable[..., Any], points: Float[AnyArray, "P d"], *others: AnyArray) -> Any:
    if len(points) <= _BLOCK_POINTS:
        return jax.vmap(function)(jnp.asarray(points), *others)
    # Padded to whole blocks: a remainder would be compiled a second time.
    padded = [jnp.pad(x, [(0, -len(x) % _BLOCK_POINTS)] + [(0, 0)] * (x.ndim - 1)) for x in (points, *others)]
    found = jax.lax.map(lambda row: function(*row), padded, batch_size=_BLOCK_POINTS)
    return jax.tree.map(lambda x: x[: len(points)], found)


# Interpolation of an image at scattered points.


def spline_coefficients(image: Inexact[Array, "*shape"]) -> Inexact[Array, "*counts 1"]:
    """The natural cubic spline through every voxel."""
    matrices = []
    for count in image.shape:
        voxels = np.arange(count, dtype=float)
        conditions = np.vstack([splines.basis(voxels, count + 2), splines.basis(voxels[[0, -1]], count + 2, 2)])
        inverse = np.linalg.inv(conditions)[:, :count]
        # Far entries underflow to subnormal numbers, which are slow to multiply.
        matrices.append(np.where(np.abs(inverse) > 1e-18, inverse, 0).astype(real_dtype()))
    return jnp.asarray(along_axes(image, matrices))[..., None]


def interpolate(coefficients: Inexact[Array, "*counts 1"], grid: Grid, point: Float[Array, " d"]) -> Inexact[Array, ""]:
    """The image at `point` mm. Outside the grid it takes the nearest value."""
    origin, spacing = (np.asarray(values, point.dtype) for values in (grid.origin, grid.spacing))
    return splines.evaluate(coefficients, (point - origin) / spacing)[0]


def interpolate_linearly(
    values: Float[AnyArray, "*shape"], grid: Grid, points: Float[Array, "... d"]
) -> Float[Array, "..."]:
    """The same for `values` that must not overshoot, such as a mask."""
    index = [(points[..., axis] - grid.origin[axis]) / grid.spacing[axis] for axis in range(grid.ndim)]
    return jax.scipy.ndimage.map_coordinates(jnp.asarray(values, points.dtype), index, 1, "nearest")
