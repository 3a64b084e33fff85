"""The spatial components of low-rank motion: their scale and order, how they are found, and their fit."""

import functools
import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._core.arrays import AnyArray, along_axes, namespace, real_dtype
from ..._core.devices import Workers, bound, quick_jit
from ..._core.grid import Grid, tiling_grid
from ..._core.lbfgs import host_lbfgs, lbfgs_with_gradient
from ..._core.pooling import Frames
from ..._core.resources import run_on_threads
from ..._core.stopping import Budget, Outcome
from ..._models.bspline import BSpline, knots_of
from ..._models.field import Stiffness, with_stiffness
from ..._models.low_rank import LowRank, is_low_rank, spline_of
from ..._models.model import Parameters, field_of, preconditioner, probe_grid
from ..._models.penalties import Penalty
from ..._models.scaling import Scaling
from ..._motion.motion import Motion
from ..._operator.data_term import Samples, beyond_gain
from ..._operator.operator import Operator
from ..objective import Objective
from ..start import checked_start, start_parameters
from .bins import Bins
from .response import Exact, Expansion, Polynomial, Response, Table, voxels_of
from .weights import FrameResiduals, in_chunks, smooth_in_time

# Components and weights in their fixed scale, order and sign.


class Factors(NamedTuple):
    components: Float[np.ndarray, "R *coefficients"]
    weights: Float[np.ndarray, "frames R"]


class TissueMetric:
    """Mean products of fields over the moving tissue, which counts by its brightness."""

    def __init__(self, spline: BSpline, operator: Operator) -> None:
        tissue = voxels_of(operator)
        self._bases = knots_of(spline, operator.grid).bases(tissue.voxels)
        self._roots = np.sqrt(np.abs(tissue.moving) / np.abs(tissue.moving).sum())

    def gram(self, components: Float[np.ndarray, "R *coefficients"]) -> Float[np.ndarray, "R R"]:
        fields = np.stack([(along_axes(c, self._bases) * self._roots).ravel() for c in components])
        return fields @ fields.T

    def principal(self, factors: Factors, rank: int, separate: bool = False) -> Factors:
        """The `rank` orthonormal components that keep most of the motion. Those that it does not need are zero.

        With `separate` they are turned until their weights do not correlate, which parts breathing from heartbeat.
        """
        components, weights = (np.asarray(array, float) for array in factors)
        powers, axes = np.linalg.eigh(self.gram(components))
        kept = powers > 1e-12 * powers.max()
        axes, lengths = axes[:, kept], np.sqrt(powers[kept])
        courses, sizes, mixing = np.linalg.svd(weights @ axes * lengths, full_matrices=False)
        courses, mixing = (courses * sizes)[:, :rank], mixing[:rank] @ (axes / lengths).T
        needed = sizes[:rank] > 1e-9 * sizes.max(initial=0)
        courses, mixing = courses[:, needed], mixing[needed]
        if separate and len(mixing) > 1:
            turn = np.linalg.eigh(np.cov(courses.T, bias=True))[1]
            turn = turn[:, np.argsort(-((courses @ turn) ** 2).sum(0), kind="stable")]
            courses, mixing = courses @ turn, turn.T @ mixing
        signs = np.where(courses.max(0) < -courses.min(0), -1.0, 1.0)
        spare = (0, rank - len(signs))
        mixing = np.pad(signs[:, None] * mixing, (spare, (0, 0)))
        return Factors(np.tensordot(mixing, components, 1), np.pad(courses * signs, ((0, 0), spare)))


def first_factors(start: Motion | None, model: LowRank, grid: Grid, frames: int, metric: TissueMetric) -> Factors:
    """The part of `start` that `model` can hold."""
    spline = spline_of(model)
    if start is None:
        return Factors(np.zeros((model.rank, *spline.initial(grid).shape)), np.zeros((frames, model.rank)))
    checked_start(start, grid, frames)
    if is_low_rank(start.model) and start.model.components is not None:
        weights, start = start.parameters, Motion(spline_of(start.model), start.model.components, start.grid)
        components = np.asarray(start_parameters(start, spline, grid, len(start)))
    else:
        fields = np.asarray(start_parameters(start, spline, grid, len(start)))
        courses, sizes, components = np.linalg.svd(fields.reshape(len(fields), -1), full_matrices=False)
        kept = 3 * model.rank
        weights, components = (courses * sizes)[:, :kept], components[:kept].reshape(-1, *fields.shape[1:])
    return metric.principal(Factors(components, np.broadcast_to(weights, (frames, len(components)))), model.rank)


