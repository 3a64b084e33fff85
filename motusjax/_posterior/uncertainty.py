"""How far a fitted motion may be from the true one, at any point. docs/trust.md gives the method.

With `H` the curvature of the data term and `P` that of the penalties, noise of variance `s` and a true field of
covariance `t / P` leave an error of covariance `(H + P)⁻¹ (s H + t P) (H + P)⁻¹`. The fitted field's own roughness
gives `t`, as in the evidence framework (MacKay, Neural Comput. 4:415, 1992). A few parameters have no `P`.
"""

import functools
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._calibration.corrections import Coils
from .._core.arrays import AnyArray, real_dtype
from .._core.grid import Grid, anatomical_length, make_grid
from .._core.image import Image
from .._models.field import mean_stiffness, on_shape
from .._models.low_rank import is_low_rank
from .._models.model import Model, checked_displacement, field_of, is_free_form, probe_grid
from .._models.penalties import SMOOTHING_STRAIN, sliding_share
from .._motion.maps import PointMaps, interpolate_linearly
from .._motion.motion import Motion, flat_parameters, training_record
from .contrast import Contrast, calibrated_contrast, lumped, matrix_power, scaled
from .evidence import Evidence, Record, before_fitting, unaliased_share

# From the errors of a frame's parameters and of its model to a standard deviation at each point.


class ModelError(NamedTuple):
    """The variance in mm² along each axis that a frame's parameters cannot show.

    Attributes:
        floor: The same for all points.
        share: Times the square of a point's displacement.
        field: On the grid `nodes`. With `roughness`, it is multiplied by `parameters @ roughness @ parameters`.
    """

    floor: Float[Any, ""]
    share: Float[Any, ""]
    nodes: Grid | None = None
    field: Float[Any, "*nodes d"] | None = None
    roughness: Float[Any, "R R"] | None = None


@eqx.filter_jit
def deviations(
    maps: PointMaps, covariance: Float[AnyArray, "n n"] | None, error: ModelError, points: Float[AnyArray, "P d"]
) -> Float[Array, "P d"]:
    """For the one frame of `maps`. `covariance` is of its flattened parameters, followed by its shift if it has one."""
    parameters, at = jnp.asarray(maps.parameters[0], real_dtype()), jnp.asarray(points)

    def displacement(flat: Array) -> Array:
        shifts = checked_displacement(maps.model, flat[: parameters.size].reshape(parameters.shape), at, maps.grid)
        return maps._replace(shift=flat[parameters.size :] if len(flat) > parameters.size else None).where_moving(
            at, shifts
        )

    variance = error.floor + error.share * (displacement(parameters.ravel()) ** 2).sum(-1, keepdims=True)
    variance = jnp.broadcast_to(variance, at.shape)
    if error.nodes is not None and error.field is not None:
        scale = 1 if error.roughness is None else (error.roughness * jnp.outer(parameters, parameters)).sum()
        variance += scale * jax.vmap(interpolate_linearly, (-1, None, None), -1)(error.field, error.nodes, at)
    variance = maps._replace(shift=None).where_moving(at, variance)
    if covariance is not None:
        slopes = jax.jacfwd(displacement)(jnp.pad(parameters.ravel(), (0, len(covariance) - parameters.size)))
        variance += jnp.maximum((jnp.matmul(slopes, covariance, precision="highest") * slopes).sum(-1), 0)
    return jnp.sqrt(variance).astype(real_dtype())


# The error of a penalised displacement field, by finite differences on a grid of nodes.


_MOST_NODES, _DRAWS = 3000, 64
# A fit without a penalty is still smooth between its knots.
_LEAST_BENDING = 1e-3


class FieldError(NamedTuple):
    """The variance at each node is `noise * s + bias * t`, with `t = roughness / measured`.

    Attributes:
        roughness: The penalties' quadratic form between the given fields.
        measured: The number of degrees of freedom that the data fix.
    """

    noise: Float[np.ndarray, "*nodes d"]
    bias: Float[np.ndarray, "*nodes d"]
    roughness: Float[np.ndarray, "R R"]
    measured: float


def error_nodes(model: Model, grid: Grid) -> Grid:
    """The model's knots, or fewer, from face to face."""
    counts = np.array(probe_grid(model, grid, 1).shape)
    counts = np.maximum(np.floor(counts * min((_MOST_NODES / counts.prod()) ** (1 / grid.ndim), 1)), 3)
    return make_grid(counts, grid.fov / (counts - 1), grid.low)


