"""The whole fit of a problem's frames, coarse to fine, as a pure function."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from .._core.arrays import AnyArray, changed, is_traced, namespace, on_host, real_dtype, squared_modulus
from .._core.devices import map_frames, outermost
from .._core.pooling import held_out, mirrored_cells
from .._core.resources import run_on_threads
from .._core.stopping import Budget
from .._models.bspline import is_spline
from .._models.model import Model, converted, hook, is_free_form
from .._models.penalties import Penalty
from .._motion.motion import Motion, flat_parameters
from .._operator.combination import CENTRAL_STEPS, Combined
from .._operator.data_term import sample_scales
from .._operator.operator import Operator
from .._posterior.deformation import deformation
from .._posterior.evidence import Deformation
from .._posterior.stiffness import strain_energies
from .._posterior.verdicts import Status
from .conclude import FrameFits, as_result, as_run, frame_evidence, frame_status
from .level_data import LevelData, Target
from .objective import LevelFit, Objective, fit_level, fit_level_on_host, runs_on_host
from .problem import Prepared, Problem, coarse_guide, frame_stiffness, guess_of, plan_of, prepare
from .result import Result
from .start import check_orientation, start_parameters

# A coarse level only finds the start of the next, so it stops at this many times the tolerance.
_GUIDING_SLACK = 3


def solve(problem: Problem, *, start: Motion | None = None, devices: Sequence[jax.Device] | None = None) -> Result:
    """Fit all frames of `problem` at once, under `vmap`. Trouble is reported in `Result.status`, never raised.

    It works under `jit`, `vmap`, `grad` and `jvp`. The motion is differentiated by the implicit function theorem,
    which is exact at a minimum: use a small `tolerance`. The other fields of the result are treated as constants.
    Under those transformations the status says only how the optimiser ended, and there is no `uncertainty`.

    Args:
        problem: What to fit.
        start: Where to begin: a motion of any model, with one frame or as many as the k-space. By default at rest; the
            problem of a result also tries that result's motion.
        devices: Share the frames out between these devices.
    """
    check_orientation(start, _required(problem).reference)
    if plan_of(problem).component_prior:
        problem = changed(problem, penalties=(), stiffness=None)
    first = start_parameters(start, problem.model, problem.reference.grid, len(problem.kspace))
    sharing = tuple(devices) if devices else None
    problem = as_run(problem, sharing, len(first), is_traced(problem, first) or not outermost())
    solver = FrameSolver(problem, prepare(problem), first, sharing)
    return as_result(problem, solver.solve(guess_of(problem) if start is None else None))


def objective(problem: Problem, parameters: Any) -> Float[Array, " frames"]:
    """What `solve` minimises at its finest level, in mm², for `(frames, ...)` parameters of the problem's model.

    `parameters` may also be a `Motion`, whose own model is then used. Its gradient in a low-rank motion holds that
    in the components and that in the weights. The penalties of a low-rank result's problem are the prior of its
    components: they count here, but `solve` fits the weights without them, as the series did. Where the
    coils are combined into one, they are combined around these parameters.
    """
    grid = _required(problem).reference.grid
    motion = parameters if isinstance(parameters, Motion) else Motion(problem.model, parameters, grid)
    if motion.grid != grid or type(motion.model) is not type(problem.model) or motion.shift is not None:
        raise ValueError("The motion has another kind of model or another grid than the problem, or a tracker's shift.")
    if len(motion) != len(problem.kspace):
        raise ValueError(f"parameters has {len(motion)} frames, but the k-space has {len(problem.kspace)}.")
    prepared, values = prepare(problem), flat_parameters(motion).astype(real_dtype())
    data = LevelData(problem, prepared, -1, None)
    operator, samples, _ = data.target(data.combined(motion.model, values))
    return _evaluate(motion.model, operator, problem.penalties, (samples, frame_stiffness(problem), values))


@eqx.filter_jit
def _evaluate(
    model: Model, operator: Operator, penalties: tuple[Penalty, ...], frames: tuple
) -> Float[Array, " frames"]:
    """`frames` holds their samples, stiffness and parameters."""

    def one(shared: tuple, frame: tuple) -> Array:
        return Objective(*shared, *frame[:2])(frame[2])[0]  # type: ignore[call-arg]

    return map_frames(one, (model, operator, penalties), frames, None)


def _required(problem: Problem) -> Problem:
    if not isinstance(problem, Problem):
        raise TypeError(
            f"Expected a motusjax.Problem, not {type(problem).__name__}: use Problem(reference, kspace, model)."
        )
    return problem


class FrameSolver:
    """Minimises each frame's `Objective` level by level, each level from where the coarser one ended."""

    def __init__(
        self,
        problem: Problem,
        prepared: Prepared,
        start: Float[AnyArray, " frames *parameters"],
        devices: tuple[jax.Device, ...] | None,
    ) -> None:
        self.problem, self._prepared, self._start, self._devices = problem, prepared, start, devices
        self._plan, self._grid, self._traced = plan_of(problem), problem.reference.grid, is_traced(problem, start)
        self._eager, self._finest = not self._traced and outermost(), len(self._plan.levels) - 1
        self._data = [LevelData(problem, prepared, index, devices) for index in range(self._finest + 1)]
        self.model = self._plan.fitted_model or problem.model

    def solve(self, guess: Float[AnyArray, " frames *parameters"] | None = None) -> FrameFits:
        """Each frame starts its finest level from `guess` if that has a lower objective than the coarse levels find."""
        problem, finest, stiffness = self.problem, self._finest, frame_stiffness(self.problem)
        threads = 1 if self._traced or self._devices else 2
        # Only a model with a penalty can bend to samples that it does not explain.
        validated = bool(finest and problem.penalties and self._eager)

        def without_motion() -> list[LevelFit]:
            still = start_parameters(None, problem.model, self._grid, len(self._start))
            indices = (finest, finest - 1)[: 1 + validated]
            return [self._minimise(index, still, stiffness, self._data[index].stand_in(), 0) for index in indices]

        def coarse_levels() -> list[tuple[LevelFit, Target]]:
            fits: list[tuple[LevelFit, Target]] = []
            shared = self._for_coarse_levels(self._start) if finest else None
            for index in range(finest):
                target, start = self._data[index].target(shared), fits[-1][0].parameters if fits else self._start
                fits.append((self._minimise(index, start, stiffness, target), target))
            return fits

        def finest_level() -> tuple[LevelFit, Target]:
            first = starts[-1] if guess is None else self._better(starts[-1], guess)
            return self._fit_finest(first, stiffness)

        def cross_validation() -> Float[np.ndarray, "frames 2"] | float:
            if not validated:
                return 0.0
            # Only to compile them, while the finest level runs.
            self._deformation(self._start)
            if self._plan.adaptive:
                strain_energies(self.model, self.own_parameters(self._start[:1]), self._grid)
            return self._held_out_costs(finest - 1, coarse[-1][1], starts[-2], still[1], stiffness)

        # Side by side, the finest level compiles while the coarse ones do.
        still, coarse = run_on_threads(lambda task: task(), [without_motion, coarse_levels], threads)
        self._coarse, self._still = [fit for fit, _ in coarse], still[0]
        starts = [self._start, *(level.parameters for level in self._coarse)]
        tasks = [finest_level, cross_validation]
        (fit, target), self._held_out = run_on_threads(lambda task: task(), tasks, threads if validated else 1)
        return self._summary(fit, target, sum(level.iterations for level in self._coarse), stiffness)

    def solve_again(self, previous: FrameFits, stiffness: Float[np.ndarray, "frames 2 *nodes"]) -> FrameFits:
        """With another stiffness, from a level back: there a softer field can leave the stiff one's local minimum."""
        parameters, iterations = previous.parameters, previous.iterations
        if self._finest:
            target = self._data[-2].target(self._for_coarse_levels(parameters))
            coarse = self._minimise(self._finest - 1, parameters, stiffness, target)
            parameters, iterations = coarse.parameters, iterations + coarse.iterations
        new = self._summary(*self._fit_finest(parameters, stiffness), iterations, stiffness)
        assert previous.evidence is not None and new.evidence is not None
        # The strains stay those under the default penalties, so that no other weights hide a wrong reference.
        strains = previous.evidence.deformation._replace(distance=new.evidence.deformation.distance)
        return new._replace(evidence=new.evidence._replace(deformation=strains))

    def own_parameters(self, parameters: AnyArray) -> AnyArray:
        """The problem's parameters as those of the model that is fitted."""
        model = self.problem.model
        return parameters if self.model is model else converted(self.model, parameters, model, self._grid)

    def _for_coarse_levels(self, parameters: AnyArray) -> Combined | None:
        """The finest level's coils combined around that motion, of which each coarse level takes the centre."""
        return self._data[-1].combined(self.problem.model, parameters, CENTRAL_STEPS)

    def _fit_finest(
        self, start: AnyArray, stiffness: Float[AnyArray, "frames 2 *nodes"] | None
    ) -> tuple[LevelFit, Target]:
        data, iterations = self._data[-1], 0
        # Where their samples say little, combined coils keep about a tenth of the way back to `start`. A second pass
        # takes that out of the motion and of its derivative. After coarse levels the default fit gains nothing.
        twice = data.is_combined and not (self._finest and self._plan.adaptive)
        start = jax.lax.stop_gradient(start) if self._traced else start
        for _ in range(1 + twice):
            target = data.target(data.combined(self.problem.model, start))
            fit = self._minimise(self._finest, start, stiffness, target)
            start, iterations = fit.parameters, iterations + fit.iterations
        return fit._replace(iterations=iterations), target

    def _minimise(
        self,
        index: int,
        start: AnyArray,
        stiffness: Float[AnyArray, "frames 2 *nodes"] | None,
        target: Target,
        iterations: int | None = None,
    ) -> LevelFit:
        plan, grid, model = self._plan, self._grid, self.problem.model
        coarse, resolution = index < self._finest, plan.levels[index].resolution
        tolerance, most = (
            plan.tolerance * (_GUIDING_SLACK if coarse else 1),
            plan.iterations if iterations is None else iterations,
        )
        budget = Budget(np.asarray(most, np.int32), np.asarray(tolerance, real_dtype()))
        guided = coarse and (is_spline(model) or is_free_form(model, grid))
        penalties = self.problem.penalties + ((coarse_guide(self.problem, resolution),) if guided else ())
        own = hook(self.model, "coarse_model")(grid, resolution) if coarse else self.model
        first = start if own is model else converted(own, start, model, grid)
        arguments = (own, target.operator, penalties, target.samples, stiffness, first, budget)
        if self._eager and runs_on_host(plan.optimiser, self._devices, len(start)):
            fit = fit_level_on_host(*arguments)
        else:
            differentiable = self._traced and not coarse and iterations is None
            fit = fit_level(*arguments, plan.optimiser, self._devices, differentiable)
        fit = on_host(fit)
        if own is model:
            return fit
        # Only a coarse level's change is handed on, which keeps detail of the start that its model cannot hold.
        kept, fitted = (start, fit.parameters - first) if coarse else (0, fit.parameters)
        return fit._replace(parameters=kept + converted(model, fitted, own, grid))  # type: ignore[arg-type]

    def _better(self, first: AnyArray, second: AnyArray) -> AnyArray:
        """For each frame, the parameters with the lower objective."""
        problem, data = self.problem, self._data[-1]
        operator, samples, _ = data.target(data.combined(problem.model, second))
        shared = (samples, frame_stiffness(problem))
        costs = [_evaluate(problem.model, operator, problem.penalties, (*shared, one)) for one in (first, second)]
        xp = namespace(costs, first, second)
        return xp.where(xp.asarray(costs[1] <= costs[0]), second.T, first.T).T

    def _held_out_costs(
        self,
        index: int,
        target: Target,
        start: AnyArray,
        still: LevelFit,
        stiffness: Float[AnyArray, "frames 2 *nodes"] | None,
    ) -> Float[np.ndarray, "frames 2"]:
        """Of held-out samples: with no motion, and after fitting the level again without them."""
        whole = target.samples
        unseen = held_out(mirrored_cells(np.asarray(whole.trajectory), self._grid))
        seen = target._replace(samples=whole._replace(root_weights=whole.root_weights * ~unseen))
        blind = self._minimise(index, start, stiffness, seen)
        residuals = [whole.residual(fit.predicted)[0].reshape(whole.values.shape) for fit in (still, blind)]
        return np.nan_to_num((squared_modulus(np.stack(residuals, 1)).sum(2) * unseen[:, None]).sum(2))

    def _deformation(self, parameters: AnyArray) -> tuple[AnyArray, Deformation]:
        problem = self.problem
        return deformation(problem.model, parameters, self._grid, problem.reference.array, problem.mask)

    def _summary(self, fit: LevelFit, target: Target, earlier_iterations: Any, stiffness: Any) -> FrameFits:
        """A frame that could not be fitted is left at its start. Traced frames leave no evidence."""
        problem, samples, xp = self.problem, target.samples, namespace(fit)
        status = frame_status(problem, [*self._coarse, fit], samples)
        failed = (status == Status.NO_SIGNAL) | (status == Status.NOT_FINITE)
        parameters = xp.where(failed, self._start.T, fit.parameters.T).T
        (least, deformed), evidence = self._deformation(parameters), None
        if not is_traced(fit, samples, least):
            residual, gain = samples.residual(fit.predicted)
            evidence = frame_evidence(problem, samples, residual, np.where(failed, 0, gain), deformed)
            evidence.unseen[:] = self._held_out
            evidence = evidence._replace(evenness=np.full(len(status), np.nan_to_num(target.evenness), np.float32))
        before, after = (xp.where(failed, 1, one) for one in (samples.share_left(self._still.predicted), fit.residual))
        gain = xp.where(failed, 0, fit.gain) * (sample_scales(problem.kspace) / self._prepared.scale)
        gain, before = jax.lax.stop_gradient((gain, before)) if self._traced else (gain, before)
        iterations, stiffness = earlier_iterations + fit.iterations, None if evidence is None else stiffness
        return FrameFits(parameters, status, iterations, before, after, gain, least, evidence, stiffness)
