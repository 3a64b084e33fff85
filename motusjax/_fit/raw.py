"""From one raw scan to its motion and a motion-compensated image, with no separate reference.

Motion shows in the centre of k-space. So motion and image are updated in turn on the few samples there and on a small
grid, at a cost that does not grow with the matrix, and the full image is made once, at the end.
"""

import itertools
import logging
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float

from .._calibration.calibrate import VirtualCoils, calibrate, calibrate_one_channel, check_virtual_coils
from .._calibration.corrections import Coils, corrected_within
from .._calibration.navigator import (
    FEWEST_FRAMES,
    breathing_signal,
    check_frames,
    checked_skip,
    exhale_frames,
    from_exhale,
    unsteady_frames,
)
from .._calibration.sense import on_grid
from .._calibration.shading import ShadingSplit, multiplied, split_shading
from .._core.arrays import AnyArray, along_axes, changed, numeric, whole_number
from .._core.checks import checked_mask
from .._core.grid import Grid, anatomical_length, bounded_grid, nyquist, tiling_grid
from .._core.image import Image
from .._core.kspace import KSpace, require_kspace
from .._core.pooling import Frames, held_out
from .._core.resources import Stages, one_blas_thread
from .._models.bspline import knots_of
from .._models.detail import finest_resolution
from .._models.low_rank import LowRank, is_low_rank, lacks_components, rank_is_free, spline_of
from .._models.model import Model, is_affine, require_model
from .._motion.motion import Motion
from .._operator.resampling import FoundFaces
from .._operator.sense import ComplexImage
from .._posterior.verdicts import FAILED, Status
from .checkpoint import Steps
from .conclude import with_reference
from .image import ImageOptions, blank_like, solve_image
from .image_scan import Scan
from .low_rank.weights import supported_smoothness
from .problem import Problem
from .reconstruct import check_option_names, reconstruct
from .result import Result, load, record_of

Trust = Float[np.ndarray, " frames"]

_FEWEST_FRAMES, _CHECKED_FRAMES = 2, 16
# The first reference is made again if the motion puts its frames this share of a breath too far from exhale.
_OFF_EXHALE = 0.1
# In anatomical lengths: motion that coarse samples cannot tell from the streaks in an image of few frames.
_SLIGHT_MOTION = 0.2
# Options that describe the signal, and so hold for the images too; and those that say how to compute a fit.
_SIGNAL_OPTIONS, _COMPUTING_OPTIONS = ("mask", "conserve", "edges", "backend"), ("batch_size", "devices")
_UNUSABLE = (*FAILED, Status.AT_BOUND, Status.OUTLIER)
# The small images have this many voxels across the finest detail that is fitted. A fit needs 1.5, and the rest keeps
# the ringing at the edge of their band away from it.
_VOXELS_PER_DETAIL = 2.5
# More samples than this for each of their voxels would only lower a noise that is already far below a frame's.
_SAMPLES_PER_VOXEL = 16
# A fitted motion is good to about a millimetre. More groups, steps or digits would refine the image far below that.
_IMAGE = ImageOptions(most_groups=12, tolerance=1e-2, accuracy=1e-2)
# The passes over the samples that the full image is expected to take.
_USUAL_PASSES = 4
# An early round only has to bring the frames together. Later iterations fit detail that the last round fits again.
_EARLY_ITERATIONS = 8
# A frame keeps this much weight, since it may be the only one near its part of k-space.
_LEAST_TRUST = 0.02
_log = logging.getLogger("motusjax")


