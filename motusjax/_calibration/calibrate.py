"""From a scan to the virtual coils that are fitted.

The steps, in order: whiten and compress the channels; find spikes, gradient delays and signal from outside the field
of view; and find the maps from the corrected samples.
"""

import logging
import warnings
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Complex, Inexact

from .._core.arrays import changed, is_traced, whole_number
from .._core.checks import checked_sensitivities
from .._core.grid import Grid, check_band, check_dimensions
from .._core.image import Image, require_image
from .._core.kspace import KSpace, excluding, mix_coils, require_kspace
from .._core.pooling import Pool, covered_radius, density_weights, pooled
from .._core.resources import one_blas_thread
from .channels import principal_coils, uniform_coil, whitening
from .corrections import Coils, Corrections, apply_corrections, findings_in_words
from .gradient_delays import AnyObject, CentralReadouts, crossing_radius, fit_timing, timing_against
from .matching import match_reference
from .outside_signal import find_outside_signal
from .sense import adapted_maps, extrapolated_maps, maps_from_data, on_grid
from .spikes import corrupt_in, count_readouts
from .time_average import CELLS_TO_VALIDATE, TimeAverage, central_samples

VirtualCoils = int | Literal["uniform"] | None

# The strongest few virtual coils are enough to show a delay.
_TIMING_COILS = 4
# A uniform coil that varies by more than this over the tissue gets a warning.
_UNEVEN = 0.1
_log = logging.getLogger("motusjax")


@one_blas_thread()
def calibrate(
    reference: Image,
    kspace: KSpace,
    *,
    sensitivities: ArrayLike | None = None,
    virtual_coils: VirtualCoils = None,
    correct: bool = True,
) -> Coils:
    """Whiten and compress the channels, and find the scanner's flaws and the virtual coils' sensitivities.

    Maps are estimated from the centre of k-space, averaged over the frames. They are relative to the reference, so
    they hold any phase that it lacks. A rough motion is fitted with them, to keep it out of the maps.

    Args:
        reference: The image that moves. An image of zeros, as from `io.read_field_of_view`, gives only the grid,
            and estimated maps then have a root sum of squares of 1.
        kspace: The scan. Its `noise`, if it has any, whitens the channels.
        sensitivities: The measured coils' `(coils, *shape)` maps, if they are known. They are continued where they
            are zero, and multiplied by one smooth factor if the reference's phase or shading needs it.
        virtual_coils: How many coils to keep: by default, those with 99.9% of the signal, and at most 12. 1 gives the
            combination that sees the tissue most evenly. `"uniform"` makes that even in phase too and drops its
            map, which is the fastest to fit.
        correct: Whether to look for the flaws of `Corrections`, such as gradient delays, and correct those found.
    """
    grid, pool = require_image(reference).grid, _checked_pool(reference, require_kspace(kspace))
    check_virtual_coils(virtual_coils, kspace.coils)
    given = None if sensitivities is None else np.asarray(checked_sensitivities(sensitivities, reference, kspace))
    has_image = bool(np.any(reference.array))

    central = central_samples(pool, grid)[0]
    mixing = _whitening(kspace)
    basis = central if central.samples.any() else pool
    rotation, worthwhile = principal_coils(mixing @ (basis.samples / np.abs(basis.samples).max()), basis.weights)
    single = virtual_coils in (1, "uniform")
    count = len(rotation) if single else int(virtual_coils or worthwhile)
    # Coils that are dropped still belong in the root sum of squares.
    mixing = rotation[: max(count, worthwhile)] @ mixing
    found, virtual = (
        _find_and_correct_flaws(reference, kspace, mixing) if correct else (Corrections(), mix_coils(kspace, mixing))
    )
    central, cells = central_samples(pooled(virtual), grid)

    image = np.asarray(reference.array)
    if given is not None:
        maps = np.tensordot(mixing.astype(np.result_type(given, np.complex64)), extrapolated_maps(given, grid), 1)
        if has_image and cells >= CELLS_TO_VALIDATE and central.samples.any():
            maps = adapted_maps(reference, TimeAverage(central, cells, grid), maps)
        if not has_image:
            image = np.asarray(given.any(0), np.float32)
    elif has_image:
        match = match_reference(reference, virtual, correct=correct, optional=False)
        maps, found = np.asarray(match.maps), _merged_corrections(found, match.found)
    else:
        small = TimeAverage(*_calibration_region(kspace.calibration, mixing, pooled(virtual), grid), grid)
        maps, blurred = maps_from_data(grid, small)
        image = on_grid(blurred[None], small.grid, grid)[0]
    if given is None:
        maps /= np.linalg.norm(maps, axis=0).max()
    coils = Coils(mixing[:count], maps[:count], corrections=found)
    if single:
        coils = even_coil(coils, image, keep_map=virtual_coils == 1)
    _log.info(
        "%d channels become %d, %s, with %s sensitivities.",
        kspace.coils,
        len(coils.mixing),
        "whitened" if _has_noise(kspace) else "not whitened for want of noise samples",
        "estimated" if given is None else "the given",
    )
    _log_findings(found)
    return coils


@one_blas_thread()
def calibrate_one_channel(
    reference: Image, kspace: KSpace, sensitivities: ArrayLike | None = None, shading: bool = True
) -> Coils | None:
    """As `calibrate`, but with a map only if one is given or the data call for it. None for a flawless scan.

    Without `shading`, differences of brightness are taken to come from the motion.
    """
    _checked_pool(reference, kspace)
    given = checked_sensitivities(sensitivities, reference, kspace)
    found, corrected = _find_and_correct_flaws(reference, kspace, np.eye(1))
    maps = given
    if given is None and np.any(reference.array):
        match = match_reference(reference, corrected, correct=True, optional=True, shading=shading)
        maps, found = (
            None if match.maps is None else match.maps / np.abs(match.maps).max(),
            _merged_corrections(found, match.found),
        )
    _log_findings(found)
    return Coils(np.eye(1), maps, corrections=found) if found else None


