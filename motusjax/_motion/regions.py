"""A region of the reference's anatomy, as weights on a lattice over which to integrate."""

import itertools
import warnings
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float

from .._inputs.grid import Grid, anatomical_length, make_grid, tiling_grid
from .._inputs.image import Image
from .._support.arrays import AnyArray, is_traced, namespace, numeric, real_dtype
from .frame_of_reference import check_frame_of_reference, frame_of
from .labels import region_of
from .placement import Placed
from .voxels import LINEAR_DISTANCE, Voxels


class Quadrature(NamedTuple):
    """The volume of the region that each node of `grid` stands for, in mm³, or its area in mm²."""

    grid: Grid
    weights: Float[AnyArray, "*shape"]


def quadrature(region: ArrayLike | Image, reference: Placed, name: str, registered: bool) -> Quadrature:
    """A voxel counts by its value up to 1, so that labels count whole and a soft edge in part."""
    grid = reference.grid
    values = numeric(region.array if isinstance(region, Image) else region, name, real=True)
    shares = namespace(values).minimum(abs(values), 1)
    if not is_traced(shares) and not shares.any():
        raise ValueError(f"{name} is zero everywhere: give one that marks a voxel.")
    if isinstance(region, Image):
        check_frame_of_reference(frame_of(region), reference, name, registered)
        voxels = Voxels.of(region, reference, name)
        if not voxels.are_those_of(grid):
            if is_traced(shares):
                raise TypeError(f"{name} is traced, so it must lie on the reference's grid: close over it instead.")
            return _cropped(_resampled(Image(shares, region.spacing, region.geometry), voxels, reference, name))
    elif shares.shape != grid.shape:
        raise ValueError(
            f"{name} has shape {shares.shape}, but the reference has {grid.shape}: "
            "give a mask of another grid as an Image, with its spacing."
        )
    whole = Quadrature(grid, shares * float(np.prod(grid.spacing)))
    return whole if is_traced(shares) else _cropped(whole)


def within_reference(points: Float[np.ndarray, "P d"], grid: Grid, name: str) -> np.ndarray:
    """Which of a region's points lie where the motion is known."""
    inside = ((points >= grid.low) & (points <= grid.low + grid.fov)).all(1)
    if not inside.any():
        raise ValueError(f"{name} marks no part of the reference: check that it was drawn on this scan.")
    if inside.mean() < 0.99:
        warnings.warn(f"{name} lies {1 - inside.mean():.0%} outside the reference: following the rest.", stacklevel=3)
    return inside


def _resampled(region: Image, voxels: Voxels, reference: Placed, name: str) -> Quadrature:
    """Each voxel is shared among the nodes around it, which keeps the region's volume and its centre."""
    grid, shares = reference.grid, np.asarray(region.array)
    if shares.ndim == grid.ndim:
        points, sizes = voxels.points(np.argwhere(shares)), shares[shares > 0] * voxels.spacing.prod()
    else:
        points, size = region_of(Image(shares >= 0.5, region.spacing, region.geometry), reference, name).points(grid)
        sizes = np.full(len(points), size)
    inside = within_reference(points, grid, name)
    finer = np.ceil(np.array(grid.spacing) / (LINEAR_DISTANCE * anatomical_length(grid)) - 1e-3)
    lattice = tiling_grid(grid, finer * grid.shape)
    indices, sizes = (points[inside] - lattice.origin) / lattice.spacing, sizes[inside]
    below, weights = np.floor(indices).astype(int), np.zeros(lattice.size)
    for corner in itertools.product((0, 1), repeat=grid.ndim):
        nodes = np.ravel_multi_index(tuple((below + corner).T), lattice.shape, "clip")
        weights += np.bincount(nodes, sizes * (1 - np.abs(indices - below - corner)).prod(1), lattice.size)
    return Quadrature(lattice, weights.reshape(lattice.shape))


def _cropped(whole: Quadrature) -> Quadrature:
    grid, used = whole.grid, np.argwhere(whole.weights)
    low, high = used.min(0), used.max(0) + 1
    box = make_grid(high - low, grid.spacing, grid.origin + low * grid.spacing)
    return Quadrature(box, whole.weights[tuple(map(slice, low, high))].astype(real_dtype()))