@one_blas_thread()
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
    checked = _checked_problem(blank, kspace, model, options)
    skip = unsteady_frames(kspace) if skip is None else checked_skip(skip, len(kspace), _FEWEST_FRAMES)
    gated = not affine and len(kspace) - skip >= FEWEST_FRAMES
    rounds = (2 if gated else 4) if rounds is None else whole_number(rounds, "rounds")
    if skip:
        _log.info(
            "Leaving the first %d of %d frames out of the images, as the approach to steady state.", skip, len(kspace)
        )
    surrogate = None if breathing is None else _checked_breathing(breathing, len(kspace), skip)
    inputs = {name: value for name, value in sorted(options.items()) if name not in ("checkpoint", *_COMPUTING_OPTIONS)}
    steps = Steps(
        options.get("checkpoint"),
        (checked, kspace, inputs, sensitivities, virtual_coils, surrogate, skip, rounds, correct),
    )

    coils: Coils | None
    if kspace.coils > 1 or sensitivities is not None:
        count = None if virtual_coils in (1, "uniform") else virtual_coils
        coils = calibrate(blank, kspace[skip:], sensitivities=sensitivities, virtual_coils=count, correct=correct)
    else:
        coils = calibrate_one_channel(blank, kspace[skip:]) if correct else None
    if surrogate is None and gated:
        surrogate = breathing_signal(kspace, skip=skip)
    steady = np.arange(skip, len(kspace))
    first = steady if surrogate is None else exhale_frames(surrogate, skip)

    with Stages(progress) as stages:
        scan = _RawScan(blank, kspace, coils, model, options, virtual_coils, sensitivities is None, steps, stages)
        stages.expect(scan.seconds(rounds))
        _log.info("Reconstructing a first reference from %d frames.", len(first))
        image, motion = scan.small_image(first), None
        for index in range(rounds):
            _log.info("Round %d of %d: fitting the motion, then the image.%s", index + 1, rounds, stages.time_left())
            last = index == rounds - 1
            result, split = scan.fit(image, motion, last)
            if index == 0 and gated and not last and breathing is None:
                better = _exhale_by_motion(result.motion, first, skip)
                if (average := _average_if_still(scan, result, steady)) is not None:
                    _log.info("The object hardly moves: fitting it at once, to an image of all frames.")
                    first, image, last = steady, average, True
                    result, split = scan.fit(image, None, last)
                elif better is not first:
                    _log.info("The breathing signal missed exhale: making the reference again from the fitted motion.")
                    stages.expect(scan.fit_seconds(False))
                    first, image = better, scan.small_image(better)
                    result, split = scan.fit(image, None, last)
            motion, used = result.motion, _usable(result, steady, last)
            trust = _trust(result, used) if gated else np.ones(len(used))
            if last:
                break
            image = scan.small_image(used, trust, motion, image)
            if gated:
                scan.smooth_as_supported(motion, used)
        _log.info("Reconstructing the full image from %d frames.%s", len(used), stages.time_left())
        reference = multiplied(scan.full_image(used, trust, result.motion, image), split.plain_factor)

    record = {"skip": skip, "rounds": index + 1, "first_frames": first.tolist(), "image_frames": len(used)}
    record |= {} if sensitivities is None else {"given_maps": True}
    settings = {"raw": record, "samples": kspace.samples.shape[-1]}
    return with_reference(result, reference, _of_measured_channels(split.plain, coils), settings)


