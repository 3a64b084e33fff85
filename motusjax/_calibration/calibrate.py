"""From a scan to the virtual coils that are fitted.

The steps, in order: whiten and compress the channels; find spikes, gradient delays and signal from outside the field
of view; and find the maps from the corrected samples. All but the search for spikes work on an `Excerpt`.
"""

import logging
import warnings
from typing import Literal

import numpy as np
from jaxtyping import ArrayLike, Complex, Inexact

from .._core.arrays import changed, is_traced, whole_number
from .._core.blocks import blocks_of, is_used, within_band
from .._core.checks import checked_sensitivities
from .._core.coil_compression import principal_coils
from .._core.grid import FAR_BEYOND, Grid, check_band, check_dimensions, nyquist
from .._core.image import Image, require_image
from .._core.kspace import KSpace, channel_mixing, excluding, mix_coils, require_kspace
from .._core.pooling import Pool, covered_radius, density_weights, pooled
from .._core.resources import one_blas_thread
from .brightness import shading_in
from .channels import channel_whitening, has_noise, uniform_coil
from .corrections import Coils, Corrections, apply_corrections, find_corrupt, findings_in_words
from .excerpt import Excerpt, choose_excerpt
from .gradient_delays import AnyObject, CentralReadouts, crossing_radius, fit_timing, timing_against
from .matching import match_reference
from .outside_signal import MODELLED, find_outside_signal
from .sense import adapted_maps, extrapolated_maps, maps_from_data, on_grid
from .spikes import count_readouts, frame_checksums, searched_record
from .time_average import CELLS_TO_VALIDATE, RADIUS, TimeAverage, central_samples, time_average

VirtualCoils = int | Literal["uniform"] | None

