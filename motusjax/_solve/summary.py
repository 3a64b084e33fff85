"""What a result says about a fit: how each frame ended, and the settings that were in force."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from .._corrections import Coils
from .._forward.data_term import Samples
from .._inputs.grid import Grid, anatomical_length
from .._models import Model
from .._motion import Motion
from .._result.result import Result
from .._result.status import Status
from .._support.arrays import AnyArray, is_traced, namespace, real_dtype
from .._support.compiling import quick_jit
from .fit import HOST_LBFGS, LevelFit
from .problem import Problem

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


def frame_status(problem: Problem, fits: list[LevelFit], samples: Samples) -> Int[AnyArray, " frames"]:
    xp, fit = namespace(fits, samples), fits[-1]
    # Fine detail is often noise, so the fit is judged at the last level that resolves whole organs.
    organ = 0.8 * anatomical_length(problem.reference.grid)
    judged = fits[max(sum(level.resolution >= organ for level in problem._plan.levels) - 1, 0)]
    measurements = 2 * problem.kspace.coils * (samples.root_weights > 0).sum(1)
    endings = {
        Status.NO_SIGNAL: measurements < (4 if problem.penalties else problem._size + 2),
        Status.NOT_FINITE: ~xp.isfinite(fit.residual),
        Status.POOR_FIT: judged.residual > POOR_FIT,
        Status.AT_BOUND: fit.at_bound,
        Status.ITERATION_LIMIT: ~fit.converged,
    }
    return xp.select(list(endings.values()), [int(ending) for ending in endings], 0).astype(np.int32)


def min_jacobian(
    model: Model, parameters: Float[AnyArray, " frames *parameters"], grid: Grid
) -> Float[AnyArray, " frames"]:
    found = _min_jacobian(model, parameters, grid)
    return found if is_traced(found) else np.asarray(found)


@quick_jit
def _min_jacobian(
    model: Model, parameters: Float[AnyArray, " frames *parameters"], grid: Grid
) -> Float[Array, " frames"]:
    at = model._probe_grid(grid, 4)
    return jax.lax.map(lambda p: model._field(p, grid, at).determinant.min(), jax.lax.stop_gradient(parameters))


def as_result(problem: Problem, fits: FrameFits, coils: Coils | None = None) -> Result:
    motion = Motion(problem.model, fits.parameters, problem.reference.grid)
    return Result(motion, *fits[1:], problem.reference, settings_of(problem), coils)


def settings_of(problem: Problem) -> dict[str, Any]:
    plan, finest = problem._plan, problem._plan.levels[-1]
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