class _RawScan:
    """The fits and images of one scan. Each is a step of the checkpoint and a stage of the progress bar.

    The fits see the virtual coils' corrected samples within the band of the small grid. Their reference is the small
    image interpolated to the full grid, so that the motion belongs to that grid.
    """

    def __init__(
        self,
        blank: Image,
        kspace: KSpace,
        coils: Coils | None,
        model: Model,
        options: dict[str, Any],
        virtual_coils: VirtualCoils,
        estimated_maps: bool,
        steps: Steps,
        stages: Stages,
    ) -> None:
        self._blank, self._kspace, self._coils, self._model, self._options = blank, kspace, coils, model, options
        self._virtual_coils, self._estimated_maps = virtual_coils, estimated_maps
        self._steps, self._stages, self._numbers = steps, stages, itertools.count(1)
        # Rounds that keep their maps keep their compiled programs. A head's first image is too blurred for that.
        self._splits: dict[VirtualCoils, ShadingSplit] = {}
        self.grid = grid = blank.grid
        self._finest = options.get("resolution") or _finest_resolution(grid, model)
        self._small = _small_grid(grid, min(self._finest, _finest_resolution(grid, model)))
        self._centre = corrected_within(coils, kspace, tuple(nyquist(self._small)))
        self._maps = None if coils is None else coils.sensitivities
        self._small_maps = None if self._maps is None else _on(self._maps, grid, self._small)
        ones = Image(np.ones(grid.shape, np.float32), grid.spacing, blank.geometry)
        mask = None if options.get("mask") is None else checked_mask(options["mask"], ones)
        signal: dict[str, Any] = {name: options[name] for name in _SIGNAL_OPTIONS if name in options}
        self._imaging = _IMAGE._replace(**signal)._replace(mask=mask)

    def small_image(
        self,
        frames: Frames,
        trust: Trust | float = 1.0,
        motion: Motion | None = None,
        start: ComplexImage | None = None,
    ) -> ComplexImage:
        """Of those frames, or of as many of them as an image of its size needs."""
        own, grid = self._imaging, self._small
        weights = self._of_all_frames(frames, trust)
        each = self._centre.samples.shape[-1] if self._centre.trajectory.ndim == 3 else 0
        if (share := _SAMPLES_PER_VOXEL * grid.size / max(each * len(frames), 1)) < 1:
            weights[frames] *= held_out(np.arange(len(frames)), max(share, FEWEST_FRAMES / len(frames)))
        own = own._replace(
            mask=None if own.mask is None else np.clip(_on(own.mask[None], self.grid, grid)[0], 0, 1),
            # The same penalty on the gradient in mm.
            smoothness=own.smoothness * (grid.size / self.grid.size) ** (2 / grid.ndim),
            **{"tolerance": ImageOptions().tolerance} if motion is None else {"iterations": 3},
        )

        def solved() -> ComplexImage:
            return solve_image(Scan.of(self._centre, None, self._small_maps, grid, weights), motion, start, own)

        return self._steps.array(f"image-{next(self._numbers)}", solved)

    def full_image(self, frames: Frames, trust: Trust, motion: Motion, start: ComplexImage) -> Image:
        """The last step, which needs all the memory that the others held."""
        del self._centre, self._splits
        own, passes = self._imaging._replace(iterations=6), itertools.count(1)
        with self._stages.stage("Image", self._image_seconds(), _USUAL_PASSES) as advance:

            def each_pass(backproject: Callable[[], ComplexImage]) -> ComplexImage:
                found = self._steps.array(f"full-image-{next(passes)}", backproject)
                advance(1)
                return found

            scan = Scan.of(self._kspace, self._coils, self._maps, self.grid, self._of_all_frames(frames, trust))
            return self._image(solve_image(scan, motion, self._image(start, self._small).array, own, each_pass))

    def fit(
        self, image: ComplexImage, start: Motion | None, last: bool, fine: bool = False
    ) -> tuple[Result, ShadingSplit]:
        affine, reference = is_affine(self._model), self._image(image, self._small)
        # The spectrum of one image gives affine motion far faster than a model with maps does.
        choice = self._virtual_coils if last else "uniform" if affine else 1
        if affine or choice not in self._splits:
            coils = None if self._maps is None else Coils(np.eye(len(self._maps)), self._maps)
            self._splits[choice] = split_shading(reference, coils, choice, self._estimated_maps)
        split = self._splits[choice]
        name, wanted = f"fit-{next(self._numbers)}", self._options if last else _SIGNAL_OPTIONS + _COMPUTING_OPTIONS
        settings = {name: value for name, value in self._options.items() if name in wanted}
        settings |= {"coils": split.coils, "start": start, "checkpoint": self._steps.folder_for(name)}
        settings["resolution"] = self._finest if last else _early_resolution(self.grid, self._model, fine)
        if affine and not last and settings.get("edges", "auto") == "auto":
            # The ghosts of a head that is not yet in focus would pass for tissue that is cut by the field of view.
            settings["edges"] = "closed"
        model = self._model_for(last)
        if lacks_components(model) and not last:
            settings["iterations"] = _EARLY_ITERATIONS

        def fitted() -> Result:
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                return reconstruct(multiplied(reference, split.factor), self._centre, model, correct=False, **settings)

        with self._stages.stage("Motion", self.fit_seconds(last)):
            # Other models' frames are all in their own checkpoint, and a user's class is not in a file.
            whole = type(model) is LowRank and lacks_components(model)
            result = self._steps.file(f"{name}.h5", fitted, Result.save, load) if whole else fitted()
        if not affine:
            # Streaks would open other faces in each round, and each choice is another program to compile.
            self._options = self._options | {"edges": FoundFaces(map(tuple, result.settings["open_faces"]))}
        for message in result.warnings if last else ():
            warnings.warn(message, stacklevel=3)
        return result, split

    def smooth_as_supported(self, motion: Motion, frames: Frames) -> None:
        """A frame of one or two spokes is blind in some directions, which its neighbours in time see."""
        if lacks_components(self._model) and rank_is_free(self._model) and not self._model.smoothness:
            smoothness = supported_smoothness(np.asarray(motion.parameters)[frames, 0])
            self._model = changed(self._model, smoothness=smoothness)

    def seconds(self, rounds: int) -> float:
        """Roughly what all the work takes. Only the ratios count, as the progress bar measures the machine's pace."""
        return (rounds - 1) * self.fit_seconds(False) + self.fit_seconds(True) + self._image_seconds()

    def fit_seconds(self, last: bool) -> float:
        frames, model = len(self._kspace), self._model_for(last)
        return 10 + frames / 100 if lacks_components(model) else 3 + frames * (0.05 if is_affine(model) else 1)

    def _image_seconds(self) -> float:
        coils, groups = 1 if self._maps is None else len(self._maps), min(len(self._kspace), _IMAGE.most_groups)
        return 3e-8 * _USUAL_PASSES * groups * (coils + 4) * self.grid.size

    def _model_for(self, last: bool) -> Model:
        """Frames on their own say little about a field, so the early rounds fit them jointly."""
        model = self._model
        return (
            model if last or is_affine(model) or (is_low_rank(model) and not rank_is_free(model)) else LowRank(rank=2)
        )

    def _of_all_frames(self, frames: Frames, trust: Trust | float) -> Trust:
        weights = np.zeros(len(self._kspace), np.float32)
        weights[frames] = trust
        return weights

    def _image(self, array: ComplexImage, grid: Grid | None = None) -> Image:
        """On the full grid. The voxels of a small `grid` each hold the signal of several."""
        full = array if grid is None else _on(array[None], grid, self.grid)[0] * (grid.size / self.grid.size)
        return Image(full, self._blank.spacing, self._blank.geometry)


