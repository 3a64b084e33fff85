"""Maps that turn the reference into the data, by the simplest explanation that fits.

In rising order: nothing, an offset of k-space, smooth maps, the phase of the scan's own image, another contrast.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from .._corrections import Corrections
from .._inputs.image import Image
from .._inputs.kspace import KSpace
from .._inputs.pooling import Pool, pooled
from .._support.arrays import changed
from ._alignment import aligned
from ._average import RADIUS, TELLING_CELLS, Average, Images, central_samples
from ._contrast import FEWEST_FRAMES, in_scan_contrast
from ._glance import Glance, linear_phase, variation
from ._maps import ALIGNING_COILS
from ._own_image import magnitude_spectrum, own_image, phase_of
from ._smooth import Basis, fit_smooth

# One channel is fitted with a map only if a glance shows this much phase in radians, or shading. Motion shows less.
_SUSPECT_PHASE, _SUSPECT_SHADING = 0.07, 0.15
# Or if a series leaves this share of the blurred image's power to another contrast.
_SUSPECT_CONTRAST = 0.05
# A factor that varies by less than this over the tissue is taken for the model's own error.
_NEGLIGIBLE = 0.08
# A richer explanation must leave less than this share of what the simpler one did.
_BETTER = 0.5
# With more of the samples' power unexplained than the first, richer explanations are tried. The second is hopeless.
_DOUBTFUL, _HOPELESS = 0.11, 0.35
# Flexible maps can hide most of another contrast. So it is tried from this share on, but must then be far better.
_FAINT_DOUBT, _FAR_BETTER = 0.05, 0.2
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
    if not correct or match.unexplained < _FAINT_DOUBT:
        return match
    if (own := in_scan_contrast(reference, kspace)) is not None:
        other = _same_contrast(Image(own, reference.spacing), kspace, correct, optional, shading)
        if other.unexplained < (_BETTER if match.unexplained >= _DOUBTFUL else _FAR_BETTER) * match.unexplained:
            return other._replace(found=changed(other.found, contrast=np.asarray(match.unexplained), _reference=own))
    return match


def _same_contrast(reference: Image, kspace: KSpace, correct: bool, optional: bool, shading: bool) -> Match:
    grid, pool = reference.grid, pooled(kspace)
    central, cells = central_samples(pool, grid)
    nothing, cycles = Match(None, Corrections(), 0.0), np.zeros(grid.ndim)
    if correct and cells >= TELLING_CELLS and not (glance := Glance(reference, central)).empty:
        if optional and not _is_suspect(glance, shading, len(kspace)):
            return nothing
        cycles = _snapped(glance.offset())
        cycles *= np.abs(cycles).max() >= _LARGE_OFFSET
    elif optional:
        return nothing
    if cycles.any():
        shifted = pool._replace(trajectory=pool.trajectory + (cycles / grid.fov).astype(pool.trajectory.dtype))
        central, cells = central_samples(shifted, grid)

    average, basis = Average(central, cells, grid), Basis(grid, free_constant=optional)
    image, without_maps = aligned(
        reference, average.strongest(ALIGNING_COILS), basis, np.ones((1, *average.grid.shape))
    )
    fit = fit_smooth(average, basis, image[None])
    found = Corrections(offset=cycles / grid.fov if cycles.any() else None)
    maps = basis.maps(fit.coefficients.astype(np.complex64), grid)
    if optional:
        factor, tissue = basis.maps(fit.coefficients, average.grid)[0], np.abs(image) ** 2
        if len(kspace) > 1 and fit.unexplained > _BETTER * average.unexplained(np.sign(factor) * image):
            # The blur of motion over time passes for some shading, which no single frame has.
            factor, maps = np.sign(factor), np.sign(maps)
        helps, slope = fit.unexplained < _BETTER * without_maps, linear_phase((factor * tissue)[None])
        flat = variation(factor * np.exp(2j * np.pi * average.grid.points @ (slope / grid.fov)), tissue) < _NEGLIGIBLE
        if fit.unexplained < _DOUBTFUL and (flat or not (helps or cycles.any())):
            cycles = _snapped(cycles + slope * helps)
            return Match(None, Corrections(offset=cycles / grid.fov if cycles.any() else None), fit.unexplained)
        found = changed(found, shading=np.asarray(variation(factor, tissue)))
    smooth = Match(maps, found, fit.unexplained)
    if correct and (optional or fit.unexplained >= _DOUBTFUL) and (winding := _own_phase(reference, pool, smooth)):
        return winding
    if optional and not ((helps or cycles.any()) and fit.unexplained < _HOPELESS):
        return nothing._replace(unexplained=fit.unexplained)
    return smooth


def _is_suspect(glance: Glance, shading: bool, frames: int) -> bool:
    if glance.phase() >= _SUSPECT_PHASE:
        return True
    smooth, left = glance.brightness() if shading else (0.0, 0.0)
    return smooth > _SUSPECT_SHADING or (frames >= FEWEST_FRAMES and left > _SUSPECT_CONTRAST)


def _own_phase(reference: Image, pool: Pool, smooth: Match) -> Match | None:
    """Maps with the phase of the scan's own image, for the reference's magnitude, if smooth ones cannot follow it."""
    grid, array = reference.grid, np.asarray(reference.array)
    if (own := own_image(pool, grid)) is None or smooth.maps is None:
        return None
    maps, image = own
    expected = (maps.conj() * smooth.maps).sum(0) * (array / np.abs(array).max())
    if smooth.found.offset is not None:
        expected = expected * np.exp(-2j * np.pi * grid.points @ smooth.found.offset)
    tissue = np.abs(image * expected)
    if _phase_error(image * expected.conj(), tissue) < _WINDING:
        return None
    magnitude, basis = Image(np.abs(array), reference.spacing), Basis(grid, free_constant=True)
    average = Average(*central_samples(magnitude_spectrum(image, pool, grid, RADIUS[grid.ndim]), grid), grid)
    fit = fit_smooth(average, basis, aligned(magnitude, average, basis, np.ones((1, *average.grid.shape))).image[None])
    if fit.unexplained > min(_BETTER * smooth.unexplained, _DOUBTFUL):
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
