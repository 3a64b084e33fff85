"""One frame's cost at one level, and its minimisation."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from .._core.arrays import AnyArray, namespace, real_dtype, squared_modulus
from .._core.devices import bound, has_accelerator, map_frames, quick_jit
from .._core.gauss_newton import levenberg_marquardt
from .._core.grid import Grid, anatomical_length, within
from .._core.implicit import attach_derivative
from .._core.kspace import KSpace, outside_samples
from .._core.lbfgs import host_lbfgs, lbfgs, lbfgsb
from .._core.stopping import Budget, Outcome
from .._models.field import Stiffness, with_stiffness
from .._models.model import Model, Parameters, bounds_of, field_of, preconditioner, probe_grid
from .._models.penalties import Penalty
from .._models.scaling import Scaling
from .._operator.data_term import Measured, Samples, sample_scales
from .._operator.operator import Operator, Sampled
from .plan import HOST_LBFGS, Level

# The cost of one frame's parameters at one level.


def select_samples(kspace: KSpace, level: Level, grid: Grid, ramp: bool) -> Samples:
    return Samples.weighted(*samples_in_band(kspace, level, grid), grid, ramp)


def samples_in_band(kspace: KSpace, level: Level, grid: Grid) -> Measured:
    xp = namespace(kspace)
    frames, _, total = kspace.samples.shape
    k = xp.broadcast_to(kspace.trajectory, (frames, total, grid.ndim))
    weights = within(k, level.band).astype(k.dtype)
    if kspace.weights is not None:
        weights = weights * (kspace.weights / xp.maximum(kspace.weights.max(1, keepdims=True), 1e-37))
    order = xp.argsort(weights == 0, axis=1, stable=True)[:, : level.count]
    weights = xp.take_along_axis(weights, order, 1)
    k = xp.take_along_axis(k, order[..., None], 1)
    # Padding must lie within the band too, also in a frame that has no sample there.
    k = xp.where(weights[..., None] > 0, k, k[:, :1] * (weights[:, :1, None] > 0))
    values, outside = (
        None if array is None else xp.take_along_axis(array, order[:, None], 2) / sample_scales(kspace)[:, None, None]
        for array in (kspace.samples, outside_samples(kspace))
    )
    return Measured(values, k, weights, outside)  # type: ignore[arg-type]


class Misfit(NamedTuple):
    """The weighted residual's squared norm in mm², the gain that minimises it, and the samples at unit gain."""

    cost: Float[Array, ""]
    gain: Complex[Array, ""]
    predicted: Complex[Array, "C M"]


class Objective(eqx.Module):
    """Data term plus penalties, in mm².

        f(p) = min_g |sqrt(w) (g s(p) - y)|^2 + sum_j weight_j R_j(p)

    This is Eq. 16 of the paper (docs/theory.md), with weights `w` on the samples `y` and a complex gain `g`, which is
    eliminated in closed form at every evaluation.
    """

    model: Model
    grid: Grid = eqx.field(static=True)
    penalties: tuple[Penalty, ...]
    samples: Samples
    sampled: Sampled
    stiffness: Stiffness | None

    def __init__(
        self,
        model: Model,
        operator: Operator,
        penalties: tuple[Penalty, ...],
        samples: Samples,
        stiffness: Stiffness | None = None,
    ) -> None:
        self.model, self.grid, self.penalties, self.samples = model, operator.grid, penalties, samples
        self.sampled, self.stiffness = operator.at(samples.trajectory), stiffness

    def __call__(self, parameters: Parameters) -> tuple[Float[Array, ""], Misfit]:
        _, penalty, misfit = self.terms(parameters)
        return misfit.cost + penalty, misfit

    def terms(self, parameters: Parameters) -> tuple[Complex[Array, " n"], Float[Array, ""], Misfit]:
        """The weighted residual, the sum of the penalties, and the misfit."""
        predicted, penalty = self.sampled(self.model, parameters)
        field = field_of(self.model, parameters, self.grid, probe_grid(self.model, self.grid, 2))
        field = with_stiffness(field, self.stiffness)
        for term in self.penalties:
            if jnp.ndim(cost := term(field)):
                raise ValueError(f"{type(term).__name__} gave shape {cost.shape}: return one number, such as the mean.")
            penalty += term.weight * cost
        residual, gain = self.samples.residual(predicted)
        return residual, penalty, Misfit(squared_modulus(residual).sum(), gain, predicted)

    def preconditioner(self) -> Scaling:
        return preconditioner(self.model, self.grid, self.penalties, self.stiffness)


