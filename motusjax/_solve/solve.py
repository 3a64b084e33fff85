"""The whole fit of a problem's frames, coarse to fine, as a pure function."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from .._evidence import Deformation, Evidence
from .._evidence.deformation import deformation
from .._forward import Operator
from .._forward.data_term import Samples
from .._models import Model
from .._models.penalties import Penalty
from .._motion import Motion
from .._motion.motion import flat_parameters
from .._result.result import Result
from .._result.status import FAILED, Status
from .._support.arrays import AnyArray, is_traced, namespace, real_dtype
from .._support.compiling import outermost
from .._support.threads import run_on_threads
from .conclude import as_result
from .devices import map_frames
from .fit import LevelFit
from .level_fitter import LevelFitter
from .objective import Objective, sample_scales, select_samples
from .prepare import Prepared, prepare
from .problem import Problem, plan_of
from .refine import refined
from .start import check_orientation, start_parameters
from .stiffness import strain_energies
from .summary import FrameFits, frame_evidence, frame_status


def solve(problem: Problem, *, start: Motion | None = None, devices: Sequence[jax.Device] | None = None) -> Result:
    """Fit all frames of `problem` at once, under `vmap`. Trouble is reported in `Result.status`, never raised.

    It works under `jit`, `vmap`, `grad` and `jvp`. The motion is differentiated by the implicit function theorem,
    which is exact at a minimum: use a small `tolerance`. The other fields of the result are treated as constants.
    Under those transformations the status says only how the optimiser ended, and there is no `uncertainty`.

    Args:
        problem: What to fit.
        start: Where to begin: a motion of any model, with one frame or as many as the k-space.
        devices: Share the frames out between these devices.
    """
    check_orientation(start, _required(problem).reference)
    first = start_parameters(start, problem.model, problem.reference.grid, len(problem.kspace))
    return as_result(problem, fit_frames(problem, prepare(problem), first, devices and tuple(devices)))  # type: ignore[arg-type]


def objective(problem: Problem, parameters: Any) -> Float[Array, " frames"]:
    """What `solve` minimises at its finest level, in mm², for `(frames, ...)` parameters of the problem's model."""
    plan, grid = plan_of(_required(problem)), problem.reference.grid
    motion = Motion(problem.model, parameters, grid)
    values = flat_parameters(motion).astype(real_dtype())
    if len(values) != len(problem.kspace):
        raise ValueError(f"parameters has {len(values)} frames, but the k-space has {len(problem.kspace)}.")
    samples = select_samples(problem.kspace, plan.levels[-1], grid, plan.ramp)
    return _evaluate(motion.model, prepare(problem).operators[-1], problem.penalties, samples, values)


def fit_frames(
    problem: Problem,
    prepared: Prepared,
    start: Float[AnyArray, " frames *parameters"],
    devices: tuple[jax.Device, ...] | None,
) -> FrameFits:
    plan, grid, model = plan_of(problem), problem.reference.grid, problem.model
    levels = LevelFitter(problem, prepared, len(start), devices, is_traced(problem, start))
    finest, samples, threads = len(plan.levels) - 1, levels.samples, 1 if levels.traced or devices else 2
    # Only a model with a penalty can bend to samples that it does not explain.
    tested = bool(finest and problem.penalties and not levels.traced and outermost())

    def without_motion() -> list[LevelFit]:
        still = start_parameters(None, model, grid, len(start))
        return [levels.fit(index, still, 0) for index in (finest, finest - 1)[: 1 + tested]]

    def coarse_levels() -> list[LevelFit]:
        fits: list[LevelFit] = []
        for index in range(finest):
            fits.append(levels.fit(index, fits[-1].parameters if fits else start, plan.iterations))
        return fits

    def finest_level() -> LevelFit:
        return levels.fit(finest, starts[-1], plan.iterations, differentiable=levels.traced)

    def measure(parameters: AnyArray) -> tuple[AnyArray, Deformation]:
        return deformation(model, parameters, grid, problem.reference.array, problem.mask)

    def meanwhile() -> Float[np.ndarray, "frames 2"] | float:
        if not tested:
            return 0.0
        # To compile them.
        measure(start)
        if plan.adaptive:
            strain_energies(levels.model, levels.own_parameters(start[:1]), grid)
        return levels.unseen_costs(finest - 1, starts[-2], still[1])

    # Side by side, the finest level compiles while the coarse ones do.
    still, fits = run_on_threads(lambda task: task(), [without_motion, coarse_levels], threads)
    starts = [start, *(level.parameters for level in fits)]
    fit, unseen = run_on_threads(lambda task: task(), [finest_level, meanwhile], threads if tested else 1)
    fits.append(fit)

    xp = namespace(fit)
    status = frame_status(problem, fits, samples[-1])
    failed = (status == Status.NO_SIGNAL) | (status == Status.NOT_FINITE)

    def parameters_of(fit: LevelFit) -> AnyArray:
        return xp.where(failed.reshape(-1, *[1] * (start.ndim - 1)), start, fit.parameters)

    def evidence_of(fit: LevelFit) -> Evidence:
        residual, gain = samples[-1].residual(fit.predicted)
        found = frame_evidence(problem, samples[-1], residual, np.where(failed, 0, gain), deformed)
        found.unseen[:] = unseen
        return found

    iterations = sum(level.iterations for level in fits)
    least, deformed = measure(parameters_of(fit))
    evidence, stiffness = None if is_traced(fits, samples, least) else evidence_of(fit), None
    if plan.adaptive and evidence is not None:
        sound = ~np.isin(status, FAILED) & evidence.fitted
        fit, evidence, stiffness = refined(
            problem, levels, fit, evidence, sound, evidence_of, lambda new: measure(new.parameters)[0]
        )
        if fit.iterations.any():
            iterations, status = iterations + fit.iterations, frame_status(problem, [*fits[:-1], fit], samples[-1])
            least, final = measure(parameters_of(fit))
            # The strains stay those under the default penalties, so that no other weights hide a wrong reference.
            evidence.deformation.distance[:] = np.nan_to_num(final.distance)
    residuals = [xp.where(failed, 1, found.residual) for found in (still[0], fit)]
    gain = xp.where(failed, 0, fit.gain) * (sample_scales(problem.kspace) / prepared.scale)
    gain = jax.lax.stop_gradient(gain) if levels.traced else gain
    return FrameFits(parameters_of(fit), status, iterations, *residuals, gain, least, evidence, stiffness)  # type: ignore[call-arg, arg-type]


@eqx.filter_jit
def _evaluate(
    model: Model, operator: Operator, penalties: tuple[Penalty, ...], samples: Samples, parameters: AnyArray
) -> Float[Array, " frames"]:
    def one(shared: tuple, frame: tuple) -> Array:
        return Objective(*shared, frame[0])(frame[1])[0]  # type: ignore[call-arg]

    return map_frames(one, (model, operator, penalties), (samples, parameters), None)


def _required(problem: Problem) -> Problem:
    if not isinstance(problem, Problem):
        raise TypeError(
            f"Expected a motusjax.Problem, not {type(problem).__name__}: use Problem(reference, kspace, model)."
        )
    return problem
