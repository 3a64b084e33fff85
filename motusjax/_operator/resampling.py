"""The grids on which the operator works, and the reference and the coil maps on them."""

import functools
import math

import numpy as np
from jaxtyping import Complex, Float, Inexact

from .._core.arrays import AnyArray, along_axes, complex_dtype, is_traced, namespace, real_dtype
from .._core.grid import Grid, anatomical_length, centred_grid, make_grid, nyquist, tiling_grid

Faces = tuple[tuple[bool, bool], ...]
EDGES = ("auto", "open", "closed")

# A face with this share of the image's mean power cuts through tissue; background noise stays below it.
_OPEN_POWER = 0.06


class FoundFaces(tuple):
    """`Faces` in the place of the option `edges`, for fits of one body that should agree on them."""


def open_faces(image: Inexact[np.ndarray, "*shape"], edges: str | Faces) -> Faces:
    """For each axis, whether its lower and upper faces are open. Faces that were found before stay as they are."""
    if isinstance(edges, FoundFaces):
        return tuple(edges)
    if edges != "auto":
        return ((edges == "open",) * 2,) * image.ndim

    coarse = image[tuple(slice(None, None, max(n // 32, 1)) for n in image.shape)]
    largest = np.abs(coarse).max() or np.abs(image).max()

    def power(values: np.ndarray) -> float:
        return float(np.mean(np.abs(values / largest) ** 2))

    threshold = _OPEN_POWER * power(coarse)
    faces = [np.moveaxis(image, axis, 0) for axis in range(image.ndim)]
    return tuple((power(layers[0]) > threshold, power(layers[-1]) > threshold) for layers in faces)


# The reference at the resolution that a band of k-space needs.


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
    margin = math.ceil((_LOBES * width + max(onto.fov[axis] - grid.fov[axis], 0)) / step) + 1
    index = np.arange(-margin, count + margin)
    distance = (targets[:, None] - grid.origin[axis] - index * step) / width
    lanczos = np.sinc(distance) * np.sinc(distance / _LOBES) * (np.abs(distance) < _LOBES)
    lanczos *= onto.spacing[axis] / step / lanczos.sum(1, keepdims=True)
    matrix = lanczos[:, margin:-margin].copy()
    matrix[:, 0] += faces[0] * lanczos[:, :margin].sum(1)
    matrix[:, -1] += faces[1] * lanczos[:, -margin:].sum(1)
    return matrix


# The grid on which coil maps multiply the body, and the maps on it.


# The least band that maps are given, and the band of maps that cannot be inspected, in cycles per field of view.
_LEAST_CYCLES, _USUAL_CYCLES = 2.0, 6.0
# The share of the maps' power that may lie beyond their band, over the accuracy. It meets only the body's weak tail.
_NEGLECTED = 0.3
# In voxels: how far tissue shows beyond an open face, and the depth over which opposite faces' maps are blended.
_BLUR, _BLEND = 3.0, 3.0


def map_band(maps: Complex[AnyArray, "C *shape"], grid: Grid, accuracy: float) -> Float[np.ndarray, " d"]:
    """How far multiplying by `maps` moves signal between frequencies along each axis, in cycles/mm."""
    from scipy.fft import dct

    if is_traced(maps):
        return np.minimum(_USUAL_CYCLES / grid.fov, nyquist(grid))
    cycles = []
    for axis in range(grid.ndim):
        lines = tuple(slice(None, None, 1 if other == axis else -(-n // 12)) for other, n in enumerate(grid.shape))
        part = np.moveaxis(np.asarray(maps)[:, *lines], axis + 1, 0)
        power = (np.abs(dct(part / (np.abs(part).max() or 1), axis=0, norm="ortho")) ** 2).reshape(len(part), -1).sum(1)
        cycles.append((power[::-1].cumsum() > _NEGLECTED * max(accuracy, 1e-3) * power.sum()).sum() / 2)
    # Rounded up, so that like arrays share one compiled program.
    rounded = _LEAST_CYCLES * 2 ** (np.ceil(2 * np.log2(np.maximum(np.divide(cycles, _LEAST_CYCLES), 1))) / 2)
    return np.minimum(rounded / grid.fov, nyquist(grid))


def image_grid(grid: Grid, band: Float[np.ndarray, " d"], faces: Faces, reach: np.ndarray | float) -> Grid:
    """A periodic grid that holds `band` cycles/mm, and tissue up to `reach` mm beyond a closed face."""
    from scipy.fft import next_fast_len

    step = 0.5 / band
    margin = np.where(np.all(faces, 1), _BLUR * step, np.maximum(reach, _BLUR * step))
    counts = [2 * next_fast_len(int(n), real=True) for n in np.ceil((np.abs(grid.low) + margin) / step)]
    return centred_grid(counts, step)  # type: ignore[arg-type]


def maps_on(maps: Complex[AnyArray, "C *shape"], grid: Grid, onto: Grid) -> Complex[AnyArray, "C *onto"]:
    """The maps, held at their nearest value beyond the field of view, and joined smoothly where `onto` wraps."""
    matrices = []
    for axis, places in enumerate(onto.axes):
        period, step = onto.fov[axis], onto.spacing[axis]
        wide = make_grid(np.multiply(onto.shape, 3), onto.spacing, np.subtract(onto.origin, onto.fov))
        below, own, above = np.split(axis_matrix(grid, wide, axis, (True, True)) * grid.spacing[axis] / step, 3)
        share = 0.5 * np.cos(np.pi / 2 * np.minimum((period / 2 - np.abs(places)) / (_BLEND * step), 1))[:, None] ** 2
        matrices.append(((1 - share) * own + share * np.where(places[:, None] > 0, below, above)).astype(real_dtype()))
    if is_traced(maps):
        return along_axes(namespace(maps).moveaxis(maps, 0, -1), matrices).astype(complex_dtype())
    # One map at a time, with its real and imaginary parts as a last axis, takes no copy and no complex product.
    parts = np.ascontiguousarray(maps, complex_dtype())[..., None].view(real_dtype())
    return np.stack([real + 1j * imaginary for real, imaginary in (along_axes(one, matrices) for one in parts)])
