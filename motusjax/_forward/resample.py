"""The reference at the resolution that a band of k-space needs."""

import functools
import math

import numpy as np
from jaxtyping import Float, Inexact

from .._inputs.grid import Grid, anatomical_length, make_grid, tiling_grid
from .._support.arrays import AnyArray, along_axes, real_dtype
from .edges import Faces

# Motion moves signal between frequencies, so the reference must hold a wider band than the samples.
_OVERSAMPLING = 1.5
_LOBES = 6


def tissue_grid(
    grid: Grid, band: Float[np.ndarray, " d"], faces: Faces, refine: bool = True, spread: np.ndarray | float = 0
) -> Grid:
    """Voxels fine enough for samples out to `band` cycles/mm, continued beyond the open faces.

    Without `refine`, they are never finer than those of `grid`. Sensitivities move signal between frequencies too, by
    `spread` cycles/mm.
    """
    shape = np.maximum(np.ceil(2 * np.maximum(_OVERSAMPLING * band, band + spread) * grid.fov - 1e-3), 4)
    inner = tiling_grid(grid, shape if refine else np.minimum(shape, grid.shape))
    depth = np.maximum(np.ceil(anatomical_length(grid) / np.array(inner.spacing)), 2)
    margins = np.array(faces) * depth[:, None]
    return make_grid(inner.shape + margins.sum(1), inner.spacing, inner.origin - margins[:, 0] * inner.spacing)


def resample(image: Inexact[AnyArray, "*shape"], grid: Grid, onto: Grid, faces: Faces) -> Inexact[AnyArray, "*onto"]:
    """`image` low-passed onto another grid, with each voxel's value scaled by its volume so that sums are kept."""
    matrices = [axis_matrix(grid, onto, axis, faces[axis]).astype(real_dtype()) for axis in range(grid.ndim)]
    return along_axes(image, matrices)


@functools.lru_cache(maxsize=64)
def axis_matrix(grid: Grid, onto: Grid, axis: int, faces: tuple[bool, bool]) -> Float[np.ndarray, "out in"]:
    count, step, targets = grid.shape[axis], grid.spacing[axis], onto.axes[axis]
    width = max(step, onto.spacing[axis])
    margin = math.ceil((_LOBES * width + onto.fov[axis] - grid.fov[axis]) / step) + 1
    index = np.arange(-margin, count + margin)
    distance = (targets[:, None] - grid.origin[axis] - index * step) / width
    lanczos = np.sinc(distance) * np.sinc(distance / _LOBES) * (np.abs(distance) < _LOBES)
    lanczos *= onto.spacing[axis] / step / lanczos.sum(1, keepdims=True)
    matrix = lanczos[:, margin:-margin].copy()
    matrix[:, 0] += faces[0] * lanczos[:, :margin].sum(1)
    matrix[:, -1] += faces[1] * lanczos[:, -margin:].sum(1)
    return matrix
