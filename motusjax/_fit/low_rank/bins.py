"""A long series reduced to a few motion states, so that fitting the components costs the same at any length.

Frames of like weights form a bin. In each cell of k-space, a bin's sample is

    s(mean weights) + mean(y / gain - s(weights)),

where `s` is the model and `y` a frame's samples. Only the residuals are averaged, so the spread of motion within a bin
blurs the correction that is still due, and not the answer.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from ..._core.arrays import complex_dtype, real_dtype
from ..._core.grid import Grid
from ..._core.pooling import bin_frames
from ..._operator.data_term import Samples
from .response import Response
from .weights import FrameResiduals, Weights


class Cells(NamedTuple):
    """The cell of k-space, one cycle across the field of view wide, in which each sample lies; and their count."""

    labels: Int[np.ndarray, "frames M"]
    room: int

    @classmethod
    def of(cls, samples: Samples, grid: Grid) -> "Cells":
        steps = np.moveaxis(np.rint(samples.trajectory * grid.fov).astype(int), -1, 0)
        steps -= steps.min((1, 2), keepdims=True)
        codes = np.ravel_multi_index(tuple(steps), steps.max((1, 2)) + 1)
        rank = np.cumsum(np.bincount(codes.ravel()) > 0)
        return cls(rank[codes] - 1, int(rank[-1]))


class Bins(NamedTuple):
    """Each bin's samples, mean and most unusual weights, share of the series (none for a spare bin) and residual."""

    samples: Samples
    weights: Float[np.ndarray, "bins R"]
    outermost: Float[np.ndarray, "bins R"]
    shares: Float[np.ndarray, " bins"]
    residual: Complex[np.ndarray, "bins C M"]

    @classmethod
    def blank(cls, count: int, rank: int, coils: int, cells: Cells, ndim: int) -> "Bins":
        """Zeros in the shapes and types that `pool` gives."""
        values, k = (
            np.zeros((count, coils, cells.room), complex_dtype()),
            np.zeros((count, cells.room, ndim), real_dtype()),
        )
        return cls(
            Samples(values, k, k[..., 0]), np.zeros((count, rank)), np.zeros((count, rank)), np.zeros(count), values
        )


def outermost_frames(
    weights: Weights, labels: Int[np.ndarray, " frames"], count: int, folded: Bool[np.ndarray, " frames"] | bool
) -> Int[np.ndarray, " bins"]:
    """The frame of each bin that the barrier against folds guards: one that is `folded`, or else the most unusual."""
    unusual = (weights**2 / ((weights**2).mean(0) + 1e-12)).sum(1)
    return (np.eye(count)[labels] * (unusual + folded * unusual.max())[:, None]).argmax(0)


def pool(
    response: Response,
    samples: Samples,
    cells: Cells,
    found: FrameResiduals,
    weights: Weights,
    count: int,
    folded: Bool[np.ndarray, " frames"] | bool = False,
) -> Bins:
    """Bin the frames by `weights`, which may belong to other components than `found` and `response` do."""
    # Halfway to equal spreads: strong components need fine bins, and weak ones must still differ between bins.
    labels = bin_frames(weights / np.sqrt(weights.std(0) + 1e-12), count, found.trust)
    members = np.eye(count)[labels] * found.trust[:, None] + 1e-30
    totals = members.sum(0)
    slots = (labels[:, None] * cells.room + cells.labels).ravel()
    evidence = (found.evidence * found.trust[:, None]).ravel()
    mass = np.bincount(slots, evidence, count * cells.room)

    def means(values: np.ndarray) -> np.ndarray:
        sums = [np.bincount(slots, evidence * column, len(mass)) for column in values.reshape(len(slots), -1).T]
        return (np.stack(sums, -1) / np.where(mass > 0, mass, 1)[:, None]).reshape(count, cells.room, -1)

    k = means(np.asarray(samples.trajectory)).astype(real_dtype())
    centres = members.T @ found.weights / totals[:, None]
    modelled = response.samples(k, centres)
    residual = found.residual.swapaxes(1, 2)
    mean_residual = (means(residual.real) + 1j * means(residual.imag)).swapaxes(1, 2).astype(complex_dtype())
    roots = np.sqrt(mass.reshape(count, -1) / totals[:, None]).astype(real_dtype())
    pooled = Samples((modelled + mean_residual).astype(complex_dtype()), k, roots)
    outermost = weights[outermost_frames(weights, labels, count, folded)]
    return Bins(pooled, members.T @ weights / totals[:, None], outermost, totals / totals.sum(), mean_residual)
