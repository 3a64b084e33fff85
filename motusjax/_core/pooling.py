"""Samples and frames in groups: pooled into one frame, binned by likeness, sorted into cells and shells, held out."""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from .arrays import namespace
from .grid import Grid, anatomical_length, centred_grid
from .kspace import KSpace

Frames = Int[np.ndarray, " n"]

_DENSITY_ITERATIONS = 10
# Shells are half an octave wide, and the first ends here, in cycles per anatomical length. Saved results rely on it.
SHELLS, _FIRST_EDGE = 16, 2.0**-4.5
# A ball of k-space is covered if samples fill this share of its cells. Coils make up for the rest.
_COVERED = 0.8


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
    """The share of a Cartesian cell that each sample stands for, at most 1.

    It iterates `w = w / (w * C)`, where `* C` convolves with the gridding kernel, which is linear here, and reads the
    result at the samples (Pipe and Menon, Magn Reson Med 41:179, 1999).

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


def bin_frames(
    states: Float[np.ndarray, "frames n"], count: int, weights: Float[np.ndarray, " frames"], spread: float = 1e-6
) -> Int[np.ndarray, " frames"]:
    """Each frame's bin, numbered from 0, such that the frames of a bin have like motion `states`.

    The bin with the greatest scatter, `sum(weights |state - mean|²)`, is cut through its mean and across its principal
    axis (Boley, Data Min Knowl Discov 2:325, 1998). That goes on until there are `count` bins, or until the
    root-mean-square distance of the states from their bins' means is at most `spread`.
    """

    def offsets(members: Bool[np.ndarray, " frames"]) -> Float[np.ndarray, "members n"]:
        return states[members] - weights[members] @ states[members] / (weights[members].sum() or 1)

    def scatter(members: Bool[np.ndarray, " frames"]) -> float:
        return float(weights[members] @ (offsets(members) ** 2).sum(1))

    labels, scatters = np.zeros(len(states), int), np.zeros(count)
    scatters[0] = scatter(labels == 0)
    for new in range(1, count):
        if not scatters.sum() > spread**2 * weights.sum():
            break
        members = labels == (widest := scatters.argmax())
        centred = offsets(members)
        axis = np.linalg.svd(np.sqrt(weights[members, None]) * centred, full_matrices=False)[2][0]
        labels[members] = np.where(centred @ axis > 0, new, widest)
        scatters[widest], scatters[new] = scatter(labels == widest), scatter(labels == new)
    return labels


def mirrored_cells(
    trajectory: Float[np.ndarray, "*frames M d"], grid: Grid, width: float = 1
) -> Int[np.ndarray, "*frames M"]:
    """A number for each sample's cell, `width` cycles per field of view wide, which its mirror image shares.

    Samples within one cell, or at `k` and `-k` of a real image, share their signal and the model's error.
    """
    cells = np.round(trajectory * (grid.fov / width).astype(trajectory.dtype)).astype(np.int32)
    return np.abs(sum(cells[..., axis] * 1021**axis for axis in range(grid.ndim)))


def shell_of(trajectory: Float[np.ndarray, "M d"], grid: Grid) -> Int[np.ndarray, " M"]:
    return np.searchsorted(shell_edges(grid)[1:-1] ** 2, (trajectory**2).sum(1))


def shell_edges(grid: Grid) -> Float[np.ndarray, " shells+1"]:
    """In cycles/mm. The last shell also takes all that lies beyond it."""
    return np.r_[0, _FIRST_EDGE * 2 ** (np.arange(SHELLS) / 2)] / anatomical_length(grid)


def held_out(
    labels: Int[np.ndarray, "*shape"], share: float = 0.1, seed: int | None = None
) -> Bool[np.ndarray, "*shape"]:
    """Which data to keep from a fit, so that they can judge it: those with `frac((label + 1) √2 + offset) < share`.

    Data that would give each other away must share a label, as in `mirrored_cells`. An irrational step spreads the
    choice evenly over any run of labels, and neither breathing nor a golden-angle trajectory keeps time with this one.
    `seed` draws the offset. Without one it is 0, which keeps label 0, the centre of k-space, in the fit.
    """
    offset = 0.0 if seed is None else np.random.default_rng(seed).random()
    return ((labels + 1.0) * 2**0.5 + offset) % 1 < share


def covered_radius(pool: Pool, density: Float[np.ndarray, " M"], grid: Grid) -> float:
    """How far out the samples make an image, in cycles/mm."""
    limits = np.minimum(np.array(grid.shape) // 2, np.ceil(np.abs(pool.trajectory).max() * grid.fov)).astype(int)
    step, nodes = 1 / grid.fov.max(), centred_grid(2 * limits + 1, 1 / grid.fov).points
    cells = np.bincount(np.rint(np.linalg.norm(nodes, axis=-1) / step).astype(int).ravel())
    filled = np.bincount(np.rint(np.linalg.norm(pool.trajectory, axis=1) / step).astype(int), density, len(cells))
    return float(step * np.flatnonzero(filled[: len(cells)].cumsum() >= _COVERED * cells.cumsum()).max(initial=0))
