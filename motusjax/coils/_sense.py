"""A SENSE image from the scan alone, and what it shows that smooth maps cannot: a phase that winds quickly."""

import numpy as np
from jaxtyping import Complex, Float

from .._inputs.band import nyquist
from .._inputs.grid import Grid, centred_grid, tiling_grid
from .._inputs.pooling import Pool, density_weights
from .._support.conjugate_gradients import conjugate_gradients
from ._average import RADIUS, Images, TimeAverage, central_samples
from ._maps import maps_from_data, on_grid
from ._nufft import GridTransform

# A ball of k-space is covered if samples fill this share of its cells. Coils make up for the rest.
_COVERED = 0.8
# In cycles per field of view, for 2D and 3D.
_WIDEST = {2: 128.0, 3: 32.0}
_MOST_SAMPLES = 500_000
# Below this share of the bright tissue's level, a voxel's phase is mostly noise.
_DIM = 0.1


def sense_image(pool: Pool, grid: Grid) -> tuple[Images, Complex[np.ndarray, "*shape"]] | None:
    """Maps with a root sum of squares of 1, and the SENSE image on `grid`. None if the samples are too few for one."""
    pool = pool.where((np.abs(pool.trajectory) <= np.minimum(nyquist(grid), _WIDEST[grid.ndim] / grid.fov)).all(1))
    if len(pool.weights) > _MOST_SAMPLES:
        pool = pool.where(np.random.default_rng(0).random(len(pool.weights)) < _MOST_SAMPLES / len(pool.weights))
    if not pool.samples.any():
        return None
    density = density_weights(pool.trajectory * grid.fov, pool.weights)
    radius = covered_radius(pool, density, grid)
    if radius * grid.fov.max() < 0.7 * min(RADIUS[grid.ndim], max(grid.shape) / 2):
        return None
    kept = np.linalg.norm(pool.trajectory, axis=1) <= 1.5 * radius
    pool, voxels = pool.where(kept), tiling_grid(grid, np.clip(np.ceil(3.3 * radius * grid.fov), 2, grid.shape))
    maps = np.ones((1, *grid.shape), np.complex64)
    if len(pool.samples) > 1:
        maps = maps_from_data(grid, TimeAverage(*central_samples(pool, grid), grid))[0]
    small, weights = on_grid(maps, grid, voxels), density[kept] / np.float32(voxels.size)
    transform = GridTransform(voxels, pool.trajectory, len(maps), 1e-3)

    def combined(samples: Complex[np.ndarray, "C M"]) -> Complex[np.ndarray, "*voxels"]:
        return (small.conj() * transform.adjoint(weights * samples)).sum(0)

    right = combined(pool.samples / np.abs(pool.samples).max())
    image = conjugate_gradients(lambda image: combined(transform(small * image)) + 0.01 * image, right, 10)
    return maps, image if voxels.shape == grid.shape else on_grid(image[None], voxels, grid)[0]


def covered_radius(pool: Pool, density: Float[np.ndarray, " M"], grid: Grid) -> float:
    """In cycles/mm."""
    limits = np.minimum(np.array(grid.shape) // 2, np.ceil(np.abs(pool.trajectory).max() * grid.fov)).astype(int)
    step, nodes = 1 / grid.fov.max(), centred_grid(2 * limits + 1, 1 / grid.fov).points
    cells = np.bincount(np.rint(np.linalg.norm(nodes, axis=-1) / step).astype(int).ravel())
    filled = np.bincount(np.rint(np.linalg.norm(pool.trajectory, axis=1) / step).astype(int), density, len(cells))
    return float(step * np.flatnonzero(filled[: len(cells)].cumsum() >= _COVERED * cells.cumsum()).max(initial=0))


def phase_of(image: Complex[np.ndarray, "*shape"]) -> Complex[np.ndarray, "*shape"]:
    """The image's phase factor, continued from the tissue into the air that tissue may move into."""
    from scipy.ndimage import gaussian_filter

    image = image / np.quantile(np.abs(image), 0.5, weights=np.abs(image), method="inverted_cdf")
    sure = image * np.abs(image) ** 4 / (np.abs(image) ** 4 + _DIM**4)
    near = sum(gaussian_filter(sure, width) * 0.03**n for n, width in enumerate((1.5, 5.0)))
    return np.exp(1j * np.angle(sure + 0.5 * _DIM * np.exp(1j * np.angle(near)))).astype(np.complex64)


def magnitude_spectrum(image: Complex[np.ndarray, "*shape"], pool: Pool, grid: Grid, cycles: float) -> Pool:
    """The k-space of the image's magnitude out to `cycles` per field of view, and no wider than that of `pool`."""
    limits = np.minimum(np.abs(pool.trajectory).max(0) * grid.fov, np.minimum(cycles, np.array(grid.shape) // 2))
    k = centred_grid(2 * limits.astype(int) + 1, 1 / grid.fov).points.reshape(-1, grid.ndim)
    return Pool(GridTransform(grid, k, 1, 1e-3)(np.abs(image)[None]), k, np.ones(len(k)))
