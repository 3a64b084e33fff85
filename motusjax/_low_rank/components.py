"""The components that best explain a set of bins, by L-BFGS over chunks of them."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._forward import Operator
from .._forward.data_term import Samples
from .._inputs.grid import tiling_grid
from .._models import BSpline
from .._models.base import Parameters, field_of, probe_grid
from .._models.field import Stiffness, with_stiffness
from .._models.penalties import Penalty
from .._models.scaling import preconditioner
from .._solve.host_lbfgs import host_lbfgs
from .._solve.objective import Objective
from .._solve.outcome import Budget, Outcome
from .._support.arrays import AnyArray, real_dtype
from .._support.compiling import quick_jit
from .._support.threads import run_on_threads
from .bins import Bins
from .workers import Workers

# The bins that fold hold few frames, so their share of the objective is too small to stop them.
_OUTERMOST_FACTOR = 10


def fit_components(
    spline: BSpline,
    operator: Operator,
    penalties: tuple[Penalty, ...],
    stiffness: Stiffness | None,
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
    scaling, terms = (
        preconditioner(spline, operator.grid, penalties, stiffness),
        workers.placed((spline, operator, penalties, stiffness)),
    )
    # Equal shares of the bins, so that all threads run one compiled program.
    parts = np.split(np.arange(len(shares)), math.gcd(len(shares), workers.threads))
    samples = [workers.placed(bins.samples.rows(rows)) for rows in parts]

    def components(step: Float[np.ndarray, " n"]) -> Float[np.ndarray, "R *coefficients"]:
        return start + np.tensordot(whitening, [scaling(part) for part in step.reshape(start.shape)], 1)

    def function(step: Float[np.ndarray, " n"]) -> tuple[Any, Float[np.ndarray, " n"], None]:
        fields = np.tensordot(weights, components(step), 1)

        def share(index: int) -> tuple[np.ndarray, np.ndarray]:
            return jax.device_get(_values_and_gradients(terms, samples[index], fields[parts[index]], workers))

        values, slopes = map(np.concatenate, zip(*run_on_threads(share, range(len(parts)), len(parts)), strict=True))
        gradient = np.tensordot(shares[:, None, None] * (weights @ whitening), slopes, ((0, 1), (0, 1)))
        return shares @ values, np.ravel([scaling.transposed(part) for part in gradient]), None

    outcome = host_lbfgs(function, np.zeros(start.size, start.dtype), budget)
    return outcome._replace(point=components(outcome.point))


@quick_jit
def _values_and_gradients(
    terms: tuple[BSpline, Operator, tuple[Penalty, ...], Stiffness | None],
    samples: Samples,
    fields: Float[AnyArray, "bins 2 *coefficients"],
    workers: Workers,
) -> tuple[Float[Array, " bins"], Float[Array, "bins 2 *coefficients"]]:
    """Each bin is differentiated as it is evaluated, so that no bin's dense field outlives its turn."""

    def one_bin(terms: tuple, item: tuple[Samples, Parameters]) -> tuple[Array, Parameters]:
        objective = Objective(*terms[:3], item[0], terms[3])  # type: ignore[call-arg]
        return jax.value_and_grad(lambda pair: objective(pair[0])[0] + _barrier(objective, pair[1]))(item[1])

    return workers.traced(one_bin, terms, (samples, fields))


def _barrier(objective: Objective, outermost: Parameters) -> Float[Array, ""]:
    """A bin's outermost frame folds before its mean does, so `Folding` guards that too, between the usual probes."""
    model, grid = objective.model, objective.grid
    between = tiling_grid(grid, np.subtract(probe_grid(model, grid, 2).shape, 1))
    field = field_of(model, outermost, grid, probe_grid(model, grid, 4) if grid.ndim == 2 else between)
    field = with_stiffness(field, objective.stiffness)
    costs = (term.weight * term(field) for term in objective.penalties if term.role == "folding")
    return _OUTERMOST_FACTOR * jnp.asarray(sum(costs))
