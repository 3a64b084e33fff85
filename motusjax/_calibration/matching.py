"""Maps that turn the reference into the data, by the simplest explanation that fits.

In rising order: nothing, an offset of k-space, smooth maps, the phase of a SENSE image, another contrast.
"""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from .._core.arrays import changed
from .._core.grid import Grid, tiling_grid
from .._core.image import Image
from .._core.kspace import KSpace
from .._core.pooling import Pool, density_weights, pooled
from .._operator.fourier.grid_transform import GridTransform
from .._operator.resampling import resample
from .brightness import Brightness, shading_in
from .corrections import Corrections
from .navigator import FEWEST_FRAMES, gated_frames
from .registration import Magnitude, registered
from .sense import ALIGNING_COILS, magnitude_spectrum, phase_of, sense_image
from .smooth_maps import CosineBasis, aligned_reference, fit_smooth, variation
from .time_average import CELLS_TO_VALIDATE, RADIUS, Images, TimeAverage, central_samples, time_average

# The band of the low-resolution images, in cycles per field of view, for 2D and 3D.
_RADIUS = {2: 8.0, 3: 5.0}
# One channel gets a map only if low-resolution images show this much phase in radians, or shading. Motion shows less.
_LEAST_PHASE, _LEAST_SHADING = 0.07, 0.15
# Or if a series leaves this share of the blurred image's power to another contrast.
_LEAST_CONTRAST = 0.05
# A factor that varies by less than this over the tissue is taken for the model's own error.
_NEGLIGIBLE = 0.08
# A richer explanation must leave less than this share of what the simpler one did.
_BETTER = 0.5
# Beyond the first share of unexplained power, richer explanations are tried. Beyond the second, a map is dropped.
_POOR_FIT, _FAILED_FIT = 0.11, 0.35
# Flexible maps can hide most of another contrast. So it is tried from this share on, but must then be far better.
_FAIR_FIT, _FAR_BETTER = 0.05, 0.2
# In cycles per field of view: the least offset that is corrected, and the least that smooth maps are spared.
_LEAST_OFFSET, _LARGE_OFFSET = 0.04, 0.75
# Smooth maps that miss the image's phase by more than this many radians do not follow it.
_WINDING = 0.35


class Match(NamedTuple):
    """`maps` is None for one channel that needs none. `unexplained` is a share of the central samples' power.

    `shading` is as in `Coils`.
    """

    maps: Images | None
    found: Corrections
    unexplained: float
    shading: Brightness | None = None


def match_reference(reference: Image, kspace: KSpace, *, correct: bool, optional: bool, shading: bool = True) -> Match:
    """The maps of the virtual coils of `kspace`.

    Args:
        correct: Whether to look beyond smooth maps.
        optional: For one channel, give a map only if the data call for one.
        shading: Whether a difference of brightness alone calls for it.
    """
    match = _match_in_same_contrast(reference, kspace, correct, optional, shading)
    if not correct or match.unexplained < _FAIR_FIT:
        return match
    if (own := _in_scan_contrast(reference, kspace)) is not None:
        other = _match_in_same_contrast(Image(own, reference.spacing), kspace, correct, optional, shading)
        if other.unexplained < (_BETTER if match.unexplained >= _POOR_FIT else _FAR_BETTER) * match.unexplained:
            return other._replace(found=changed(other.found, contrast=np.asarray(match.unexplained), _reference=own))
    return match


def _in_scan_contrast(reference: Image, kspace: KSpace) -> Magnitude | None:
    """A gated image of the series, registered to the reference. None if it cannot make one.

    It stands in for a reference of another contrast, such as a planning scan, and has that reference's anatomy.
    """
    if len(kspace) < FEWEST_FRAMES:
        return None
    gated = gated_frames(kspace, reference.grid)
    if (own := sense_image(pooled(kspace[gated]), reference.grid)) is None:
        return None
    return registered(np.abs(own[1]), np.abs(np.asarray(reference.array)), reference.grid)


def _match_in_same_contrast(reference: Image, kspace: KSpace, correct: bool, optional: bool, shading: bool) -> Match:
    grid, pool = reference.grid, pooled(kspace)
    central, cells = central_samples(pool, grid)
    cycles = np.zeros(grid.ndim)
    if correct and cells >= CELLS_TO_VALIDATE and not (images := _LowResolutionPair(reference, central)).empty:
        if optional and not _may_need_map(images, shading, len(kspace)):
            return _no_map(0.0)
        cycles = _rounded_to_half_cycles(images.offset())
        cycles *= np.abs(cycles).max() >= _LARGE_OFFSET
    elif optional:
        return _no_map(0.0)
    if cycles.any():
        shifted = pool._replace(trajectory=pool.trajectory + (cycles / grid.fov).astype(pool.trajectory.dtype))
        central, cells = central_samples(shifted, grid)

    if not optional:
        smooth = _smooth_maps(reference, time_average(central, cells, grid), cycles)
        return (correct and smooth.unexplained >= _POOR_FIT and _with_image_phase(reference, pool, smooth)) or smooth
    smooth, needed = _optional_map(reference, TimeAverage(central, cells, grid), cycles, len(kspace))
    return _with_image_phase(reference, pool, smooth) or (smooth if needed else _no_map(smooth.unexplained))