def field_error(
    tensors: Float[np.ndarray, "nodes d d"],
    fields: Float[np.ndarray, "R nodes d"],
    stiffness: Float[np.ndarray, " 4"],
    factors: Float[np.ndarray, "2 *coarse"] | None,
    nodes: Grid,
    length: float,
) -> FieldError:
    """`fields` are in mm. Their squares add up to a typical frame's, which says where the penalties give way."""
    from scipy import sparse

    count, ndim = tensors.shape[:2]
    data = sparse.bsr_array((matrix_power(tensors, 0.5), np.arange(count), np.arange(count + 1))).tocsr()
    columns = fields.reshape(len(fields), -1).T
    prior = _penalty_root(columns, stiffness, factors, nodes, length)
    rng, root = np.random.default_rng(0), sparse.vstack([data, prior])
    forces = np.hstack([part.T @ rng.choice([-1.0, 1.0], (part.shape[0], _DRAWS)) for part in (data, prior)])
    draws = _solved(root.T @ root, forces, nodes)
    measured = max(float(np.vdot(draws[:, :_DRAWS], forces[:, :_DRAWS])) / _DRAWS, 1.0)
    noise, bias = ((part**2).mean(1).reshape(*nodes.shape, ndim) for part in np.split(draws, 2, 1))
    bent = prior @ columns
    return FieldError(noise, bias, bent.T @ bent, measured)


def _penalty_root(
    columns: Float[np.ndarray, "n R"], stiffness: np.ndarray, factors: np.ndarray | None, nodes: Grid, length: float
) -> Any:
    """A sparse matrix whose product with a field has the penalties' sum of squares, as reweighted at `columns`."""
    from scipy import sparse

    bending, sliding, volume, variation = np.asarray(stiffness, float)
    on_bending: Any = np.ones(nodes.size)
    if factors is not None:
        on_bending, on_volume = (on_shape(part, nodes.shape).ravel() for part in factors)
        bending, volume = bending * mean_stiffness(factors), volume * on_volume
    axes, identity = range(nodes.ndim), sparse.eye_array(nodes.ndim)

    def derivative(*along: int) -> Any:
        parts = [_difference(nodes.shape[i], along.count(i)) / nodes.spacing[i] ** along.count(i) for i in axes]
        return functools.reduce(sparse.kron, parts)

    def squares(rows: list[Any]) -> Float[np.ndarray, " nodes"]:
        return sum(((row @ columns) ** 2).reshape(nodes.size, -1).sum(1) for row in rows)  # type: ignore[return-value]

    def weighted(rows: list[Any], weights: Float[np.ndarray, " nodes"]) -> list[Any]:
        return [sparse.diags_array(np.sqrt(np.repeat(weights, nodes.ndim))) @ row for row in rows]

    pairs = itertools.combinations_with_replacement(axes, 2)
    bends = [sparse.kron(derivative(i, j), identity) * (1 + (i != j)) ** 0.5 for i, j in pairs]
    given_way = sliding * on_bending * sliding_share(on_bending * squares(bends), length)
    rows = weighted(bends, length**4 * np.maximum(bending + given_way, _LEAST_BENDING))
    divergence = sum(sparse.kron(derivative(i), identity.tocsr()[[i]]) for i in axes)
    rows.append(sparse.diags_array(np.full(nodes.size, length) * volume**0.5) @ divergence)
    if variation:
        slopes = [sparse.kron(derivative(i), identity) for i in axes]
        rows += weighted(slopes, variation * length**2 / 2 / np.sqrt(squares(slopes) + SMOOTHING_STRAIN**2))
    return sparse.vstack(rows).tocsr() / nodes.size**0.5


def _difference(count: int, order: int) -> Any:
    """The derivative of that order at each of `count` nodes, one-sided at the ends."""
    from scipy.sparse import csr_array

    identity = np.eye(count)
    if order == 2:
        return csr_array(np.pad(np.diff(identity, 2, 0), ((1, 1), (0, 0)), "edge"))
    return csr_array(np.gradient(identity, axis=0) if order else identity)


def _solved(matrix: Any, right: Float[np.ndarray, "n draws"], nodes: Grid) -> Float[np.ndarray, "n draws"]:
    """By a banded Cholesky factor, whose band is narrowest with the longest axis outermost."""
    from scipy import linalg, sparse

    index = np.arange(len(right)).reshape(*nodes.shape, -1)
    order = index.transpose(*np.argsort(nodes.shape)[::-1], nodes.ndim).ravel()
    lower = sparse.tril(matrix.tocsr()[order][:, order]).tocoo()
    band = np.zeros(((lower.row - lower.col).max() + 1, len(right)), order="F")
    band[lower.row - lower.col, lower.col] = lower.data
    # A direction that nothing fixes gets an enormous error, and no failure.
    band[0] += 1e-10 * band[0].max()
    return linalg.solveh_banded(band, right[order], overwrite_ab=True, lower=True)[np.argsort(order)]


# The errors of fitted frames, from the record that their fit left.


_EDGE_POINTS = 4096
_NO_ERROR = ModelError(np.float32(0), np.float32(0))
# Of a residual beyond the noise. The rest is flow, change of contrast and motion through a slice.
_MOTION_SHARE = 0.5


def fitted_errors(
    reference: Image, motion: Motion, coils: Coils | None, record: Record, frames: np.ndarray
) -> Iterator[tuple[Float[np.ndarray, "n n"] | None, ModelError]]:
    """For each of `frames`, the covariance of its parameters if they are few, and the rest of its error."""
    contrast = calibrated_contrast(reference, coils, motion.mask, record.frames)
    if is_free_form(motion.model, motion.grid):
        nodes = error_nodes(motion.model, motion.grid)
        tensors = lumped(contrast, nodes)
        return ((None, _penalised_error(motion[frame], record, frame, tensors, nodes)) for frame in frames)
    shared, edges = (
        low_rank_error(motion, contrast) if is_low_rank(motion.model) else _NO_ERROR,
        contrast.sampled(_EDGE_POINTS),
    )
    return ((_covariance(motion[frame], record.frames.rows(frame), *edges), shared) for frame in frames)


