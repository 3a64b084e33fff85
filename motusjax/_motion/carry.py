"""Carrying doses, masks and other images through one frame's motion, onto any voxels."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from .._core.arrays import along_axes
from .._core.grid import anatomical_length
from . import maps
from .lattice import Points, in_blocks, masked, model_sources
from .motion import Motion, point_maps, warn_if_not_inverted
from .regions import LINEAR_DISTANCE, Region, Voxels

_SLAB = 1 << 20  # points that are held at once


def moved(motion: Motion, points: Points) -> Points:
    """`T` of one frame."""
    return in_blocks(maps.transform, point_maps(motion), points).astype(float)


def resampled(
    values: Callable[[Points], np.ndarray], motion: Motion, onto: Voxels, *, inverse: bool
) -> Float[np.ndarray, "*shape"]:
    """`values` at `T` of each voxel, which pulls a frame onto the reference; or at its inverse, which moves it."""
    one, pitch = point_maps(motion), min(LINEAR_DISTANCE * anatomical_length(motion.grid), *motion.grid.spacing)
    strides = np.maximum(pitch // onto.spacing, 1)
    nodes = [np.unique(np.r_[0:count:stride, count - 1]) for count, stride in zip(onto.shape, strides, strict=True)]
    starts = _lattice(onto, nodes)
    # A mask tears the field, so it is applied after the interpolation.
    if inverse:
        ends, residual = model_sources(one, starts)
    else:
        ends, residual = in_blocks(maps.transform, one._replace(mask=None), starts), np.zeros(starts.shape[:-1])
    every = [np.arange(count) for count in onto.shape]
    first, *others = (
        np.stack([np.interp(all_, own, unit) for unit in np.eye(len(own))], 1)
        for all_, own in zip(every, nodes, strict=True)
    )

    def within(rows: np.ndarray, array: np.ndarray) -> np.ndarray:
        return array[rows] if (strides == 1).all() else along_axes(array, [first[rows], *others])

    slabs, misses = [], [residual.max()] * (one.mask is None)
    for rows in np.array_split(every[0], _slabs(onto)):
        slab = within(rows, ends) if (strides == 1).all() else np.moveaxis(within(rows, ends), 0, -1)
        if one.mask is not None:
            slab, miss = masked(one, _lattice(onto, [rows, *every[1:]]), slab, within(rows, residual), inverse=inverse)
            misses.append(miss.max())
        slabs.append(values(slab.astype(float, copy=False)))
    warn_if_not_inverted(motion, np.array(misses))
    return np.concatenate(slabs)


def _lattice(voxels: Voxels, indices: list[np.ndarray]) -> Points:
    return voxels.points(np.stack(np.meshgrid(*indices, indexing="ij"), -1))


def bounds(region: Region, motion: Motion, onto: Voxels) -> tuple[np.ndarray, np.ndarray]:
    """The voxels from and up to which the moved `region` may lie. In a volume they may be beyond `onto`."""
    if len(onto.shape) == 2:
        return np.zeros(2, int), np.array(onto.shape)
    lattice = np.meshgrid(*(np.linspace(0, count - 1, 16) for count in region.voxels.shape), indexing="ij")
    indices = onto.indices(moved(motion, region.voxels.points(np.stack(lattice, -1)))).reshape(-1, 3)
    return np.floor(indices.min(0)).astype(int) - 1, np.ceil(indices.max(0)).astype(int) + 2


def _slabs(voxels: Voxels) -> int:
    return min(voxels.shape[0], int(np.prod(voxels.shape)) // _SLAB + 1)


# The outlines of a moving region on a stack of planes.


Outline = Float[np.ndarray, "n 2"]
_FINE_ENOUGH = 1.0  # mm


def drawing_grid(region: Region, motions: list[Motion], planes: Voxels) -> tuple[Voxels, int]:
    """Fine pixels over all that `region` sweeps, in `planes` and any beyond them; and the number of the first."""
    pixel = region.voxels.spacing.min()
    finer = np.ones(len(planes.shape), int)
    finer[:2] = np.ceil(planes.spacing[:2] / (pixel if pixel <= _FINE_ENOUGH else pixel / 2) - 1e-3)
    ends = np.array([bounds(region, motion, planes) for motion in motions])
    low, swept = ends[:, 0].min(0), planes.part(ends[:, 0].min(0), ends[:, 1].max(0))
    shape = tuple(((np.array(swept.shape) - 1) * finer + 1).tolist())
    return Voxels(shape, swept.steps / finer[:, None], swept.origin), int(low[2]) if len(low) == 3 else 0


def outlines(depth: Float[np.ndarray, "x y"]) -> list[list[Outline]]:
    """For each piece of where `depth` is positive, its outer polygon and then its holes, in pixels."""
    from contourpy import contour_generator

    if not (depth > 0).any():
        return []
    pieces = zip(*contour_generator(z=depth.T, fill_type="OuterOffset").filled(0, np.inf), strict=True)
    return [[loop[:-1] for loop in np.split(corners, offsets[1:-1])] for corners, offsets in pieces]


def keyhole(outer: Outline, *holes: Outline) -> Outline:
    """One polygon that reaches each hole through a channel of no width, as DICOM has it (PS3.3, C.8.8.6.3)."""
    from scipy.spatial import KDTree

    for hole in holes:
        distances, nearest = KDTree(outer).query(hole)
        start = int(distances.argmin())
        outer = np.vstack([outer[: nearest[start] + 1], hole[start:], hole[: start + 1], outer[nearest[start] :]])
    return outer