# Fitting frames at one level: the compiled core of the solver.

Vector = Float[Array, " n"]


class LevelFit(NamedTuple):
    """`residual` is relative to the weighted samples, and NaN if the objective could not be evaluated."""

    parameters: Float[Any, "*frames_and_parameters"]
    residual: Float[Any, "*frames"]
    gain: Complex[Any, "*frames"]
    iterations: Int[Any, "*frames"]
    converged: Bool[Any, "*frames"]
    at_bound: Bool[Any, "*frames"]
    stalled: Bool[Any, "*frames"]
    predicted: Complex[Any, "*frames C M"]


def runs_on_host(optimiser: str, devices: tuple[jax.Device, ...] | None, batch: int) -> bool:
    """Whether L-BFGS is stepped from NumPy, which suits one item at a time on a CPU."""
    return optimiser == HOST_LBFGS and devices is None and batch == 1 and not has_accelerator()


def fit_level_on_host(
    model: Model,
    operator: Operator,
    penalties: tuple[Penalty, ...],
    samples: Samples,
    stiffness: Float[AnyArray, "1 2 *nodes"] | None,
    start: Float[AnyArray, "1 *parameters"],
    budget: Budget,
) -> LevelFit:
    """`fit_level` for one concrete frame of a model without bounds."""
    frame, first = samples.rows(0), np.asarray(start[0], real_dtype())
    objective = Objective(model, operator, penalties, frame, None if stiffness is None else stiffness[0])
    scaling, evaluate = jax.device_get(objective.preconditioner()), bound(_value_and_gradient, objective)

    def function(step: np.ndarray) -> tuple[Any, np.ndarray, Misfit]:
        (value, misfit), gradient = jax.device_get(evaluate(first + scaling(step.reshape(first.shape))))
        return value, scaling.transposed(gradient).ravel(), misfit

    outcome = host_lbfgs(function, np.zeros(first.size, first.dtype), budget)
    outcome = outcome._replace(point=first + scaling(outcome.point.reshape(first.shape)))
    fit = _summarised(outcome, budget, frame, operator.grid, np.False_)
    return LevelFit(*(np.asarray(value)[None] for value in fit))


def _value_and_gradient(objective: Objective, parameters: Parameters) -> tuple[tuple[Array, Misfit], Parameters]:
    return jax.value_and_grad(objective.__call__, has_aux=True)(parameters)


@quick_jit
def fit_level(
    model: Model,
    operator: Operator,
    penalties: tuple[Penalty, ...],
    samples: Samples,
    stiffness: Float[AnyArray, "frames 2 *nodes"] | None,
    start: Float[AnyArray, " frames *parameters"],
    budget: Budget,
    optimiser: str,
    devices: tuple[jax.Device, ...] | None,
    differentiable: bool,
) -> LevelFit:
    def fit_frame(shared: tuple, frame: tuple[Samples, Stiffness | None, Parameters]) -> LevelFit:
        *terms, budget = shared
        objective = Objective(*terms, *frame[:2])  # type: ignore[call-arg]
        fit = _minimise(_constant(objective), jax.lax.stop_gradient(frame[2]), budget, optimiser)
        return fit._replace(parameters=_with_derivative(objective, fit.parameters)) if differentiable else fit

    return map_frames(fit_frame, (model, operator, penalties, budget), (samples, stiffness, start), devices)


