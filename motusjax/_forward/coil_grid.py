"""The grid on which coil maps multiply the body, and the maps on it."""

import numpy as np
from jaxtyping import Complex, Float

from .._inputs.band import nyquist
from .._inputs.grid import Grid, centred_grid, make_grid
from .._support.arrays import AnyArray, along_axes, complex_dtype, is_traced, namespace, real_dtype
from .edges import Faces
from .resample import axis_matrix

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


def image_grid(grid: Grid, band: Float[np.ndarray, " d"], faces: Faces, reach: float) -> Grid:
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
    return along_axes(namespace(maps).moveaxis(maps, 0, -1), matrices).astype(complex_dtype())
