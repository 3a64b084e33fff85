"""Maps that turn the reference into the data, by the simplest explanation that fits.

In rising order: nothing, an offset of k-space, smooth maps, the phase of a SENSE image, another contrast.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from .._corrections import Corrections
from .._inputs.grid import Grid
from .._inputs.image import Image
from .._inputs.kspace import KSpace
from .._inputs.pooling import Pool, pooled
from .._support.arrays import changed
from ._alignment import aligned_reference
from ._average import CELLS_TO_VALIDATE, RADIUS, Images, TimeAverage, central_samples
from ._contrast import FEWEST_FRAMES, in_scan_contrast
from ._low_resolution import LowResolutionPair, linear_phase, variation
from ._maps import ALIGNING_COILS
from ._sense import magnitude_spectrum, phase_of, sense_image
from ._smooth import CosineBasis, fit_smooth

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
    """`maps` is None for one channel that needs none. `unexplained` is a share of the central samples' power."""

    maps: Images | None
    found: Corrections
    unexplained: float


def match_reference(reference: Image, kspace: KSpace, *, correct: bool, optional: bool, shading: bool = True) -> Match:
    """The maps of the virtual coils of `kspace`.

    Args:
        correct: Whether to look beyond smooth maps.
        optional: For one channel, give a map only if the data call for one.
        shading: Whether a difference of brightness alone calls for it.
    """
    match = _same_contrast(reference, kspace, correct, optional, shading)
    if not correct or match.unexplained < _FAIR_FIT:
        return match
    if (own := in_scan_contrast(reference, kspace)) is not None:
        other = _same_contrast(Image(own, reference.spacing), kspace, correct, optional, shading)
        if other.unexplained < (_BETTER if match.unexplained >= _POOR_FIT else _FAR_BETTER) * match.unexplained:
            return other._replace(found=changed(other.found, contrast=np.asarray(match.unexplained), _reference=own))
    return match


def _same_contrast(reference: Image, kspace: KSpace, correct: bool, optional: bool, shading: bool) -> Match:
    grid, pool = reference.grid, pooled(kspace)
    central, cells = central_samples(pool, grid)
    cycles = np.zeros(grid.ndim)
    if correct and cells >= CELLS_TO_VALIDATE and not (images := LowResolutionPair(reference, central)).empty:
        if optional and not _may_need_map(images, shading, len(kspace)):
            return _no_map(0.0)
        cycles = _snapped(images.offset())
        cycles *= np.abs(cycles).max() >= _LARGE_OFFSET
    elif optional:
        return _no_map(0.0)
    if cycles.any():
        shifted = pool._replace(trajectory=pool.trajectory + (cycles / grid.fov).astype(pool.trajectory.dtype))
        central, cells = central_samples(shifted, grid)

    average = TimeAverage(central, cells, grid)
    if not optional:
        smooth = _smooth_maps(reference, average, cycles)
        return (correct and smooth.unexplained >= _POOR_FIT and _with_image_phase(reference, pool, smooth)) or smooth
    smooth, needed = _optional_map(reference, average, cycles, len(kspace))
    return _with_image_phase(reference, pool, smooth) or (smooth if needed else _no_map(smooth.unexplained))


def _smooth_maps(reference: Image, average: TimeAverage, cycles: Float[np.ndarray, " d"]) -> Match:
    """For data whose centre was moved by `cycles` per field of view."""
    grid, basis = reference.grid, CosineBasis(reference.grid)
    fit = fit_smooth(average, basis, aligned_reference(reference, average.strongest(ALIGNING_COILS), basis).image[None])
    return Match(basis.maps(fit.coefficients.astype(np.complex64), grid), _offset(cycles, grid), fit.unexplained)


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
    slope = linear_phase((factor * tissue)[None])
    flat = variation(factor * np.exp(2j * np.pi * average.grid.points @ (slope / grid.fov)), tissue) < _NEGLIGIBLE
    needed = bool(helps or cycles.any())
    if fit.unexplained < _POOR_FIT and (flat or not needed):
        return Match(None, _offset(_snapped(cycles + slope * helps), grid), fit.unexplained), True
    found = changed(_offset(cycles, grid), shading=np.asarray(variation(factor, tissue)))
    return Match(maps, found, fit.unexplained), needed and fit.unexplained < _FAILED_FIT


def _no_map(unexplained: float) -> Match:
    return Match(None, Corrections(), unexplained)


def _offset(cycles: Float[np.ndarray, " d"], grid: Grid) -> Corrections:
    return Corrections(offset=cycles / grid.fov if cycles.any() else None)


def _may_need_map(images: LowResolutionPair, shading: bool, frames: int) -> bool:
    if images.phase() >= _LEAST_PHASE:
        return True
    smooth, left = images.brightness() if shading else (0.0, 0.0)
    return smooth > _LEAST_SHADING or (frames >= FEWEST_FRAMES and left > _LEAST_CONTRAST)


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
    return Match(maps * factor, Corrections(shading=np.asarray(differs), _reference=stand_in), fit.unexplained)


def _phase_error(product: Complex[np.ndarray, "*shape"], tissue: Float[np.ndarray, "*shape"]) -> float:
    return float(np.sqrt(np.average(np.angle(product * product.sum().conj()) ** 2, weights=tissue + 1e-30)))


def _snapped(cycles: Float[np.ndarray, " d"]) -> Float[np.ndarray, " d"]:
    """A miscounted line or sample is off by whole or half cycles exactly."""
    halves = np.round(2 * cycles) / 2
    return np.where(np.abs(cycles - halves) < _LEAST_OFFSET, halves, cycles) + 0.0
