"""Components and weights in their fixed scale, order and sign."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._forward import Operator, TissueVoxels
from .._inputs.grid import Grid
from .._models import BSpline, LowRank, is_low_rank
from .._models.bspline import knots_of
from .._models.low_rank import spline_of
from .._motion import Motion
from .._solve.start import checked_start, start_parameters
from .._support.arrays import along_axes


class Factors(NamedTuple):
    components: Float[np.ndarray, "R *coefficients"]
    weights: Float[np.ndarray, "frames R"]


def voxels_of(operator: Operator) -> TissueVoxels:
    """The tissue of an operator for splines, which never take the spectrum path."""
    assert isinstance(operator.tissue, TissueVoxels)
    return operator.tissue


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