def _covariance(
    motion: Motion, frame: Evidence, tensors: Float[np.ndarray, "P d d"], points: Float[np.ndarray, "P d"]
) -> Float[np.ndarray, "n n"]:
    slopes = np.asarray(
        _slopes(motion.model, flat_parameters(motion)[0], points.astype(real_dtype()), motion.grid), float
    )
    curvature = np.tensordot(slopes, scaled(tensors, matrix_power(frame.sensitivity, 0.5)) @ slopes, ((0, 1), (0, 1)))
    # With nothing measured, tissue may be anywhere in the field of view.
    vague = np.tensordot(slopes, slopes, ((0, 1), (0, 1))) / len(points) / motion.grid.fov.max() ** 2
    # A turn shows in the fine detail, whose samples weigh more than those that show a shift.
    frame = frame._replace(scatter=np.maximum(frame.scatter, frame.cost.sum() / (2 * frame.averages)))
    kept = unaliased_share(len(vague), frame.cells, 0)
    precision = kept**2 * curvature / (_unfitted_scatter(frame, len(vague)) + 1e-30) + vague
    return np.linalg.pinv(precision, 1e-14, hermitian=True).astype(real_dtype())


def _penalised_error(
    motion: Motion, record: Record, frame: int, tensors: Float[np.ndarray, "nodes d d"], nodes: Grid
) -> ModelError:
    own, field = record.frames.rows(frame), _field(motion.model, flat_parameters(motion)[0], motion.grid, nodes)
    tensors = scaled(tensors, matrix_power(own.sensitivity, 0.5))
    terms = (field[None], record.stiffness, _factors(record.rows([frame])), nodes, anatomical_length(motion.grid))
    error = field_error(tensors, *terms)
    if (kept := unaliased_share(error.measured, own.cells, nodes.ndim / 4)) < 0.9:
        error = field_error(kept * tensors, *terms)
    prior = error.roughness[0, 0] / error.measured
    # Aliasing is noise that is as strong as the prior allows.
    noise = kept * _unfitted_scatter(own, error.measured) + (1 - kept) * prior
    return _NO_ERROR._replace(nodes=nodes, field=(noise * error.noise + prior * error.bias).astype(real_dtype()))


def low_rank_error(motion: Motion, contrast: Contrast) -> ModelError:
    """The error of the components where the data leave them to the penalty, and what the training frames missed."""
    model, grid, training = motion.model, motion.grid, training_record(motion)
    if training is None:
        return _NO_ERROR
    nodes, sizes = error_nodes(model, grid), np.sqrt(np.mean(np.square(motion.parameters, dtype=float), 0)) + 1e-6
    fields = np.stack([_field(model, weights, grid, nodes) for weights in np.diag(sizes)])
    tensors = scaled(lumped(contrast, nodes), matrix_power(training.frames.sensitivity.mean(0), 0.5))
    error = field_error(tensors, fields, training.stiffness, _factors(training), nodes, anatomical_length(grid))
    parts = (
        *_missed_motion(training.frames, grid),
        error.bias / error.measured,
        error.roughness / np.outer(sizes, sizes),
    )
    floor, share, field, roughness = (np.asarray(part, real_dtype()) for part in parts)
    return ModelError(floor, share, nodes, field, roughness)


def _factors(record: Record) -> Float[np.ndarray, "2 *nodes"] | None:
    return None if record.factors is None else record.factors[0]


def _missed_motion(training: Evidence, grid: Grid) -> tuple[float, float]:
    """The `floor` and `share` that would leave what the held-out frames' residuals have beyond their noise."""
    excess = np.maximum(training.cost.sum(1) - training.noise_floor(), 0)
    return training.trend(_MOTION_SHARE * excess / grid.ndim)


def _unfitted_scatter(frame: Evidence, measured: float) -> float:
    return before_fitting(float(frame.scatter), measured, 2 * float(frame.averages))


def _field(model: Model, parameters: AnyArray, grid: Grid, nodes: Grid) -> Float[np.ndarray, "nodes d"]:
    return np.array(_on_nodes(model, np.asarray(parameters, real_dtype()), grid, nodes), np.float64).reshape(
        -1, grid.ndim
    )


@eqx.filter_jit
def _on_nodes(model: Model, parameters: Any, grid: Grid, nodes: Grid) -> Float[Array, "*nodes d"]:
    return field_of(model, parameters, grid, nodes).displacement


@eqx.filter_jit
def _slopes(model: Model, parameters: AnyArray, points: Float[AnyArray, "P d"], grid: Grid) -> Float[Array, "P d n"]:
    slopes = jax.jacfwd(checked_displacement, 1)(model, parameters.astype(real_dtype()), points, grid)
    return slopes.reshape(*points.shape, -1)
