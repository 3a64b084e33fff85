"""Carrying doses, masks and other images through one frame's motion, onto any voxels."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from .._core.arrays import along_axes
from .._core.grid import anatomical_length
from .motion import Motion, warn_if_not_inverted
from .regions import LINEAR_DISTANCE, Region, Voxels

Points = Float[np.ndarray, "... d"]

_BLOCK, _SLAB = 4096, 1 << 20  # points: of one compiled call, and held at once


def moved(motion: Motion, points: Points, *, inverse: bool = False) -> Points:
    """`T` of one frame, or its inverse. Blocks of one size are compiled once for any number of points."""
    flat = points.reshape(-1, points.shape[-1])
    blocks = np.pad(flat, ((0, -len(flat) % _BLOCK), (0, 0)), "edge").reshape(-1, _BLOCK, flat.shape[1])
    if inverse:
        inversions = [motion.invert(block) for block in blocks]
        warn_if_not_inverted(motion, np.array([np.max(np.asarray(one.residual)) for one in inversions]))
        found = [one.points for one in inversions]
    else:
        found = [motion.transform(block) for block in blocks]
    return np.concatenate(found, axis=1)[0, : len(flat)].reshape(points.shape).astype(float)


def resampled(
    values: Callable[[Points], np.ndarray], motion: Motion, onto: Voxels, *, inverse: bool
) -> Float[np.ndarray, "*shape"]:
    """`values` at `T` of each voxel, which pulls a frame onto the reference; or at its inverse, which moves it."""
    # A mask tears the field, which must then be known at every voxel.
    linear = LINEAR_DISTANCE * anatomical_length(motion.grid)
    pitch = 0 if motion.mask is not None else min(linear, *motion.grid.spacing)
    strides = np.maximum(pitch // onto.spacing, 1)
    nodes = [np.unique(np.r_[0:count:stride, count - 1]) for count, stride in zip(onto.shape, strides, strict=True)]
    ends = moved(motion, onto.points(np.stack(np.meshgrid(*nodes, indexing="ij"), -1)), inverse=inverse)
    if (strides == 1).all():
        return np.concatenate([values(slab) for slab in np.array_split(ends, _slabs(onto))])
    first, *others = (
        np.stack([np.interp(np.arange(count), own, unit) for unit in np.eye(len(own))], 1)
        for count, own in zip(onto.shape, nodes, strict=True)
    )
    slabs = (along_axes(ends, [rows, *others]) for rows in np.array_split(first, _slabs(onto)))
    return np.concatenate([values(np.moveaxis(slab, 0, -1)) for slab in slabs])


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
