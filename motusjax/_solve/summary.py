"""What a result says about a fit: how each frame ended, and the settings that were in force."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Complex, Float, Int

from .._evidence import Deformation, Evidence
from .._evidence.residual import residual_evidence
from .._forward.data_term import Samples
from .._inputs.grid import Grid, anatomical_length
from .._result.status import Status
from .._support.arrays import AnyArray, is_traced, namespace, real_dtype
from .fit import HOST_LBFGS, LevelFit
from .levels import Level
from .objective import sample_scales
from .problem import Problem, parameter_count, plan_of

# Above this relative residual the model explains less than half of the weighted samples' power.
POOR_FIT = 0.5**0.5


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
    measurements = 2 * problem.kspace.coils * (samples.root_weights > 0).sum(1)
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
    found.noise[:] = found.noise * np.minimum(deviation / sample_scales(problem.kspace).astype(float), 1e6) ** 2
    return found._replace(deformation=Deformation(*np.nan_to_num(np.array(deformation, np.float32))))


def settings_of(problem: Problem) -> dict[str, Any]:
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
        "optimiser": "lbfgs" if plan.optimiser == HOST_LBFGS else plan.optimiser,
        "iterations": plan.iterations,
        "tolerance": plan.tolerance,
        "accuracy": plan.accuracy,
        "backend": backend,
        "platform": jax.default_backend(),
        "precision": real_dtype().name,
    }
