"""Sensitivities and a SENSE image from the scan alone, and given maps adapted to a reference.

Each coil's samples are `y = F(map image)`. With no reference, smooth maps and a small image are fitted to them in turn,
as in JSENSE (Ying and Sheng, Magn Reson Med 57:1196, 2007). The full image under those maps is that of iterative SENSE
(Pruessmann et al., Magn Reson Med 46:638, 2001). It shows what smooth maps cannot: a phase that winds quickly.
"""

import logging

import numpy as np
from jaxtyping import Complex, Float, Inexact

from .._core.grid import Grid, centred_grid, nyquist, tiling_grid
from .._core.image import Image
from .._core.pooling import Pool, covered_radius, density_weights
from .._operator.fourier.grid_transform import GridTransform
from .._operator.resampling import resample
from .._operator.sense import sense
from .smooth_maps import CosineBasis, aligned_reference, fit_smooth, variation
from .time_average import RADIUS, Images, TimeAverage, central_samples, time_average

# The strongest few virtual coils are enough to place the reference.
ALIGNING_COILS = 4
# Given maps are left as they are if their common factor varies by less than this over the tissue.
_NEGLIGIBLE = 0.05
# In cycles per field of view, for 2D and 3D.
_WIDEST = {2: 128.0, 3: 32.0}
_MOST_SAMPLES = 500_000
# Below this share of the bright tissue's level, a voxel's phase is mostly noise.
_DIM = 0.1


def maps_from_data(grid: Grid, average: TimeAverage) -> tuple[Images, Complex[np.ndarray, "*small"]]:
    """Maps with a root sum of squares of 1, and the small image that goes with them."""
    basis = CosineBasis(grid)
    image = _combined_image(average.images)
    for _ in range(2):
        maps = _unit_sum_of_squares(basis.maps(fit_smooth(average, basis, image[None]).coefficients, average.grid))
        image = _image_under_maps(maps, average)
    coefficients = fit_smooth(average, basis, image[None]).coefficients
    return _unit_sum_of_squares(basis.maps(coefficients.astype(np.complex64), grid)), image


def adapted_maps(reference: Image, average: TimeAverage, maps: Images) -> Images:
    """`maps` times the smooth factor, common to all coils, by which they and the reference miss the data."""
    basis, few = CosineBasis(reference.grid, free_constant=True), average.strongest(ALIGNING_COILS)
    known = on_grid(maps[:ALIGNING_COILS], reference.grid, average.grid)
    known /= np.abs(known).max()
    image = aligned_reference(reference, few, basis, known).image
    factor = basis.maps(fit_smooth(few, basis, image * known).coefficients.astype(np.complex64), reference.grid)[0]
    tissue = np.abs(reference.array / np.abs(reference.array).max()) ** 2
    size = np.sqrt(np.average(np.abs(factor) ** 2, weights=tissue))
    if (change := variation(factor, tissue)) < _NEGLIGIBLE:
        return maps
    logging.getLogger("motusjax").info(
        "Matched the sensitivities to the reference's phase and shading, which changed them by %.0f%%.", 100 * change
    )
    return maps * (factor / size)


def extrapolated_maps(maps: Inexact[np.ndarray, "coils *shape"], grid: Grid) -> Inexact[np.ndarray, "coils *shape"]:
    """Maps that were cropped to the body, continued by their nearest value: tissue moves into that space."""
    from scipy.ndimage import distance_transform_edt

    empty = ~maps.any(0)
    if not empty.any():
        return maps
    return maps[:, *distance_transform_edt(empty, grid.spacing, return_distances=False, return_indices=True)]


def on_grid(maps: Images, grid: Grid, onto: Grid) -> Images:
    scaled = resample(np.moveaxis(maps, 0, -1), grid, onto, ((True, True),) * grid.ndim)
    return np.asarray(scaled) * (onto.size / grid.size)


def _image_under_maps(maps: Images, average: TimeAverage) -> Complex[np.ndarray, "*shape"]:
    def backproject(image: Complex[np.ndarray, "*shape"], share: float) -> Complex[np.ndarray, "*shape"]:
        return (maps.conj() * (average.normal(maps * image) - share * average.adjoint)).sum(0)

    return sense(backproject, np.zeros(average.grid.shape, complex), iterations=25, smoothness=0)


def _unit_sum_of_squares(maps: Images) -> Images:
    size = np.linalg.norm(maps, axis=0)
    return maps / np.maximum(size, 1e-6 * size.max())


def _combined_image(images: Images) -> Complex[np.ndarray, "*shape"]:
    """The root sum of squares, with the phase that the coils have in common.

    The phase of any one virtual coil may wind around a null, and maps relative to it would not be smooth.
    """
    from scipy.ndimage import gaussian_filter

    # Ringing would reverse the sign of dim tissue.
    blurred = gaussian_filter(images, 1.2, axes=tuple(range(1, images.ndim)))
    magnitude = np.linalg.norm(blurred, axis=0)
    # Dim tissue far from the coils counts as much as bright tissue near them.
    level = np.quantile(magnitude, 0.2, weights=magnitude, method="inverted_cdf")
    directions, tissue = blurred / np.maximum(magnitude, 1e-6 * level), np.minimum(magnitude / level, 1) ** 2
    return np.linalg.norm(images, axis=0) * np.exp(1j * _common_phase(directions, tissue))


def _common_phase(directions: Images, tissue: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
    """The least-squares integral of the steps in phase that all coils share. Being an integral, it cannot wind."""
    from scipy import sparse
    from scipy.sparse.linalg import lsqr

    index = np.arange(tissue.size).reshape(tissue.shape)
    first = np.concatenate([np.delete(index, -1, axis).ravel() for axis in range(index.ndim)])
    second = np.concatenate([np.delete(index, 0, axis).ravel() for axis in range(index.ndim)])
    flat, identity = directions.reshape(len(directions), -1), sparse.eye_array(tissue.size, format="csr")
    steps = np.angle((flat[:, first].conj() * flat[:, second]).sum(0))
    weights = np.minimum(tissue.ravel()[first], tissue.ravel()[second])
    differences = sparse.diags_array(weights + 0.02) @ (identity[second] - identity[first])
    return lsqr(differences, weights * steps, atol=1e-5, btol=1e-5, iter_lim=500)[0].reshape(tissue.shape)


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
        maps = maps_from_data(grid, time_average(*central_samples(pool, grid), grid))[0]
    small, weights = on_grid(maps, grid, voxels), density[kept] / np.float32(voxels.size)
    transform = GridTransform(voxels, pool.trajectory, len(maps), 1e-3)

    samples = pool.samples / np.abs(pool.samples).max()

    def backproject(image: Complex[np.ndarray, "*voxels"], share: float) -> Complex[np.ndarray, "*voxels"]:
        return (small.conj() * transform.adjoint(weights * (transform(small * image) - share * samples))).sum(0)

    image = sense(backproject, np.zeros(voxels.shape, np.complex64), iterations=10, smoothness=0.01)
    return maps, image if voxels.shape == grid.shape else on_grid(image[None], voxels, grid)[0]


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
