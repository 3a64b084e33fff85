"""From the fitted frames to a result."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Complex, Float, Int

from .._calibration.corrections import Coils, fitted_maps, fitted_reference
from .._core.arrays import AnyArray, changed, is_traced, namespace, real_dtype
from .._core.grid import Grid, anatomical_length
from .._core.image import Image
from .._models.low_rank import is_low_rank
from .._models.model import hook
from .._models.penalties import total_weight
from .._motion.motion import Motion, training_record
from .._operator.data_term import Samples, sample_scales
from .._posterior.evidence import Deformation, Evidence, Example, Record, example_of, residual_evidence
from .._posterior.verdicts import FAILED, POOR_FIT, Status, judged
from .objective import LevelFit, runs_on_host
from .plan import HOST_LBFGS, Level
from .problem import Problem, given_options, is_free_slice, parameter_count, plan_of, replanned, signal_scale
from .result import Result

# What a result says about a fit: how each frame ended, and the settings that were in force.


class FrameFits(NamedTuple):
    """The part of a `Result` that has a frame axis."""

    parameters: Float[AnyArray, " frames *parameters"]
    status: Int[AnyArray, " frames"]
    iterations: Int[AnyArray, " frames"]
    residual_before: Float[AnyArray, " frames"]
    residual_after: Float[AnyArray, " frames"]
    gain: Complex[AnyArray, " frames"]
    min_jacobian: Float[AnyArray, " frames"]
    evidence: Evidence | None
    stiffness: Float[np.ndarray, "#frames 2 *nodes"] | None = None


def shows_anatomy(level: Level, grid: Grid) -> bool:
    """Fine detail is often noise, so a residual is judged at the last level that is as coarse as this."""
    return level.resolution >= 0.8 * anatomical_length(grid)


def frame_status(problem: Problem, fits: list[LevelFit], samples: Samples) -> Int[AnyArray, " frames"]:
    xp, fit = namespace(fits, samples), fits[-1]
    judged = fits[max(sum(shows_anatomy(level, problem.reference.grid) for level in plan_of(problem).levels) - 1, 0)]
    measurements = 2 * samples.values.shape[1] * (samples.root_weights > 0).sum(1)
    endings = {
        Status.NO_SIGNAL: measurements < (4 if problem.penalties else parameter_count(problem) + 2),
        Status.NOT_FINITE: ~xp.isfinite(fit.residual),
        Status.STALLED: fit.stalled,
        Status.POOR_FIT: judged.residual > POOR_FIT,
        Status.AT_BOUND: fit.at_bound,
        Status.ITERATION_LIMIT: ~fit.converged,
    }
    return xp.select(list(endings.values()), [int(ending) for ending in endings], 0).astype(np.int32)


def frame_evidence(
    problem: Problem,
    samples: Samples,
    residual: Complex[np.ndarray, "frames n"],
    gain: Complex[np.ndarray, " frames"],
    deformation: Deformation,
) -> Evidence:
    """From the weighted residual at the finest level."""
    found, noise = residual_evidence(samples, residual, gain, problem.reference.grid), problem.kspace.noise
    deviation = np.sqrt(np.mean(np.abs(noise.astype(complex)) ** 2)) if noise is not None and noise.size else 0.0
    # Combined coils do not have the noise of the measured ones.
    deviation *= samples.emphasis is None
    found.noise[:] = found.noise * np.minimum(deviation / sample_scales(problem.kspace).astype(float), 1e6) ** 2
    return found._replace(deformation=Deformation(*np.nan_to_num(np.array(deformation, np.float32))))


def as_run(problem: Problem, devices: tuple[jax.Device, ...] | None, batch: int, traced: bool = False) -> Problem:
    """`problem` with the optimiser that runs for `batch` frames at once on `devices`, or on the default one."""
    optimiser = plan_of(problem).optimiser
    by_jaxopt = optimiser == HOST_LBFGS and (traced or not runs_on_host(optimiser, devices, batch))
    return replanned(problem, optimiser="lbfgs") if by_jaxopt else problem


def settings_of(problem: Problem) -> dict[str, Any]:
    """Of a problem `as_run`."""
    plan, finest = plan_of(problem), plan_of(problem).levels[-1]
    backend = "spectrum"
    if finest.voxels is not None:
        backend = finest.transform.runs_on(jax.default_backend(), finest.voxels.size * finest.count)
        if finest.transform.gridded and (finest.transform.lattice or finest.image):
            backend = "gridding"
    return {
        "model": type(problem.model).__name__,
        "penalties": [
            [type(p).__name__, None if is_traced(p) else float(f"{p.weight:.6g}")] for p in problem.penalties
        ],
        "conserve": plan.conserve,
        "open_faces": [list(pair) for pair in plan.faces],
        "ramp": plan.ramp,
        "masked": problem.mask is not None,
        "coils": problem.kspace.coils,
        "samples": problem.kspace.samples.shape[-1],
        "resolutions": [round(level.resolution, 3) for level in plan.levels],
        "optimiser": plan.optimiser,
        "iterations": plan.iterations,
        "tolerance": plan.tolerance,
        "accuracy": plan.accuracy,
        "backend": backend,
        "shortcuts": plan.shortcuts(),
        "platform": jax.default_backend(),
        "precision": real_dtype().name,
    }


# From the fitted frames to a result: their verdicts, and what is kept to judge and show them later.


_ROLES = ("bending", "sliding", "volume", "variation")
_MOST_TRAINING = 256


def as_result(problem: Problem, fits: FrameFits, reference: Image | None = None, coils: Coils | None = None) -> Result:
    """`reference` is the user's, if the problem holds a stand-in for it."""
    reference = problem.reference if reference is None else reference
    motion = Motion(
        problem.model,
        fits.parameters,
        reference.grid,
        mask=problem.mask,
        geometry=reference.geometry,
        times=problem.kspace.times,
    )
    record = None
    examples: tuple[Example, ...] = ()
    if fits.evidence is not None:
        weights = np.array([total_weight(problem.penalties, role) for role in _ROLES], np.float32)
        record = Record(fits.evidence, weights, np.array(problem.kspace.coils, np.float32), fits.stiffness)
        status, before = np.asarray(fits.status), np.asarray(fits.residual_before)
        fits = fits._replace(
            status=judged(status, before, fits.evidence, problem.model, reference.grid, is_free_slice(problem))
        )
        motion, examples = changed(motion, _training=_training(record, fits)), _examples(problem, fits)
    settings = settings_of(problem) | ({"prior": _chosen(problem, fits)} if fits.stiffness is not None else {})
    settings |= {"options": options} if (options := given_options(problem)) else {}
    settings |= {"unsaved_maps": True} if coils is None and problem.sensitivities is not None else {}
    return Result(motion, *fits[1:7], reference, settings, coils, record, examples)  # type: ignore[call-arg]


