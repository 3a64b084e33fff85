"""Fitting a problem's frames at one of its levels, with that level's model, penalties and samples."""

import jax
import numpy as np
from jaxtyping import Float

from .._evidence.cells import held_out
from .._forward.data_term import Samples
from .._models.base import converted, hook, is_free_form
from .._models.bspline import is_spline
from .._support.arrays import AnyArray, is_traced, real_dtype, squared_modulus
from .._support.compiling import outermost
from .adaptive import coarse_guide
from .fit import LevelFit, fit_level, fit_level_on_host, runs_on_host
from .objective import select_samples
from .outcome import Budget
from .prepare import Prepared
from .problem import Problem, plan_of
from .stiffness import first_stiffness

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
        unseen = held_out(np.asarray(whole.trajectory), self._problem.reference.grid)
        seen = whole._replace(root_weights=whole.root_weights * ~unseen)
        blind = self.fit(index, start, plan_of(self._problem).iterations, seen)
        residuals = [whole.residual(fit.predicted)[0].reshape(whole.values.shape) for fit in (still, blind)]
        return np.nan_to_num((squared_modulus(np.stack(residuals, 1)).sum(2) * unseen[:, None]).sum(2))
