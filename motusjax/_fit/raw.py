"""From one raw scan to its motion and a motion-compensated image, with no separate reference."""

import logging
import warnings
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float

from .._calibration.calibrate import VirtualCoils, calibrate, calibrate_one_channel, check_virtual_coils
from .._calibration.corrections import Coils, apply_corrections
from .._calibration.navigator import (
    FEWEST_FRAMES,
    breathing_signal,
    check_frames,
    checked_skip,
    exhale_frames,
    from_exhale,
    unsteady_frames,
)
from .._calibration.shading import ShadingSplit, multiplied, split_shading
from .._core.arrays import changed, numeric, whole_number
from .._core.grid import anatomical_length
from .._core.image import Image
from .._core.kspace import KSpace, require_kspace
from .._core.pooling import Frames
from .._models.detail import finest_resolution
from .._models.low_rank import LowRank, is_low_rank, rank_is_free
from .._models.model import Model, is_affine, require_model
from .._motion.motion import Motion
from .._posterior.verdicts import FAILED, Status
from .conclude import with_reference
from .image import blank_like, reconstruct_image
from .problem import Problem
from .reconstruct import check_option_names, reconstruct
from .result import Result

_FEWEST_FRAMES = 2
# The first reference is made again if the motion puts its frames this share of a breath too far from exhale.
_OFF_EXHALE = 0.1
# In anatomical lengths: motion that coarse samples cannot tell from the streaks in an image of few frames.
_SLIGHT_MOTION = 0.2
# Options that describe the signal, and so hold for the images too; and those that say how to compute a fit.
_SIGNAL_OPTIONS, _COMPUTING_OPTIONS = ("mask", "conserve", "edges", "backend"), ("batch_size", "devices")
_UNUSABLE = (*FAILED, Status.AT_BOUND, Status.OUTLIER)
_log = logging.getLogger("motusjax")