class Flaws(NamedTuple):
    """What was `found`, whether the gradient delays are `determined`, and the virtual coils' `uncorrected` k-space."""

    found: Corrections
    determined: bool
    uncorrected: KSpace


def find_flaws(kspace: KSpace, mixing: Complex[np.ndarray, "virtual measured"], grid: Grid) -> Flaws:
    """Spikes, gradient delays and outside signal, with no reference. They are found in turn, as each hides the next."""
    virtual = uncorrected = mix_coils(kspace, mixing)
    corrupt = corrupt_in(virtual)
    found, determined = Corrections(), False
    radius = crossing_radius(kspace, grid)
    lines = CentralReadouts.within(excluding(mix_coils(kspace, mixing[:_TIMING_COILS]), corrupt), radius)
    # Parallel lines, as in EPI, never cross: any delay between them is also the k-space of an object with a ghost.
    if lines and np.linalg.matrix_rank(lines.directions, rtol=0.05) > 1:
        found, determined = fit_timing(lines, AnyObject(grid, radius))
    if found:
        # Readouts agree better now, which shows those that do not.
        corrupt = corrupt_in(virtual := apply_corrections(found, virtual))
    if corrupt.any():
        found = changed(found, corrupt_readouts=count_readouts(corrupt, kspace.readouts))
    outside = find_outside_signal(excluding(virtual, corrupt), np.linalg.pinv(mixing), grid)
    return Flaws(changed(found, _outside=outside), determined, uncorrected)


def _find_and_correct_flaws(
    reference: Image, kspace: KSpace, mixing: Complex[np.ndarray, "virtual measured"]
) -> tuple[Corrections, KSpace]:
    """The flaws of the readouts and from outside the field of view, and the virtual coils' k-space without them."""
    found, determined, virtual = find_flaws(kspace, mixing, reference.grid)
    if not determined and np.any(reference.array):
        nominal = apply_corrections(
            changed(found, delay=None, phase=None), mix_coils(kspace, few := mixing[:_TIMING_COILS]), few
        )
        found = timing_against(reference, nominal, found)
    return found, apply_corrections(found, virtual, mixing)


def _calibration_region(
    calibration: KSpace | None, mixing: Complex[np.ndarray, "virtual measured"], own: Pool, grid: Grid
) -> tuple[Pool, float]:
    """The `central_samples` of a separate calibration scan if it covers more of the centre than the scan's own."""

    def covered(pool: Pool) -> float:
        near = central_samples(pool, grid)[0]
        density = density_weights(near.trajectory * grid.fov, near.weights) if len(near.weights) else None
        return 0.0 if density is None else covered_radius(near, density, grid)

    other = None if calibration is None else pooled(mix_coils(calibration, mixing))
    return central_samples(own if other is None or covered(other) <= covered(own) else other, grid)


def even_coil(coils: Coils, image: Inexact[np.ndarray, "*shape"], *, keep_map: bool = True) -> Coils:
    """The one combination of `coils` that sees the tissue of `image` most evenly."""
    maps = np.asarray(coils.sensitivities)
    combination, unevenness = uniform_coil(maps, np.abs(image / np.abs(image).max()), keep_map)
    if keep_map:
        even = np.tensordot(combination[None].astype(maps.dtype), maps, 1)
        return Coils(combination[None] @ coils.mixing, even, corrections=coils.corrections)
    if unevenness > _UNEVEN:
        warnings.warn(
            f"The most uniform combination of the coils still varies by {unevenness:.0%} over the tissue, which "
            "biases the motion: set virtual_coils (--virtual-coils) to 1, which keeps its map.",
            stacklevel=3,
        )
    return Coils(combination[None] @ coils.mixing, corrections=coils.corrections)


def check_virtual_coils(virtual_coils: VirtualCoils, measured: int) -> None:
    if isinstance(virtual_coils, str):
        if virtual_coils != "uniform":
            raise ValueError(f"virtual_coils must be a number of coils or 'uniform', not {virtual_coils!r}.")
    elif virtual_coils is not None and whole_number(virtual_coils, "virtual_coils") > measured:
        raise ValueError(f"virtual_coils is {virtual_coils}, but the data have only {measured}: ask for fewer.")


def _checked_pool(reference: Image, kspace: KSpace) -> Pool:
    if is_traced(reference, kspace):
        raise TypeError("Calibrate the coils outside jit and grad, then pass the result in.")
    check_dimensions(kspace.trajectory.shape[-1], reference.grid)
    pool = pooled(kspace)
    if not pool.samples.any():
        raise ValueError("The samples are zero, or have zero weight, everywhere: check how they were read.")
    check_band(float(np.abs(pool.trajectory).max()), reference.grid)
    return pool


def _has_noise(kspace: KSpace) -> bool:
    return kspace.noise is not None and bool(np.any(kspace.noise))


def _whitening(kspace: KSpace) -> Complex[np.ndarray, "coils coils"]:
    return whitening(np.asarray(kspace.noise)) if _has_noise(kspace) else np.eye(kspace.coils, dtype=complex)


def _merged_corrections(first: Corrections, second: Corrections) -> Corrections:
    return changed(first, **{name: value for name, value in vars(second).items() if value is not None})


def _log_findings(found: Corrections) -> None:
    for finding in findings_in_words(found):
        _log.info("Corrected for %s.", finding)