def _constant(objective: Objective) -> Objective:
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if eqx.is_array(x) else x, objective)


def _minimise(objective: Objective, start: Parameters, budget: Budget, optimiser: str) -> LevelFit:
    run = _gauss_newton if optimiser == "levenberg-marquardt" else _quasi_newton
    outcome = run(objective, start, budget)
    at_bound = ~_inside_bounds(objective, outcome.point).all()
    return _summarised(outcome, budget, objective.samples, objective.grid, at_bound)


def _summarised(outcome: Outcome, budget: Budget, samples: Samples, grid: Grid, at_bound: Bool[Any, ""]) -> LevelFit:
    xp, power = namespace(outcome), squared_modulus(samples.measured).sum()
    residual = xp.where(xp.isfinite(outcome.value), xp.sqrt(outcome.aux.cost / xp.where(power > 0, power, 1)), np.nan)
    endings = (outcome.stopped, at_bound, outcome.stalled(budget, anatomical_length(grid)) & ~at_bound)
    return LevelFit(outcome.point, residual, outcome.aux.gain, outcome.iterations, *endings, outcome.aux.predicted)


def _flat_bounds(objective: Objective) -> tuple[Vector, Vector] | None:
    bounds = bounds_of(objective.model, objective.grid)
    return bounds and (jnp.asarray(np.ravel(bounds[0]), real_dtype()), jnp.asarray(np.ravel(bounds[1]), real_dtype()))


def _inside_bounds(objective: Objective, parameters: Parameters) -> Bool[Array, " n"]:
    bounds, flat = _flat_bounds(objective), parameters.ravel()
    if bounds is None:
        return jnp.ones(flat.shape, bool)
    margin = 2e-5 * (bounds[1] - bounds[0])
    return (flat > bounds[0] + margin) & (flat < bounds[1] - margin)


def _gauss_newton(objective: Objective, start: Parameters, budget: Budget) -> Outcome:
    def residual(point: Vector) -> tuple[Array, Misfit]:
        values, _, misfit = objective.terms(point.reshape(start.shape))
        return values.ravel(), misfit

    def penalty(point: Vector) -> Array:
        return objective.terms(point.reshape(start.shape))[1]

    outcome = levenberg_marquardt(
        residual, penalty if objective.penalties else None, start.ravel(), _flat_bounds(objective), budget
    )
    return outcome._replace(point=outcome.point.reshape(start.shape))


def _quasi_newton(objective: Objective, start: Parameters, budget: Budget) -> Outcome:
    precondition = objective.preconditioner()

    def parameters(step: Vector) -> Parameters:
        return start + precondition(step.reshape(start.shape))

    def function(step: Vector) -> tuple[Array, Misfit]:
        return objective(parameters(step))

    origin, bounds = jnp.zeros(start.size, start.dtype), _flat_bounds(objective)
    if bounds is None:
        outcome = lbfgs(function, origin, budget)
    else:
        # Models with bounds have a diagonal preconditioner, which maps a box to a box.
        scale = precondition(jnp.ones_like(start)).ravel()
        lower, upper = ((limit - start.ravel()) / scale for limit in bounds)
        outcome = lbfgsb(function, origin, (lower, upper), budget)
    return outcome._replace(point=parameters(outcome.point))


def _with_derivative(objective: Objective, minimiser: Parameters) -> Parameters:
    fixed = _constant(objective)
    precondition = fixed.preconditioner()

    def parameters(step: Vector) -> Parameters:
        return minimiser + precondition(step.reshape(minimiser.shape))

    # Not `zeros`: under `vmap`, a root that is not batched cannot carry a tangent that is.
    origin = 0 * minimiser.ravel()
    return parameters(
        attach_derivative(lambda s: objective(parameters(s))[0], origin, _inside_bounds(fixed, minimiser))
    )