def reconstruct_raw(
    field_of_view: Image,
    kspace: KSpace,
    model: Model,
    *,
    sensitivities: ArrayLike | None = None,
    virtual_coils: VirtualCoils = 1,
    breathing: ArrayLike | None = None,
    skip: int | None = None,
    rounds: int | None = None,
    correct: bool = True,
    progress: bool | None = None,
    **options: Any,
) -> Result:
    """Recover the motion and a motion-compensated image from one scan. The image is the result's `reference`.

    The first reference is an image of the exhale frames. For `Rigid` and `Affine`, and for fewer than eight frames, it
    is one of all frames. Each round then fits the motion and reconstructs the image from all frames with it. Only the
    last round fits `model` in full.

    Args:
        field_of_view: An image that gives the grid and geometry, as from `io.read_field_of_view`.
        kspace: The scan, in short frames that together cover k-space.
        model: The family of motions, such as `LowRank(rank=2)` for breathing or `Rigid()` for a head.
        sensitivities: The coils' maps, as in `coils.calibrate`. By default they are estimated.
        virtual_coils: The coils that the motion is fitted with, as in `coils.calibrate`. With 1 or `"uniform"`,
            images still use all that have signal.
        breathing: A number for each frame that is lowest at exhale, in place of `breathing_signal`.
        skip: The frames at the start that are left out of maps and images; their motion is still fitted. By default,
            the approach to steady state.
        rounds: How often motion and image are updated. By default 2, or 4 from a first reference of all frames.
        correct: Whether to look for gradient delays and the other flaws of `Corrections` that show with no reference.
        progress: Whether to show progress bars. By default, on a terminal.
        **options: The other options of `reconstruct` and `Problem`, except `start` and `coils`.
    """
    blank, affine = blank_like(field_of_view), is_affine(require_model(model))
    check_frames(require_kspace(kspace), _FEWEST_FRAMES)
    check_virtual_coils(virtual_coils, kspace.coils)
    _check_options(blank, kspace, model, options)
    skip = unsteady_frames(kspace) if skip is None else checked_skip(skip, len(kspace), _FEWEST_FRAMES)
    gated = not affine and len(kspace) - skip >= FEWEST_FRAMES
    rounds = (2 if gated else 4) if rounds is None else whole_number(rounds, "rounds")
    if skip:
        _log.info(
            "Leaving the first %d of %d frames out of the images, as the approach to steady state.", skip, len(kspace)
        )
    steady = np.arange(skip, len(kspace))
    surrogate = None if breathing is None else _checked_breathing(breathing, len(kspace), skip)

    coils: Coils | None
    if kspace.coils > 1 or sensitivities is not None:
        count = None if virtual_coils in (1, "uniform") else virtual_coils
        coils = calibrate(blank, kspace[steady], sensitivities=sensitivities, virtual_coils=count, correct=correct)
    else:
        coils = calibrate_one_channel(blank, kspace[steady]) if correct else None
    # Corrected once here, and not again in every round.
    found = None if coils is None else coils.corrections
    kspace = kspace if found is None else apply_corrections(found, kspace)
    coils = None if coils is None or coils.sensitivities is None else Coils(coils.mixing, coils.sensitivities)
    if surrogate is None and gated:
        surrogate = breathing_signal(kspace, skip=skip)
    first = steady if surrogate is None else exhale_frames(surrogate, skip)
    signal_options = {name: options[name] for name in _SIGNAL_OPTIONS if name in options}
    imaging = {"coils": coils, "correct": False, "progress": progress, **signal_options}
    _log.info("Reconstructing a first reference from %d frames.", len(first))
    image = reconstruct_image(blank, kspace[first], **imaging)

    def fit(image: Image, motion: Motion | None, last: bool, fine: bool = False) -> tuple[Result, ShadingSplit]:
        # The spectrum of one image gives affine motion far faster than a model with maps does.
        choice = virtual_coils if last else "uniform" if affine else 1
        split = split_shading(image, coils, choice, sensitivities is None)
        settings = {name: options[name] for name in _SIGNAL_OPTIONS + _COMPUTING_OPTIONS if name in options}
        settings = {
            **settings,
            **(options if last else {}),
            "coils": split.coils,
            "start": motion,
            "progress": progress,
        }
        if affine and not last:
            # The ghosts of a head that is not yet in focus would pass for tissue that is cut by the field of view.
            settings["edges"] = "closed" if settings.get("edges", "auto") == "auto" else settings["edges"]
        if settings.get("resolution") is None:
            settings["resolution"] = _resolution(blank, model, last or fine)
        # Frames on their own say little about a field, so the early rounds fit them jointly.
        own = model if last or affine or (is_low_rank(model) and not rank_is_free(model)) else LowRank(rank=2)
        with warnings.catch_warnings():
            if not last:
                warnings.simplefilter("ignore", UserWarning)
            return reconstruct(multiplied(image, split.factor), kspace, own, correct=False, **settings), split

    def average_if_still(gated: Result) -> Image | None:
        """Streaks in an image of few frames pass for slight motion, which rounds would imprint on the image."""
        if (moved := _motion_amplitude(gated, skip)) > _SLIGHT_MOTION * anatomical_length(blank.grid):
            return None
        # True motion shows against all frames and in fine detail too.
        average = reconstruct_image(blank, kspace[steady], **imaging)
        return average if _motion_amplitude(fit(average, None, False, fine=True)[0], skip) <= moved / 2 else None

    motion: Motion | None = None
    for index in range(rounds):
        _log.info("Round %d of %d: fitting the motion, then the image.", index + 1, rounds)
        last = index == rounds - 1
        result, split = fit(image, motion, last)
        if index == 0 and gated and not last and breathing is None:
            better = _exhale_by_motion(result.motion, first, skip)
            if (average := average_if_still(result)) is not None:
                _log.info("The object hardly moves: fitting it at once, to an image of all frames.")
                first, image, last = steady, average, True
                result, split = fit(image, None, last)
            elif better is not first:
                _log.info("The breathing signal missed exhale: making the reference again from the fitted motion.")
                first, image = better, reconstruct_image(blank, kspace[better], **imaging)
                result, split = fit(image, None, last)
        motion, used = result.motion, _usable(result, steady, last)
        image = reconstruct_image(
            blank, kspace[used], motion=motion[used], start=image, iterations=6 if last else 3, **imaging
        )
        if last:
            break
    record = {"skip": skip, "rounds": index + 1, "first_frames": first.tolist(), "image_frames": len(used)}
    record |= {} if sensitivities is None else {"given_maps": True}
    plain = split.plain if found is None else changed(split.plain or Coils(np.eye(1)), corrections=found)
    return with_reference(result, multiplied(image, split.plain_factor), plain, {"raw": record})


