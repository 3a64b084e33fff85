"""The components that best explain a set of bins, by L-BFGS over chunks of them."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._forward import Operator
from .._forward.data_term import Samples
from .._inputs.grid import tiling_grid
from .._models import BSpline
from .._models.base import Parameters
from .._models.penalties import Folding, Penalty
from .._solve.objective import Objective, stiffness
from .._solve.outcome import Budget, Outcome
from .._solve.quasi_newton import lbfgs
from .._support.arrays import AnyArray, real_dtype
from .bins import Bins
from .workers import Workers

# The bins that fold hold few frames, so their share of the objective is too small to stop them.
_OUTERMOST_FACTOR = 10


def fit_components(
    spline: BSpline,
    operator: Operator,
    penalties: tuple[Penalty, ...],
    bins: Bins,
    start: Float[np.ndarray, "R *coefficients"],
    budget: Budget,
    workers: Workers,
) -> Outcome:
    """Minimise the mean over the frames of the objective that a single frame has."""
    # Steps are taken for weights of unit size that do not correlate, so weak components converge as fast as strong.
    powers, axes = np.linalg.eigh((bins.weights.T * bins.shares) @ bins.weights)
    whitening = axes / np.sqrt(powers + 1e-6 * powers.max() + 1e-12)
    weights, shares, whitening, start = (
        array.astype(real_dtype())
        for array in (np.stack([bins.weights, bins.outermost], 1), bins.shares, whitening, start)
    )
    terms = (spline, operator, penalties)
    return jax.device_get(_minimise(terms, bins.samples, weights, shares, whitening, start, budget, workers))


@eqx.filter_jit
def _minimise(
    terms: tuple[BSpline, Operator, tuple[Penalty, ...]],
    samples: Samples,
    weights: Float[AnyArray, "bins 2 R"],
    shares: Float[AnyArray, " bins"],
    whitening: Float[AnyArray, "R R"],
    start: Float[AnyArray, "R *coefficients"],
    budget: Budget,
    workers: Workers,
) -> Outcome:
    precondition = terms[0]._preconditioner(terms[1].grid, stiffness(terms[2]))

    def components(step: Float[Array, " n"]) -> Array:
        changes = jax.vmap(precondition)(step.reshape(start.shape))
        return jnp.asarray(start) + jnp.tensordot(whitening, changes, 1, precision="highest")

    def one_bin(terms: tuple, item: tuple[Samples, Parameters]) -> tuple[Array, Parameters]:
        objective = Objective(*terms, item[0])  # type: ignore[call-arg]
        return jax.value_and_grad(lambda pair: objective(pair[0])[0] + _barrier(objective, pair[1]))(item[1])

    def function(step: Float[Array, " n"]) -> tuple[Array, None]:
        fields = jnp.tensordot(weights, components(step), 1, precision="highest")
        held = jax.lax.stop_gradient(fields)
        # Each bin is differentiated as it is evaluated, so that no bin's dense field outlives its turn.
        values, slopes = workers.traced(one_bin, terms, (samples, held))
        changes = (slopes * (fields - held)).reshape(len(shares), -1).sum(1)
        return jnp.sum(shares * (values + changes)), None

    outcome = lbfgs(function, jnp.zeros(start.size, start.dtype), budget)
    return outcome._replace(point=components(outcome.point))


def _barrier(objective: Objective, outermost: Parameters) -> Float[Array, ""]:
    """A bin's outermost frame folds before its mean does, so `Folding` guards that too, between the usual probes."""
    model, grid = objective.model, objective.grid
    field = model._field(outermost, grid, tiling_grid(grid, np.subtract(model._probe_grid(grid, 2).shape, 1)))
    costs = (term.weight * term(field) for term in objective.penalties if isinstance(term, Folding))
    return _OUTERMOST_FACTOR * jnp.asarray(sum(costs))