# Finding motion that the components do not have yet.
# With no components the weights have no effect, and with no weights the components have none. To leave that saddle,
# each frame's residual is explained linearly by a few dozen smooth fields, and what the frames share is kept.


# The ridge on the smoothest fields, against a data term of about one for each mm².
_RIDGE = 0.01


class Explorer:
    """Each frame's ridge regression of its residual `e` on the samples' derivatives `J` along the smooth fields.

    `a = (Re J^H J + ridge)^-1 Re J^H e`
    """

    def __init__(self, operator: Operator, model: LowRank, workers: Workers, on_host: bool = True) -> None:
        self._fields, self._roughness = _smooth_fields(knots_of(spline_of(model), operator.grid).counts, model.rank)
        count = len(self._fields)
        wide = LowRank(count, spacing=model.spacing, count=model.count, components=self._fields)
        self._workers, self._smoothness = workers, model.smoothness
        self._response: Response
        if operator.scanner.transform.type3_only:
            self._response = Exact(operator, wide, workers)
        else:
            step = np.full(count, 0.02 / max(operator.scanner.transform.band))
            table = Table(operator, wide, Polynomial(-step, step, np.eye(count + 1, count, -1, int)), workers)
            self._response = table if on_host else table.on_device(workers)

    def widen(
        self, components: Float[np.ndarray, "R *coefficients"], samples: Samples, found: FrameResiduals
    ) -> Factors:
        """The motion of `found` plus each frame's smooth correction."""
        ridge = np.diag(_RIDGE * self._roughness)

        def task(_: Response, expansion: Expansion, rows: Frames) -> tuple[np.ndarray]:
            part = samples.rows(rows)._replace(values=found.residual[rows])
            part = part._replace(root_weights=np.sqrt(found.evidence[rows]).astype(part.root_weights.dtype))
            columns = part.weigh(expansion(np.zeros((1, len(ridge)))))
            slopes = beyond_gain(columns[:, :1], columns[:, 1:])
            curvature, target = (slopes.conj() @ other for other in (slopes.swapaxes(1, 2), part.measured[..., None]))
            return (np.linalg.solve(curvature.real + ridge, target.real)[..., 0],)

        whole = [(np.arange(len(found.trust)), lambda: self._response)]
        (extra,) = in_chunks(whole, np.asarray(samples.trajectory), self._workers, task)
        trust = found.trust / max(found.trust.max(), 1e-30)
        extra *= trust[:, None]
        if self._smoothness:
            # What a frame's own readouts make of the model's error differs from the next frame's, and motion does not.
            precision = (trust + 1e-3)[:, None, None]
            extra = np.hstack([smooth_in_time(course[:, None], precision, self._smoothness) for course in extra.T])
        return Factors(np.concatenate([components, self._fields]), np.concatenate([found.weights, extra], 1))


