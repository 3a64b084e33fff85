"""The whole fit of a problem's frames, coarse to fine, as a pure function."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from .._core.arrays import AnyArray, is_traced, namespace, real_dtype, squared_modulus
from .._core.devices import map_frames, outermost
from .._core.pooling import held_out, mirrored_cells
from .._core.resources import run_on_threads
from .._core.stopping import Budget
from .._models.bspline import is_spline
from .._models.model import Model, converted, hook, is_free_form
from .._models.penalties import Penalty
from .._motion.motion import Motion, flat_parameters
from .._operator.data_term import Samples, sample_scales
from .._operator.operator import Operator
from .._posterior.deformation import deformation
from .._posterior.evidence import Deformation, Evidence, too_sparse_for
from .._posterior.stiffness import first_stiffness, strain_energies
from .._posterior.verdicts import FAILED, Status
from .conclude import FrameFits, as_result, frame_evidence, frame_status
from .objective import LevelFit, Objective, fit_level, fit_level_on_host, runs_on_host, select_samples
from .prior import coarse_guide, stiffness_chooser
from .problem import Prepared, Problem, plan_of, prepare
from .result import Result
from .start import check_orientation, start_parameters

# The whole fit of a problem's frames, coarse to fine, as a pure function.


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


# Fitting a problem's frames at one of its levels, with that level's model, penalties and samples.


# A coarse level only finds the start of the next, so it stops at this many times the tolerance.
_GUIDING_SLACK = 3


class LevelFitter:
    def __init__(
        self, problem: Problem, prepared: Prepared, frames: int, devices: tuple[jax.Device, ...] | None, traced: bool
    ) -> None:
        self._problem, self._operators, self._devices, self.traced = problem, prepared.operators, devices, traced
        plan, grid = plan_of(problem), problem.reference.grid
        self._on_host = not traced and runs_on_host(plan.optimiser, devices, frames) and outermost()
        self.samples = [select_samples(problem.kspace, level, grid, plan.ramp) for level in plan.levels]
        self.model = plan.fitted_model or problem.model
        # Factors from the start, so that a refit runs the same compiled program.
        self._first_stiffness = first_stiffness(grid, frames) if plan.adaptive else None

    def fit(
        self,
        index: int,
        start: AnyArray,
        iterations: int,
        samples: Samples | None = None,
        differentiable: bool = False,
        stiffness: Float[np.ndarray, "frames 2 *nodes"] | None = None,
    ) -> LevelFit:
        plan, grid, model = plan_of(self._problem), self._problem.reference.grid, self._problem.model
        coarse, resolution = index < len(plan.levels) - 1, plan.levels[index].resolution
        tolerance = plan.tolerance * (_GUIDING_SLACK if coarse else 1)
        budget = Budget(np.asarray(iterations, np.int32), np.asarray(tolerance, real_dtype()))
        guided = coarse and (is_spline(model) or is_free_form(model, grid))
        penalties = self._problem.penalties + ((coarse_guide(self._problem, resolution),) if guided else ())
        own = hook(self.model, "coarse_model")(grid, resolution) if coarse else self.model
        first = start if own is model else converted(own, start, model, grid)
        frames = (samples or self.samples[index], self._first_stiffness if stiffness is None else stiffness, first)
        arguments = (own, self._operators[index], penalties, *frames, budget)
        if self._on_host:
            fit = fit_level_on_host(*arguments)
        else:
            fit = fit_level(*arguments, plan.optimiser, self._devices, differentiable)
        fit = fit if is_traced(fit) else jax.device_get(fit)
        if own is model:
            return fit
        # Only a coarse level's change is handed on, which keeps detail of the start that its model cannot hold.
        kept, fitted = (start, fit.parameters - first) if coarse else (0, fit.parameters)
        return fit._replace(parameters=kept + converted(model, fitted, own, grid))  # type: ignore[arg-type]

    def own_parameters(self, parameters: AnyArray) -> AnyArray:
        """The problem's parameters as those of the model that is fitted."""
        model, grid = self._problem.model, self._problem.reference.grid
        return parameters if self.model is model else converted(self.model, parameters, model, grid)

    def unseen_costs(self, index: int, start: AnyArray, still: LevelFit) -> Float[np.ndarray, "frames 2"]:
        """Of held-out samples: with no motion, and after fitting the level again without them."""
        whole = self.samples[index]
        unseen = held_out(mirrored_cells(np.asarray(whole.trajectory), self._problem.reference.grid))
        seen = whole._replace(root_weights=whole.root_weights * ~unseen)
        blind = self.fit(index, start, plan_of(self._problem).iterations, seen)
        residuals = [whole.residual(fit.predicted)[0].reshape(whole.values.shape) for fit in (still, blind)]
        return np.nan_to_num((squared_modulus(np.stack(residuals, 1)).sum(2) * unseen[:, None]).sum(2))


# Fitting frames again with the regularisation that their first fit asks for.


_MOST_REFITS = 3


def refined(
    problem: Problem,
    levels: LevelFitter,
    fit: LevelFit,
    evidence: Evidence,
    sound: Bool[np.ndarray, " frames"],
    evidence_of: Callable[[LevelFit], Evidence],
    least_jacobian: Callable[[LevelFit], Float[AnyArray, " frames"]],
) -> tuple[LevelFit, Evidence, Float[np.ndarray, "frames 2 *nodes"]]:
    """The final fit, with its added iterations alone, its evidence and its stiffness.

    Each frame decides for itself, and keeps its last fit if the new one stalls or folds.
    """
    plan, stiffness = plan_of(problem), first_stiffness(problem.reference.grid, len(sound))
    choosers = {n: stiffness_chooser(problem, levels.model, evidence.rows([n])) for n in np.flatnonzero(sound)}
    # The evidence leaves out aliasing, so it misleads where that dominates.
    choosers = {
        n: choose
        for n, choose in choosers.items()
        if not too_sparse_for(choose.degrees_of_freedom(stiffness[n]), evidence.cells[n])
    }
    fit, finest = fit._replace(iterations=0 * fit.iterations), len(plan.levels) - 1
    for done in range(_MOST_REFITS):
        wanted, own = stiffness.copy(), levels.own_parameters(fit.parameters)
        for n, choose in list(choosers.items()):
            frame = evidence.rows(n)
            choice = choose(own[n : n + 1], np.ones(1), stiffness[n], float(frame.scatter), 2 * float(frame.averages))
            if choice.change > plan.worth_refitting(done):
                wanted[n] = choice.stiffness
            else:
                del choosers[n]
        if not choosers:
            break
        # A level back, a softer field can leave the local minimum that the stiff one lay in.
        new = fit
        for index in range(max(finest - 1, 0), finest + 1):
            step = levels.fit(index, new.parameters, plan.iterations, stiffness=wanted)
            new = step._replace(iterations=new.iterations + step.iterations)
        taken = np.isin(np.arange(len(sound)), list(choosers)) & np.isfinite(new.residual) & ~new.stalled
        taken &= np.asarray(least_jacobian(new)) > 0
        choosers = {n: choose for n, choose in choosers.items() if taken[n]}
        fit, evidence, stiffness = jax.tree.map(
            lambda a, b, taken=taken: np.where(taken, a.T, b.T).T,
            (new, evidence_of(new), wanted),
            (fit, evidence, stiffness),
        )
    return fit, evidence, stiffness
