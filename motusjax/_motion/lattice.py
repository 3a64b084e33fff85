"""One frame's map at millions of points, on the host.

Inverting a point takes several Newton steps, and checking an inverse takes one plain evaluation. So the inverse on a
fine lattice is interpolated from a coarse one, every point of it is checked, and only those that miss are solved.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.arrays import AnyArray, along_axes, is_traced, real_dtype
from .._core.grid import Grid, anatomical_length
from .._core.image import Placement
from .._models.model import hook
from . import maps as compiled
from .maps import PointMaps

Points = Float[np.ndarray, "... d"]
Residuals = Float[np.ndarray, "..."]

# Points of one compiled call: of any work, and of work so light that the call itself would take most of the time.
_BLOCK, _LONG_BLOCK = 1 << 12, 1 << 15
# Fewer points than this are solved outright in under a second.
_MANY = 1 << 19
_NODES_PER_FEATURE = 4
# In anatomical lengths, which makes it 0.002 mm in a human body.
_CLOSE_ENOUGH = 0.002 / 18


def in_blocks(
    function: Callable[..., Any], one: PointMaps, points: Points, *others: np.ndarray, size: int = _BLOCK
) -> Any:
    """`function(one, points, *others)` for the one frame. Blocks of one size are compiled once for any points."""
    shape, count = points.shape[:-1], points[..., 0].size
    rows = [
        array.reshape(count, *array.shape[len(shape) :]).astype(real_dtype(), copy=False) for array in (points, *others)
    ]
    # Otherwise each call would copy the mask and the parameters.
    one = jax.tree.map(lambda leaf: jnp.asarray(leaf) if isinstance(leaf, np.ndarray) else leaf, one)

    def block(array: np.ndarray, first: int) -> np.ndarray:
        part = array[first : first + size]
        return part if len(part) == size else part[np.minimum(np.arange(size), len(part) - 1)]

    def joined(*parts: Any) -> np.ndarray:
        return np.concatenate(parts, 1)[0, :count].reshape(*shape, *parts[0].shape[2:])

    return jax.tree.map(joined, *(function(one, *(block(row, n) for row in rows)) for n in range(0, count, size)))


def interpolation_pays(maps: PointMaps, count: int) -> bool:
    """For the inverse at `count` points. Traced work, double precision and accelerators keep to Newton's steps."""
    return (
        count >= _MANY
        and not is_traced(maps)
        and not _is_tracing()
        and real_dtype() == np.float32
        and jax.default_backend() == "cpu"
    )


def model_sources(one: PointMaps, points: Points) -> tuple[Points, Residuals]:
    """The inverse of one frame's map, whatever its mask, on a lattice of `(*shape, d)` points; and its miss in mm."""
    free = one._replace(mask=None)
    if not interpolation_pays(one, points[..., 0].size):
        return in_blocks(compiled.invert, free, points)
    points, pitch = points.astype(real_dtype(), copy=False), np.min(hook(one.model, "feature_size")(one.grid))
    ndim = points.ndim - 1
    edges = (points[tuple(slice(None) if other == axis else 0 for other in range(ndim))] for axis in range(ndim))
    along = [np.linalg.norm(edge - edge[0], axis=-1) for edge in edges]
    chosen = [_every(pitch / _NODES_PER_FEATURE, distances) for distances in along]
    nodes = points[np.ix_(*chosen)]
    if 2 * nodes.size > points.size:
        return in_blocks(compiled.invert, free, points)
    shifts = np.nan_to_num(in_blocks(compiled.invert, free, nodes).points - nodes, posinf=0, neginf=0)
    sources = points + np.moveaxis(along_axes(shifts, list(map(_spline_matrix, along, chosen))), 0, -1)
    miss = in_blocks(compiled.transform, free, sources, size=_LONG_BLOCK) - points
    residual = np.sqrt(np.einsum("...i,...i", miss, miss))
    if (missed := ~(residual <= _CLOSE_ENOUGH * anatomical_length(one.grid))).any():
        sources[missed], residual[missed] = in_blocks(compiled.invert, free, points[missed])
    return sources, residual


def masked(
    one: PointMaps, points: Points, ends: Points, residual: Residuals, *, inverse: bool
) -> tuple[Points, Residuals]:
    """Where the frame's map or its inverse takes `points`, from the `ends` that they would have without its mask."""
    if one.mask is None:
        return ends, residual
    function = compiled.masked_sources if inverse else compiled.masked_ends
    return in_blocks(function, one, points, ends, residual, size=_LONG_BLOCK)


def warp(one: PointMaps, image: AnyArray, at: Grid, place: Placement | None, conserve: str) -> tuple[Array, Array]:
    """`maps.warp` of one frame."""
    points = np.asarray(compiled.voxels(at))
    sources, residual = model_sources(one, points if place is None else points @ place[0] + place[1])
    return compiled.warp(one, image, at, place, conserve, (sources.reshape(-1, at.ndim), residual.ravel()))


def _is_tracing() -> bool:
    """Inside `jit`, compiled work on concrete values is traced too."""
    return is_traced(jnp.zeros(()) + 0)


def _every(pitch: float, distances: Float[np.ndarray, " n"]) -> np.ndarray:
    """The numbers of points about `pitch` apart, with the first and the last."""
    count = min(len(distances), max(int(np.ceil(distances[-1] / pitch)) + 1, 4))
    return np.linspace(0, len(distances) - 1, count).round().astype(int)


def _spline_matrix(distances: Float[np.ndarray, " n"], chosen: np.ndarray) -> Float[np.ndarray, "n chosen"]:
    from scipy.interpolate import make_interp_spline

    if len(chosen) == len(distances):
        return np.eye(len(chosen), dtype=real_dtype())
    matrix = make_interp_spline(distances[chosen], np.eye(len(chosen)))(distances)
    # Far entries would be subnormal numbers, which are slow to multiply.
    return np.where(np.abs(matrix) > 1e-9, matrix, 0).astype(real_dtype())
