"""How bright an image is from place to place, and how much of that is the receive array's shading.

The coils see the product of the maps and the reference, so a scan at rest cannot tell which of the two holds the
shading. It is taken to be in the one that varies more: maps are flat against a root-sum-of-squares image, and a
normalised image is flat against its maps. An array's shading also rises towards its loops, all around the body, which
tells it from a dark lung beside a bright abdomen.
"""

import numpy as np
from jaxtyping import Float, Inexact

from .._core.grid import Grid, bounded_grid, tiling_grid
from .._core.image import Image
from .._operator.resampling import Faces, resample

Brightness = Float[np.ndarray, "*shape"]

# The width over which brightness is taken for shading, as a share of the field of view, and its greatest depth.
_WIDTH, _DEEPEST = 0.08, 0.03
_COARSE = 24
# The standard deviation of the logarithm of the local brightness that anatomy usually has by itself.
_ANATOMY = 0.25
# An image that varies this many times as much as both anatomy and its maps has all its local brightness from shading.
_ALL_SHADING = 1.5
# The rise of that logarithm from the centre to the corners that a fat wall can give, and the one that only loops do.
_WALL, _LOOPS = 0.5, 1.0


def local_brightness(image: Inexact[np.ndarray, "*shape"], grid: Grid) -> Brightness:
    """At most about 1. It is a mean that is weighted by brightness, so that air does not count."""
    return _refined(_coarse_brightness(image, grid)[0], grid)


def shading_in(reference: Image, seen: Inexact[np.ndarray, "*other"], seen_on: Grid) -> Brightness | None:
    """The shading of `reference`, or None if it has none. `seen` is the root sum of squares of its coil images."""
    grid, array = reference.grid, np.asarray(reference.array)
    level, tissue = _coarse_brightness(array, grid)
    # At the same resolution, or thin bright tissue would count in one alone.
    alike = array if seen_on == grid else np.asarray(resample(array, grid, seen_on, _open(grid)))
    sensitivity = np.divide(*(_coarse_brightness(one, seen_on, level.shape)[0] for one in (seen, alike)))

    def spread(values: Brightness) -> float:
        return float(np.sqrt(np.cov(np.log(values).ravel(), aweights=(tissue / level).ravel(), ddof=0)))

    share = (spread(level) / max(spread(sensitivity), _ANATOMY) - 1) / (_ALL_SHADING - 1)
    share = min(share, (_outward_rise(level, tissue / level) - _WALL) / (_LOOPS - _WALL), 1)
    return _refined(level**share, grid) if share > 0 else None


def _outward_rise(level: Brightness, tissue: Float[np.ndarray, "*shape"]) -> float:
    """Of `log(level)` from the centre to the corners on average, by the parabola along each axis that fits `tissue`."""
    places = np.stack(np.meshgrid(*(np.linspace(-1, 1, n) for n in level.shape), indexing="ij")).reshape(level.ndim, -1)
    terms, roots = np.vstack([places**2, places, np.ones(level.size)]), np.sqrt(tissue.ravel())
    return float(np.linalg.lstsq((terms * roots).T, np.log(level).ravel() * roots)[0][: level.ndim].sum())


def _coarse_brightness(
    image: Inexact[np.ndarray, "*shape"], grid: Grid, shape: tuple[int, ...] | None = None
) -> tuple[Brightness, Brightness]:
    """The local brightness and the magnitude, on a coarse grid."""
    from scipy.ndimage import gaussian_filter

    coarse, magnitude = tiling_grid(grid, shape) if shape else bounded_grid(grid, _COARSE), np.abs(image)
    magnitude = (magnitude / magnitude.max()).astype(np.float32)
    means = [np.maximum(resample(one, grid, coarse, _open(grid)), 0) for one in (magnitude, magnitude**2)]
    first, second = (gaussian_filter(one, _WIDTH * grid.fov.max() / np.array(coarse.spacing)) for one in means)
    local = second / np.maximum(first, 1e-30)
    return np.hypot(local / local.max(), _DEEPEST), means[0]


def _refined(values: Brightness, grid: Grid) -> Brightness:
    coarse = tiling_grid(grid, values.shape)
    fine = np.asarray(resample(values * (grid.size / coarse.size), coarse, grid, _open(grid)))
    return np.maximum(fine, _DEEPEST).astype(np.float32)


def _open(grid: Grid) -> Faces:
    return ((True, True),) * grid.ndim