def with_reference(result: Result, reference: Image, coils: Coils | None, settings: dict[str, Any]) -> Result:
    """`result` for an image and coils that give the same signal, and with further `settings`."""
    old, new = (
        signal_scale((image if own is None else fitted_reference(own, image)).array, fitted_maps(own))
        for image, own in ((result.reference, result.coils), (reference, coils))
    )
    if (training := training_record(result.motion)) is not None:
        weight = training.frames.weight * float(new / old) ** 2
        training = training._replace(frames=training.frames._replace(weight=weight))
    motion, settings = changed(result.motion, _training=training), result.settings | settings
    return dataclasses.replace(result, motion=motion, reference=reference, coils=coils, _settings=settings)


def _chosen(problem: Problem, fits: FrameFits) -> dict[str, float]:
    """The prior in a few numbers. The factors are geometric means over the image and the frames."""
    model = problem.model
    found = {"knot_spacing": float(np.max(hook(model, "feature_size")(problem.reference.grid)))}
    if is_low_rank(model):
        found["rank"] = int(np.any(fits.parameters, 0).sum())
    assert fits.stiffness is not None
    for name, factors in zip(("stiffness", "incompressibility"), fits.stiffness.swapaxes(0, 1), strict=True):
        found |= {name: float(np.exp(np.log(factors).mean())), f"least_{name}": float(factors.min())}
    return {name: value if isinstance(value, int) else float(f"{value:.3g}") for name, value in found.items()}


def _training(record: Record, fits: FrameFits) -> Record | None:
    """The sound frames, or an even selection of them that keeps those which the fit did not see."""
    sound = np.flatnonzero(~np.isin(fits.status, (*FAILED, Status.OUTLIER)) & record.frames.fitted)
    if len(sound) > _MOST_TRAINING:
        unseen = record.frames.unseen[sound, 0] > 0
        parts = [part for part in (sound[unseen], sound[~unseen]) if len(part)]
        sound = np.concatenate([part[:: -(-2 * len(part) // _MOST_TRAINING)] for part in parts])
    return record.rows(sound) if len(sound) else None


def _examples(problem: Problem, fits: FrameFits) -> tuple[Example, ...]:
    """Of the frame that moves most, and of the one that fits worst."""
    assert fits.evidence is not None
    fitted = fits.evidence.fitted
    if not fitted.any():
        return ()
    troubled = np.asarray(fits.status) != Status.CONVERGED
    ranks = (fits.evidence.deformation.distance, np.asarray(fits.residual_after) + troubled)
    frames = dict.fromkeys(int(np.where(fitted, rank, -1).argmax()) for rank in ranks)
    band, grid = plan_of(problem).levels[-1].band, problem.reference.grid
    return tuple(example_of(problem.kspace, _companions(problem, fits, frame), band, grid) for frame in frames)


def _companions(problem: Problem, fits: FrameFits, frame: int) -> Int[np.ndarray, " n"]:
    """`frame`, then the low-rank frames with the nearest weights: its own few readouts would make no image."""
    if not is_low_rank(problem.model) or problem.kspace.trajectory.ndim == 2:
        return np.array([frame])
    weights, status = np.asarray(fits.parameters), np.asarray(fits.status)
    nearest = np.argsort(np.linalg.norm(weights - weights[frame], axis=1))
    return np.r_[frame, nearest[(nearest != frame) & (status[nearest] == status[frame])][: len(weights) // 5]]