def _smooth_maps(reference: Image, average: TimeAverage, cycles: Float[np.ndarray, " d"]) -> Match:
    """For data whose centre was moved by `cycles` per field of view."""
    grid, basis = reference.grid, CosineBasis(reference.grid)
    shading = shading_in(reference, np.linalg.norm(average.images, axis=0), average.grid)
    # The rough motion must not carry the shading along, and is judged by deep tissue as much as by the skin.
    tissue, even = reference if shading is None else Image(reference.array / shading, grid.spacing), average.evenly()
    image = aligned_reference(tissue, even.strongest(ALIGNING_COILS), basis).image
    fit = fit_smooth(even, basis, image[None])
    maps = basis.maps(fit.coefficients.astype(np.complex64), grid)
    # Explanations are compared by the samples' own power.
    unexplained = (
        fit.unexplained if even is average else average.unexplained(basis.maps(fit.coefficients, average.grid) * image)
    )
    return Match(maps if shading is None else maps / shading, _offset(cycles, grid), unexplained, shading)


def _optional_map(
    reference: Image, average: TimeAverage, cycles: Float[np.ndarray, " d"], frames: int
) -> tuple[Match, bool]:
    """One channel's smooth map, or only an offset of k-space if that does as well, and whether to keep the answer."""
    grid, basis = reference.grid, CosineBasis(reference.grid, free_constant=True)
    image, without_maps = aligned_reference(reference, average, basis)
    fit = fit_smooth(average, basis, image[None])
    maps = basis.maps(fit.coefficients.astype(np.complex64), grid)
    factor, tissue = basis.maps(fit.coefficients, average.grid)[0], np.abs(image) ** 2
    if frames > 1 and fit.unexplained > _BETTER * average.unexplained(np.sign(factor) * image):
        # The blur of motion over time passes for some shading, which no single frame has.
        factor, maps = np.sign(factor), np.sign(maps)
    # A map that uses up most of the samples would explain anything, such as a turn too large for the rough motion.
    helps = fit.unexplained < _BETTER * without_maps and fit.degrees_of_freedom < average.cells / 2
    slope = _phase_ramp((factor * tissue)[None])
    flat = variation(factor * np.exp(2j * np.pi * average.grid.points @ (slope / grid.fov)), tissue) < _NEGLIGIBLE
    needed = bool(helps or cycles.any())
    if fit.unexplained < _POOR_FIT and (flat or not needed):
        return Match(None, _offset(_rounded_to_half_cycles(cycles + slope * helps), grid), fit.unexplained), True
    found = changed(_offset(cycles, grid), shading=np.asarray(variation(factor, tissue)))
    return Match(maps, found, fit.unexplained), needed and fit.unexplained < _FAILED_FIT


def _no_map(unexplained: float) -> Match:
    return Match(None, Corrections(), unexplained)


def _offset(cycles: Float[np.ndarray, " d"], grid: Grid) -> Corrections:
    return Corrections(offset=cycles / grid.fov if cycles.any() else None)


def _with_image_phase(reference: Image, pool: Pool, smooth: Match) -> Match | None:
    """Maps with the phase of the scan's SENSE image, for the reference's magnitude, if smooth ones cannot follow it."""
    grid, array = reference.grid, np.asarray(reference.array)
    if smooth.maps is None or (own := sense_image(pool, grid)) is None:
        return None
    maps, image = own
    expected = (maps.conj() * smooth.maps).sum(0) * (array / np.abs(array).max())
    if smooth.found.offset is not None:
        expected = expected * np.exp(-2j * np.pi * grid.points @ smooth.found.offset)
    tissue = np.abs(image * expected)
    if _phase_error(image * expected.conj(), tissue) < _WINDING:
        return None
    magnitude, basis = Image(np.abs(array), reference.spacing), CosineBasis(grid, free_constant=True)
    average = TimeAverage(*central_samples(magnitude_spectrum(image, pool, grid, RADIUS[grid.ndim]), grid), grid)
    fit = fit_smooth(average, basis, aligned_reference(magnitude, average, basis).image[None])
    if fit.unexplained > min(_BETTER * smooth.unexplained, _POOR_FIT):
        return None
    factor = phase_of(image) * np.abs(basis.maps(fit.coefficients.astype(np.complex64), grid)[0])
    differs = variation(factor * np.sign(array).conj(), tissue)
    stand_in = None if np.array_equal(magnitude.array, array) else np.abs(array)
    found = Corrections(shading=np.asarray(differs), _reference=stand_in)
    return Match(maps * factor, found, fit.unexplained, smooth.shading)