def _smooth_fields(
    counts: tuple[int, ...], rank: int
) -> tuple[Float[np.ndarray, "fields *counts d"], Float[np.ndarray, " fields"]]:
    """The slowest cosine waves along each direction, at least two for each component, and how rough each is."""
    ndim = len(counts)
    orders = sorted(itertools.product(*map(range, counts)), key=lambda order: sum(n * n for n in order))
    limit = max(4 if ndim == 3 else 9, sum(n * n for n in orders[: 2 * rank // ndim + 1][-1]))
    fields, roughness = [], []
    for order in itertools.takewhile(lambda order: sum(n * n for n in order) <= limit, orders):
        waves = [np.cos(np.pi * n * np.linspace(0, 1, count)) for n, count in zip(order, counts, strict=True)]
        fields += [functools.reduce(np.multiply.outer, [*waves, direction]) for direction in np.eye(ndim)]
        roughness += [1.0 + sum(n * n for n in order)] * ndim
    return np.array(fields), np.array(roughness)


# The components that best explain a set of bins, by L-BFGS over chunks of them.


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
    on_host: bool = True,
) -> Outcome:
    """Minimise the mean over the frames of the objective `f` that a single frame has.

        min over Phi of  sum_b share_b f_b(sum_r weights[b, r] Phi_r)

    This is the spatial half of low-rank MR-MOTUS (Huttinga et al., Magn. Reson. Med. 85, 2021), with the weights held
    and bins `b` in the place of frames. Unless `on_host`, jaxopt runs the whole loop in one program.
    """
    # Steps are taken for weights of unit size that do not correlate, so weak components converge as fast as strong.
    powers, axes = np.linalg.eigh((bins.weights.T * bins.shares) @ bins.weights)
    whitening = axes / np.sqrt(powers + 1e-6 * powers.max() + 1e-12)
    arrays = (start, whitening, np.stack([bins.weights, bins.outermost], 1), bins.shares)
    scaling = preconditioner(spline, operator.grid, penalties, stiffness)
    steps = _StepSpace(scaling, *(array.astype(real_dtype()) for array in arrays))
    terms = workers.placed((spline, operator, penalties, stiffness))
    if on_host:
        return _fit_on_host(terms, bins.samples, steps, budget, workers)
    return jax.device_get(_fit_on_device(terms, bins.samples, steps, budget, workers))


Terms = tuple[BSpline, Operator, tuple[Penalty, ...], Stiffness | None]


class _StepSpace(NamedTuple):
    """The linear map from the optimiser's step to each bin's mean and outermost field, in NumPy or JAX."""

    scaling: Scaling
    start: Float[AnyArray, "R *coefficients"]
    whitening: Float[AnyArray, "R R"]
    weights: Float[AnyArray, "bins 2 R"]
    shares: Float[AnyArray, " bins"]

    def components(self, step: Float[AnyArray, " n"]) -> Float[Any, "R *coefficients"]:
        xp = namespace(step, self)
        scaled = xp.stack([self.scaling(part) for part in step.reshape(self.start.shape)])
        return self.start + xp.tensordot(self.whitening, scaled, 1)

    def fields(self, step: Float[AnyArray, " n"]) -> Float[Any, "bins 2 *coefficients"]:
        return namespace(step, self).tensordot(self.weights, self.components(step), 1)

    def gradient(self, slopes: Float[AnyArray, "bins 2 *coefficients"]) -> Float[Any, " n"]:
        """Of the mean objective, from each bin's gradient in its fields."""
        xp, mixing = namespace(slopes, self), self.shares[:, None, None] * (self.weights @ self.whitening)
        return xp.stack(
            [self.scaling.transposed(part) for part in xp.tensordot(mixing, slopes, ((0, 1), (0, 1)))]
        ).ravel()


def _fit_on_host(terms: Terms, samples: Samples, steps: _StepSpace, budget: Budget, workers: Workers) -> Outcome:
    # One chunk in each call, so that any number of bins runs one compiled program. Spare bins are left out.
    parts = np.arange(len(steps.shares)).reshape(-1, math.gcd(len(steps.shares), workers.chunk))
    parts = parts[: max(1 + np.flatnonzero(steps.shares[parts].sum(1) > 1e-20).max(initial=0), 1)]
    evaluate = [bound(_chunk_values_and_gradients, (terms, samples.rows(rows), workers)) for rows in parts]

    def function(step: Float[np.ndarray, " n"]) -> tuple[Any, Float[np.ndarray, " n"], None]:
        fields = steps.fields(step)
        values, slopes = np.zeros(len(fields), fields.dtype), np.zeros_like(fields)

        def chunk(index: int) -> None:
            values[parts[index]], slopes[parts[index]] = jax.device_get(evaluate[index](fields[parts[index]]))

        run_on_threads(chunk, range(len(parts)), workers.threads)
        return steps.shares @ values, steps.gradient(slopes), None

    outcome = host_lbfgs(function, np.zeros(steps.start.size, steps.start.dtype), budget)
    return outcome._replace(point=steps.components(outcome.point))


@quick_jit
def _fit_on_device(terms: Terms, samples: Samples, steps: _StepSpace, budget: Budget, workers: Workers) -> Outcome:
    def function(step: Float[Array, " n"]) -> tuple[tuple[Any, None], Float[Array, " n"]]:
        values, slopes = _values_and_gradients(terms, samples, steps.fields(step), workers)
        return (steps.shares @ values, None), steps.gradient(slopes)

    with jax.default_matmul_precision("highest"):
        outcome = lbfgs_with_gradient(function, jnp.zeros(steps.start.size, steps.start.dtype), budget)
        return outcome._replace(point=steps.components(outcome.point))


def _chunk_values_and_gradients(fixed: tuple[Terms, Samples, Workers], fields: Array) -> tuple[Array, Array]:
    return _values_and_gradients(*fixed[:2], fields, fixed[2])


def _values_and_gradients(
    terms: Terms,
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
