"""K-space in bulk: frames pooled into one, and samples grouped into cells and shells."""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from .arrays import namespace
from .grid import Grid, anatomical_length
from .kspace import KSpace

# Treating several frames as one, and evening out the density of their samples.


Frames = Int[np.ndarray, " n"]
_DENSITY_ITERATIONS = 10


class Pool(NamedTuple):
    """Samples with positive weight, in no particular order."""

    samples: Complex[np.ndarray, "coils M"]
    trajectory: Float[np.ndarray, "M d"]
    weights: Float[np.ndarray, " M"]

    def where(self, kept: np.ndarray) -> "Pool":
        return Pool(self.samples[:, kept], self.trajectory[kept], self.weights[kept])

    def padded(self, count: int) -> "Pool":
        """Filled up with samples of zero weight."""
        extra = (0, count - len(self.weights))
        trajectory = np.pad(self.trajectory, (extra, (0, 0)), "edge" if len(self.weights) else "constant")
        return Pool(namespace(self.samples).pad(self.samples, ((0, 0), extra)), trajectory, np.pad(self.weights, extra))


def pooled(kspace: KSpace) -> Pool:
    """All frames as one. Frames that share a trajectory are averaged."""
    xp = namespace(kspace.samples)
    samples, trajectory = xp.asarray(kspace.samples), np.asarray(kspace.trajectory)
    weights = np.ones(samples[:, 0].shape, np.float32) if kspace.weights is None else np.asarray(kspace.weights)
    if trajectory.ndim == 2:
        total = weights.sum(0)
        pool = Pool(xp.einsum("fcm,fm->cm", samples, weights / np.where(total > 0, total, 1)), trajectory, total)
    else:
        pool = Pool(xp.concatenate(list(samples), 1), trajectory.reshape(-1, trajectory.shape[-1]), weights.ravel())
    return pool if pool.weights.all() else pool.where(pool.weights > 0)


def density_weights(cycles: Float[np.ndarray, "M d"], weights: Float[np.ndarray, " M"]) -> Float[np.ndarray, " M"]:
    """The share of a Cartesian cell that each sample stands for, at most 1, by the iteration of Pipe and Menon.

    Args:
        cycles: The samples' positions, in cycles per field of view.
        weights: Their weights, whose ratios are kept between neighbours.
    """
    from scipy.sparse import csr_array

    below = np.floor(cycles + 1e-4)
    fraction = np.maximum(cycles - below, 0).astype(np.float32)
    below = (below - below.min(0)).astype(np.int64)
    shape = tuple(below.max(0) + 2)
    corners = list(itertools.product((0, 1), repeat=len(shape)))
    shares = np.stack([np.where(corner, fraction, 1 - fraction).prod(1) for corner in corners], 1)
    cells = np.ravel_multi_index(tuple(below.T), shape)[:, None] + np.ravel_multi_index(np.transpose(corners), shape)
    rows = np.arange(0, shares.size + 1, len(corners))
    gridding = csr_array((shares.ravel(), cells.ravel(), rows), (len(cycles), int(np.prod(shape))))
    found = np.maximum(weights / weights.max(), 1e-20).astype(np.float32)
    for _ in range(_DENSITY_ITERATIONS):
        found /= gridding @ (found @ gridding)
    return np.minimum(found, 1)


# Parts of k-space: cells whose samples repeat each other, and shells about the centre.


# Shells are half an octave wide, and the first ends here, in cycles per anatomical length. Saved results rely on it.
SHELLS, _FIRST_EDGE = 16, 2.0**-4.5
_HELD_OUT_EVERY = 10


def mirrored_cells(
    trajectory: Float[np.ndarray, "*frames M d"], grid: Grid, width: float = 1
) -> Int[np.ndarray, "*frames M"]:
    """A number for each sample's cell, `width` cycles per field of view wide, which its mirror image shares.

    Samples within one cell, or at `k` and `-k` of a real image, share their signal and the model's error.
    """
    cells = np.round(trajectory * (grid.fov / width).astype(trajectory.dtype)).astype(np.int32)
    return np.abs(sum(cells[..., axis] * 1021**axis for axis in range(grid.ndim)))


def held_out(trajectory: Float[np.ndarray, "*frames M d"], grid: Grid) -> Bool[np.ndarray, "*frames M"]:
    """A fixed, scattered tenth of the cells."""
    cells = mirrored_cells(trajectory, grid).astype(np.uint32)
    return (cells > 0) & ((cells * np.uint32(2654435761) >> 16) % _HELD_OUT_EVERY == 0)


def shell_of(trajectory: Float[np.ndarray, "M d"], grid: Grid) -> Int[np.ndarray, " M"]:
    return np.searchsorted(shell_edges(grid)[1:-1] ** 2, (trajectory**2).sum(1))


def shell_edges(grid: Grid) -> Float[np.ndarray, " shells+1"]:
    """In cycles/mm. The last shell also takes all that lies beyond it."""
    return np.r_[0, _FIRST_EDGE * 2 ** (np.arange(SHELLS) / 2)] / anatomical_length(grid)