def _on(images: AnyArray, grid: Grid, onto: Grid) -> np.ndarray:
    return np.asarray(images) if grid == onto else on_grid(np.asarray(images), grid, onto)


def _small_grid(grid: Grid, resolution: float) -> Grid:
    """Its counts are odd, so that no two Cartesian lines at the edges of its band alias onto each other."""
    shape = np.minimum(2 * np.ceil(_VOXELS_PER_DETAIL * grid.fov / resolution / 2) + 1, grid.shape)
    return grid if (shape == grid.shape).all() else tiling_grid(grid, shape)


def _finest_resolution(grid: Grid, model: Model) -> float:
    """The edge of an image's band is sparsely sampled, and holds the imprint of the very frames that are fitted."""
    return max(2 * min(grid.spacing), finest_resolution(model, grid))


def _early_resolution(grid: Grid, model: Model, fine: bool) -> float:
    """One that is nearly as fine as the last round's takes that, and so shares its compiled programs."""
    finest, coarse = _finest_resolution(grid, model), 0.9 * anatomical_length(grid)
    return finest if fine or coarse < 1.2 * finest else coarse


def _average_if_still(scan: _RawScan, gated: Result, steady: Frames) -> ComplexImage | None:
    """Streaks in an image of few frames pass for slight motion, which rounds would imprint on the image."""
    if (moved := _motion_amplitude(gated, steady)) > _SLIGHT_MOTION * anatomical_length(scan.grid):
        return None
    # True motion shows against all frames and in fine detail too.
    average = scan.small_image(steady)
    return average if _motion_amplitude(scan.fit(average, None, False, fine=True)[0], steady) <= moved / 2 else None