# The strongest few virtual coils are enough to show a delay.
_TIMING_COILS = 4
# A uniform coil that varies by more than this over the tissue gets a warning.
_UNEVEN = 0.1
# In cycles per field of view, for 2D and 3D: the band of the images that a reference is compared with.
_WITH_IMAGE = {2: 128.0, 3: 32.0}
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
    they hold any phase that it lacks. A rough motion is fitted with them, to keep it out of the maps. If
    the reference has the array's shading, as a root sum of squares does, that is kept as `Coils.shading`.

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
    grid, excerpt = require_image(reference).grid, _checked_excerpt(reference, require_kspace(kspace))
    check_virtual_coils(virtual_coils, kspace.coils)
    measured = channel_mixing(kspace).shape[1]
    given = (
        None if sensitivities is None else np.asarray(checked_sensitivities(sensitivities, reference, kspace, measured))
    )
    has_image, part = bool(np.any(reference.array)), excerpt.of(kspace)

    basis = central_samples(_central_pool(part, grid), grid)[0]
    basis, whitened = basis if basis.samples.any() else pooled(part), channel_whitening(kspace)
    rotation, worthwhile = principal_coils(whitened @ (basis.samples / np.abs(basis.samples).max()), basis.weights)
    single = virtual_coils in (1, "uniform")
    count = len(rotation) if single else int(virtual_coils or worthwhile)
    # Coils that are dropped still belong in the root sum of squares.
    mixing = rotation[: max(count, worthwhile)] @ whitened @ np.asarray(channel_mixing(kspace))
    found, virtual = Corrections(), mix_coils(part, mixing)
    if correct:
        found, virtual = _find_and_correct_flaws(reference, kspace, excerpt, virtual, mixing)

    image, shading = np.asarray(reference.array), None
    if given is not None:
        maps = np.tensordot(mixing.astype(np.result_type(given, np.complex64)), extrapolated_maps(given, grid), 1)
        central, cells = central_samples(_central_pool(virtual, grid), grid)
        if has_image and cells >= CELLS_TO_VALIDATE and central.samples.any():
            maps = adapted_maps(reference, TimeAverage(central, cells, grid), maps)
        if has_image:
            shading = shading_in(reference, np.linalg.norm(maps, axis=0) * image, grid)
        else:
            image = np.asarray(given.any(0), np.float32)
    elif has_image:
        match = match_reference(reference, virtual, correct=correct, optional=False)
        maps, found, shading = np.asarray(match.maps), _merged_corrections(found, match.found), match.shading
    else:
        small = time_average(*_calibration_region(kspace.calibration, mixing, _central_pool(virtual, grid), grid), grid)
        maps, blurred = maps_from_data(grid, small)
        image = on_grid(blurred[None], small.grid, grid)[0]
    if given is None:
        maps /= np.sqrt(sum(np.abs(one) ** 2 for one in maps)).max()
    coils = Coils(mixing[:count], maps[:count], corrections=found, shading=shading)
    if single:
        coils = even_coil(coils, image, keep_map=virtual_coils == 1)
    _log.info(
        "%d channels become %d, %s, with %s sensitivities.",
        measured,
        len(coils.mixing),
        "whitened" if has_noise(kspace) else "not whitened for want of noise samples",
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
    excerpt = _checked_excerpt(reference, kspace)
    given = checked_sensitivities(sensitivities, reference, kspace)
    found, corrected = _find_and_correct_flaws(
        reference, kspace, excerpt, mix_coils(excerpt.of(kspace), np.eye(1)), np.eye(1)
    )
    maps = given
    if given is None and np.any(reference.array):
        match = match_reference(reference, corrected, correct=True, optional=True, shading=shading)
        maps, found = (
            None if match.maps is None else match.maps / np.abs(match.maps).max(),
            _merged_corrections(found, match.found),
        )
    _log_findings(found)
    return Coils(np.eye(1), maps, corrections=found) if found else None


def _find_and_correct_flaws(
    reference: Image, kspace: KSpace, excerpt: Excerpt, virtual: KSpace, mixing: Complex[np.ndarray, "virtual measured"]
) -> tuple[Corrections, KSpace]:
    """The flaws of the readouts and from outside the field of view, and the excerpt's `virtual` coils without them.

    They are found in turn, as each hides the next.
    """
    grid, few, patterns = reference.grid, np.eye(len(mixing))[:_TIMING_COILS], np.linalg.pinv(mixing)
    found, determined, radius = Corrections(), False, crossing_radius(virtual, grid)
    corrupt = find_corrupt(found, virtual, None)
    lines = CentralReadouts.within(excluding(mix_coils(virtual, few), corrupt), radius)
    # Parallel lines, as in EPI, never cross: any delay between them is also the k-space of an object with a ghost.
    if lines and np.linalg.matrix_rank(lines.directions, rtol=0.05) > 1:
        found, determined = fit_timing(lines, AnyObject(grid, radius))
    # Every sample is searched. Without their phase readouts agree better, which shows those that do not.
    if found.phase is not None or excerpt.stretches is not None:
        corrupt = find_corrupt(found, kspace, mixing)
    if corrupt.any():
        virtual = mix_coils(excerpt.of(excluding(kspace, corrupt)), mixing)
    outside = find_outside_signal(apply_corrections(found, virtual), patterns, grid)
    # The excerpt is mixed already, so its coils are its channels.
    own = None if outside is None else changed(outside, patterns=mixing @ outside.patterns)
    if not determined and np.any(reference.array):
        found = timing_against(reference, apply_corrections(Corrections(_outside=own), virtual, few), found)
    virtual = apply_corrections(changed(found, _outside=own), virtual)
    if corrupt.any():
        searched = searched_record(frame_checksums(kspace), corrupt)
        found = changed(found, corrupt_readouts=count_readouts(corrupt, kspace), _searched=searched)
    return changed(found, _outside=outside), virtual


def _central_pool(kspace: KSpace, grid: Grid) -> Pool:
    return pooled(within_band(kspace, tuple(RADIUS[grid.ndim] / grid.fov)))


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
    shading = coils.shading if keep_map and coils.shading is not None else 1
    tissue = np.abs(image / shading)
    combination, unevenness = uniform_coil(maps * shading, tissue / tissue.max(), keep_map)
    if keep_map:
        even = np.tensordot(combination[None].astype(maps.dtype), maps, 1)
        return Coils(combination[None] @ coils.mixing, even, corrections=coils.corrections, shading=coils.shading)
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


def _checked_excerpt(reference: Image, kspace: KSpace) -> Excerpt:
    if is_traced(reference, kspace):
        raise TypeError("Calibrate the coils outside jit and grad, then pass the result in.")
    grid, highest = reference.grid, 0.0
    check_dimensions(kspace.trajectory.shape[-1], grid)
    if not any((block.samples.any(1) & is_used(block)).any() for *_, block in blocks_of(kspace)):
        raise ValueError("The samples are zero, or have zero weight, everywhere: check how they were read.")
    for *_, block in blocks_of(kspace):
        # Samples of no weight may lie anywhere, but they are rarely the farthest.
        if (k := np.abs(block.trajectory)).max() > max(highest, FAR_BEYOND * nyquist(grid).max()):
            highest = max(highest, float((k.max(-1) * is_used(block)).max()))
    check_band(highest, grid)
    cycles = _WITH_IMAGE[grid.ndim] if np.any(reference.array) else MODELLED[grid.ndim] * grid.fov / grid.fov.max()
    return choose_excerpt(kspace, grid, tuple(np.maximum(cycles, RADIUS[grid.ndim] + 2) / grid.fov))


def _merged_corrections(first: Corrections, second: Corrections) -> Corrections:
    return changed(first, **{name: value for name, value in vars(second).items() if value is not None})


def _log_findings(found: Corrections) -> None:
    for finding in findings_in_words(found):
        _log.info("Corrected for %s.", finding)