def _check_options(blank: Image, kspace: KSpace, model: Model, options: dict[str, Any]) -> None:
    """A mistake in the options of the last fit should not wait for it."""
    for name in ("start", "coils"):
        if options.get(name) is not None:
            raise ValueError(f"{name} belongs to a reference, and this scan has none yet: leave it out.")
    own = {k: v for k, v in options.items() if k not in ("start", "coils", "checkpoint", *_COMPUTING_OPTIONS)}
    check_option_names(own, reconstruct_raw)
    ones = np.ones(blank.shape, np.float32)
    one_coil = KSpace(np.abs(kspace.samples).max(1), kspace.trajectory, weights=kspace.weights)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        Problem(Image(ones, blank.spacing), one_coil, model, **own)


def _checked_breathing(breathing: ArrayLike, frames: int, skip: int) -> Float[np.ndarray, " frames"]:
    surrogate = np.asarray(breathing)
    if surrogate.shape != (frames,):
        raise ValueError(f"breathing has shape {surrogate.shape}: give one number for each of the {frames} frames.")
    # NaN marks frames that the signal does not cover, as in the result of `breathing_signal`.
    numeric(np.nan_to_num(surrogate), "breathing", real=True)
    if not np.isfinite(surrogate[skip:]).any():
        raise ValueError("breathing has no finite value after the skipped frames: check how it was read.")
    return surrogate


def _exhale_by_motion(motion: Motion, chosen: Frames, skip: int) -> Frames:
    """Exhale by the first weight of a low-rank motion, or `chosen` if those frames are nearly as good."""
    weights = np.asarray(motion.parameters)[skip:, 0]
    surrogate = from_exhale(weights)
    best = np.sort(np.argsort(surrogate)[: len(chosen)])
    return best + skip if surrogate[chosen - skip].mean() - surrogate[best].mean() > _OFF_EXHALE else chosen


def _motion_amplitude(result: Result, skip: int) -> float:
    """The standard deviation over time, in mm, of where the fastest hundredth of the tissue is."""
    grid, weights = result.motion.grid, np.asarray(result.motion.parameters)[skip:]
    magnitude = np.abs(np.asarray(result.reference.array)).ravel()
    tissue = np.flatnonzero(magnitude >= magnitude.mean())
    points = grid.points.reshape(-1, grid.ndim)[tissue[:: -(-len(tissue) // 2000)]]
    fields = np.asarray(Motion(result.motion.model, np.eye(weights.shape[1]), grid).transform(points)) - points
    spread = np.sqrt(np.einsum("rpi,rs,spi->p", fields, np.atleast_2d(np.cov(weights.T)), fields))
    return float(np.quantile(spread, 0.99))


def _resolution(blank: Image, model: Model, fine: bool) -> float:
    """The edge of an image's band is sparsely sampled, and holds the imprint of the very frames that are fitted."""
    finest = max(2 * min(blank.spacing), finest_resolution(model, blank.grid))
    return finest if fine else max(finest, 0.9 * anatomical_length(blank.grid))


def _usable(result: Result, steady: Frames, last: bool) -> Frames:
    """Frames that could not be fitted would blur the image."""
    used = steady[~np.isin(np.asarray(result.status)[steady], _UNUSABLE)]
    if not len(used):
        raise ValueError(
            "No frame fits the image that was made from the scan: check the trajectory and its units, and that the "
            "frames together cover k-space and the field of view covers the body."
        )
    if last and len(used) < len(steady):
        _log.warning("%d frames could not be fitted and are left out of the image.", len(steady) - len(used))
    return used
