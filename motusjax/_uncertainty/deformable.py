"""The error of a penalised displacement field, by finite differences on a grid of nodes.

With `H` the curvature of the data term and `P` that of the penalties, noise of variance `s` and a true field of
covariance `t / P` leave an error of covariance `(H + P)⁻¹ (s H + t P) (H + P)⁻¹`. The fitted field's own roughness
gives `t`, as in MacKay's evidence framework.
"""

import functools
import itertools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._inputs.grid import Grid, make_grid
from .._models import Model
from .._models.base import probe_grid
from .._models.field import mean_stiffness, on_shape
from .._models.penalties import SMOOTHING_STRAIN, sliding_share
from .._support.arrays import along_axes
from .contrast import Contrast, matrix_power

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


def lumped(contrast: Contrast, nodes: Grid) -> Float[np.ndarray, "nodes d d"]:
    """Each voxel's tensor shared between the nodes around it."""
    axes = zip(nodes.axes, contrast.voxels.axes, nodes.spacing, strict=True)
    hats = [np.maximum(1 - np.abs(at[:, None] - voxels) / step, 0) for at, voxels, step in axes]
    return np.moveaxis(along_axes(contrast.tensors, hats).reshape(nodes.ndim, nodes.ndim, -1), -1, 0)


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