def _phase_error(product: Complex[np.ndarray, "*shape"], tissue: Float[np.ndarray, "*shape"]) -> float:
    return float(np.sqrt(np.average(np.angle(product * product.sum().conj()) ** 2, weights=tissue + 1e-30)))


def _rounded_to_half_cycles(cycles: Float[np.ndarray, " d"]) -> Float[np.ndarray, " d"]:
    """A miscounted line or sample is off by whole or half cycles exactly."""
    halves = np.round(2 * cycles) / 2
    return np.where(np.abs(cycles - halves) < _LEAST_OFFSET, halves, cycles) + 0.0


class _LowResolutionPair:
    """Low-resolution images of the data and of the reference, for a quick comparison before any motion is known.

    Both have the same samples and taper, so they share their blur and aliasing.
    """

    def __init__(self, reference: Image, central: Pool) -> None:
        grid = reference.grid
        cycles = central.trajectory * grid.fov
        reach = np.clip(np.minimum(cycles.max(0), -cycles.min(0)) + 1, 1, _RADIUS[grid.ndim])
        radius = np.linalg.norm(cycles / reach, axis=1)
        pool, self._fov = central.where(radius < 1), grid.fov
        self._voxels: Grid = tiling_grid(grid, 2 * np.ceil(reach) + 4)
        self._image = np.asarray(resample(reference.array, grid, self._voxels, ((False, False),) * grid.ndim))
        self._image = self._image / (np.abs(self._image).max() or 1)
        self.empty = not (pool.samples.any() and self._image.any())
        if not self.empty:
            self._k, self._samples = pool.trajectory, pool.samples / np.abs(pool.samples).max()
            self._weights = (
                density_weights(self._k * grid.fov, pool.weights) * np.cos(np.pi / 2 * radius[radius < 1]) ** 2
            )
            self._data = GridTransform(self._voxels, self._k, len(pool.samples), 1e-3).adjoint(
                self._weights * self._samples
            )

    def offset(self) -> Float[np.ndarray, " d"]:
        """The offset of k-space in cycles per field of view that lines the data's echo up with the reference's."""
        return _phase_ramp(self._data * self._image.conj())

    def phase(self) -> float:
        """About the root-mean-square difference in phase over the tissue, for one channel, in radians."""
        transform = GridTransform(self._voxels, self._k, 1, 1e-3)
        product = self._data[0] * transform.adjoint(self._weights * transform(self._image[None]))[0].conj()
        # Squared, so that ringing of the opposite sign does not count.
        coherence = abs((product**2 / (np.abs(product) + 1e-30)).sum()) / np.abs(product).sum()
        return float(np.sqrt(max(1 - coherence, 0) / 2))

    def brightness(self) -> tuple[float, float]:
        """One channel's smooth shading beyond a small affine motion, and the share of the power that both leave."""
        terms = [np.ones(self._voxels.shape), *np.moveaxis(self._voxels.points / self._fov, -1, 0)]
        factors = np.array([a * b for a, b in itertools.combinations_with_replacement(terms, 2)])
        moves = [slope * term for slope in np.gradient(self._image) for term in terms]
        images = np.array([*(factors * self._image), *moves])
        columns = GridTransform(self._voxels, self._k, len(images), 1e-3)(images) * np.sqrt(self._weights)
        target, emphasis = self._samples[0] * np.sqrt(self._weights), 1 + np.linalg.norm(self._k * self._fov, axis=1)
        found = np.linalg.lstsq(columns.T, target, rcond=1e-4)[0]
        misfit = np.linalg.norm(emphasis * (found @ columns - target)) / np.linalg.norm(emphasis * target)
        shading = np.abs(np.tensordot(found[: len(factors)], factors, 1))
        return variation(shading, np.abs(self._image) ** 2), float(misfit**2)


def _phase_ramp(products: Complex[np.ndarray, "coils *shape"]) -> Float[np.ndarray, " d"]:
    """The `cycles` across the images for which `products * exp(2 pi i cycles . r)` add up best."""
    shape, cycles = products.shape[1:], np.zeros(products.ndim - 1)
    for step, count in ((0.5, min(shape) // 2), (0.1, 4), (0.02, 4), (0.004, 4)):
        tried, sums = step * np.arange(-count, count + 1), products
        for start, n in zip(cycles, shape, strict=True):
            sums = np.tensordot(sums, np.exp(2j * np.pi * np.outer(np.arange(n) / n, start + tried)), (1, 0))
        power = (np.abs(sums) ** 2).sum(0)
        cycles = cycles + tried[list(np.unravel_index(power.argmax(), power.shape))]
    return cycles


def _may_need_map(images: _LowResolutionPair, shading: bool, frames: int) -> bool:
    if images.phase() >= _LEAST_PHASE:
        return True
    smooth, unexplained = images.brightness() if shading else (0.0, 0.0)
    return smooth > _LEAST_SHADING or (frames >= FEWEST_FRAMES and unexplained > _LEAST_CONTRAST)