def _of_measured_channels(fitted: Coils | None, calibration: Coils | None) -> Coils | None:
    """`fitted` mixes the virtual coils of `calibration`."""
    if fitted is None or calibration is None:
        return calibration
    return changed(fitted, mixing=fitted.mixing @ calibration.mixing, corrections=calibration.corrections)


def _checked_problem(blank: Image, kspace: KSpace, model: Model, options: dict[str, Any]) -> Problem:
    """A mistake in the options of the last fit should not wait for it. A few frames show it."""
    for name in ("start", "coils"):
        if options.get(name) is not None:
            raise ValueError(f"{name} belongs to a reference, and this scan has none yet: leave it out.")
    own = {k: v for k, v in options.items() if k not in ("start", "coils", "checkpoint", *_COMPUTING_OPTIONS)}
    check_option_names(own, reconstruct_raw)
    ones, few = np.ones(blank.shape, np.float32), kspace[:: max(len(kspace) // _CHECKED_FRAMES, 1)]
    one_coil = KSpace(np.abs(few.samples).max(1), few.trajectory, weights=few.weights)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return Problem(Image(ones, blank.spacing), one_coil, model, **own)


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


def _motion_amplitude(result: Result, frames: Frames) -> float:
    """The standard deviation over time, in mm, of where the fastest hundredth of the tissue is."""
    model, grid, weights = result.motion.model, result.motion.grid, np.asarray(result.motion.parameters)[frames]
    assert is_low_rank(model) and model.components is not None
    probes = bounded_grid(grid, 24)
    magnitude, bases = (
        _on(np.abs(result.reference.array)[None], grid, probes)[0],
        knots_of(spline_of(model), grid).bases(probes),
    )
    fields = np.stack(
        [along_axes(one, bases)[:, magnitude >= magnitude.mean()] for one in np.asarray(model.components)]
    )
    spread = np.sqrt(np.einsum("rip,rs,sip->p", fields, np.atleast_2d(np.cov(weights.T)), fields))
    return float(np.quantile(spread, 0.99))


def _trust(result: Result, frames: Frames) -> Trust:
    """The weight of each of those frames in an image: the inverse of the variance of its samples' error.

        noise + slope distance²

    The error of a fitted field grows with the distance that it moves tissue, by a slope that the residuals show. So
    this is soft gating where the motion is in doubt and noise is low, and an even weight where the model is right.
    """
    record = record_of(result)
    assert record is not None
    evidence = record.frames.rows(frames)
    noise, slope = float(np.median(evidence.noise_floor())), evidence.trend(evidence.cost.sum(1))[1]
    variance = noise + slope * evidence.deformation.distance.astype(float) ** 2 + 1e-30
    return np.maximum(variance.min() / variance, _LEAST_TRUST)


def _usable(result: Result, steady: Frames, last: bool) -> Frames:
    """Frames that could not be fitted would blur the image."""
    used = steady[~np.isin(np.asarray(result.status)[steady], _UNUSABLE)]
    if not len(used):
        raise ValueError(
            "No frame fits the image that was made from the scan: check the trajectory and its units, and that the "
            "frames together cover k-space and the field of view covers the body."
        )
    if last and len(used) < len(steady):
        _log.warning("%d of the frames could not be fitted, and the image leaves those out.", len(steady) - len(used))
    return used
