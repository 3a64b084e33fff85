"""Finding samples that a spike, a burst of noise or a failed readout has spoilt.

No model of the object is used, so motion is never mistaken for a fault. Real k-space has bright lines and points too,
but they recur at the mirrored position, in neighbouring readouts or in other frames.
"""

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from .._core.arrays import AnyArray
from .._core.kspace import KSpace, Labels, labelled_trajectory

# A spike has this many times the power of the strongest sample around it, and of the typical one.
_OVER_STRONGEST, _OVER_TYPICAL = 5.0, 25.0
# In samples: how far a spike rings along the readout.
_RINGING = 4
# Below this share of the peak's power, a spike does no harm.
_HARMLESS = 1e-5
# A burst has this many times the power of other readouts at their far ends.
_BURST = 100.0
# A failed readout misses its frame's value at the centre of k-space by this share, and this many times the usual.
_MISS, _OVER_USUAL_MISS = 0.4, 10.0
_FEWEST_PEERS, _FEWEST_SAMPLES = 5, 16
_PIECE_SAMPLES = 2**20


def corrupt_in(kspace: KSpace) -> Bool[np.ndarray, "frames M"]:
    """`corrupt_samples` of a scan."""
    return corrupt_samples(np.asarray(kspace.samples), *labelled_trajectory(kspace), kspace.weights)


def corrupt_samples(
    samples: Complex[np.ndarray, "frames C M"],
    trajectory: Float[np.ndarray, "*frames M d"],
    labels: Labels,
    weights: Float[AnyArray, "frames M"] | None,
) -> Bool[np.ndarray, "frames M"]:
    """Which of the samples with weight to leave out. Frames are searched in pieces that bound the memory."""
    used = np.ones(samples[:, 0].shape, bool) if weights is None else np.asarray(weights) > 0
    k, labels = np.broadcast_to(trajectory, (*used.shape, trajectory.shape[-1])), np.broadcast_to(labels, used.shape)
    size = max(_PIECE_SAMPLES // samples.shape[-1], 1)
    pieces = (slice(first, first + size) for first in range(0, len(samples), size))
    return np.concatenate([_corrupt_in_piece(samples[rows], k[rows], labels[rows], used[rows]) for rows in pieces])


def _corrupt_in_piece(
    samples: Complex[np.ndarray, "frames C M"],
    trajectory: Float[np.ndarray, "frames M d"],
    labels: Labels,
    used: Bool[np.ndarray, "frames M"],
) -> Bool[np.ndarray, "frames M"]:
    scale = np.abs(samples).max((1, 2), keepdims=True)
    power = (np.abs(samples / np.where(scale > 0, scale, 1)) ** 2).sum(1) * used
    # Each frame by its own level, which a spike does not set.
    level = np.sqrt(power).mean(1, keepdims=True) ** 2
    power = (power / np.where(level > 0, level, 1)).ravel()
    k, readout = trajectory.reshape(len(power), -1), np.cumsum(np.diff(labels, prepend=-1).ravel() != 0) - 1
    starts, radius = np.flatnonzero(np.diff(readout, prepend=-1)), np.sqrt(np.vecdot(k, k))
    lengths = np.diff(starts, append=len(power))
    whole = (lengths >= _FEWEST_SAMPLES) & np.logical_and.reduceat(used.ravel(), starts)

    corrupt = np.zeros(len(power), bool)
    for index in _spikes(power, k, radius, (lengths >= _FEWEST_SAMPLES // 2)[readout]):
        near = slice(max(index - _RINGING, 0), index + _RINGING + 1)
        corrupt[near] |= readout[near] == readout[index]
    for length in np.unique(lengths[whole]):
        rows = starts[whole & (lengths == length), None] + np.arange(length)
        if len(rows) >= _FEWEST_PEERS:
            corrupt[rows[_noise_bursts(power[rows], radius[rows]) | _failed_readouts(samples, rows, k, radius)]] = True
    return corrupt.reshape(used.shape) & used


def _spikes(
    power: Float[np.ndarray, " n"],
    k: Float[np.ndarray, "n d"],
    radius: Float[np.ndarray, " n"],
    eligible: Bool[np.ndarray, " n"],
) -> Int[np.ndarray, " spikes"]:
    """Samples far above their own readout, their neighbours in k-space and those of their mirror image."""
    padded, around = np.pad(power, _RINGING), np.zeros_like(power)
    for shift in (*range(_RINGING - 1), *range(_RINGING + 2, 2 * _RINGING + 1)):
        np.maximum(around, padded[shift : shift + len(power)], out=around)
    found = np.flatnonzero(eligible & (power > _OVER_STRONGEST * around) & (power > _HARMLESS * power.max()))
    # The echo itself stands alone, and may be a few samples off centre.
    step = np.minimum(*(np.linalg.norm(k[found] - k[(found + side) % len(k)], axis=1) for side in (-1, 1)))
    found = found[radius[found] > 4 * step]
    nearby = np.clip(found[:, None] + np.r_[-10:-1, 2:11], 0, len(power) - 1)
    found = found[power[found] > _OVER_TYPICAL * np.median(power[nearby], 1)]
    if not len(found):
        return found

    from scipy.spatial import KDTree

    tree, count = KDTree(k, balanced_tree=False, compact_nodes=False), min(8, len(k))
    neighbours = np.hstack([tree.query(sign * k[found], count)[1] for sign in (1, -1)])
    others = np.where(np.abs(neighbours - found[:, None]) > 1, power[neighbours], 0)
    return found[power[found] > _OVER_STRONGEST * others.max(1)]


def _noise_bursts(
    power: Float[np.ndarray, "readouts n"], radius: Float[np.ndarray, "readouts n"]
) -> Bool[np.ndarray, " readouts"]:
    """Readouts that are loud out to their ends, and do not fade with the distance from the centre as signal does."""
    outward, quarter = np.take_along_axis(power, np.argsort(radius, 1), 1), power.shape[1] // 4
    near, far = np.median(outward[:, quarter : 2 * quarter], 1), np.median(outward[:, -quarter:], 1)
    return (far > _BURST * np.quantile(far, 0.75)) & (far > _HARMLESS * power.max()) & (near < 3 * far)


def _failed_readouts(
    samples: Complex[np.ndarray, "frames C M"],
    rows: Int[np.ndarray, "readouts n"],
    k: Float[np.ndarray, "n d"],
    radius: Float[np.ndarray, " n"],
) -> Bool[np.ndarray, " readouts"]:
    """Readouts through the centre of k-space that disagree there with the others of their frame."""
    nearest = np.take_along_axis(rows, radius[rows].argmin(1)[:, None], 1)[:, 0]
    step = np.linalg.norm(k[rows[:, rows.shape[1] // 2]] - k[rows[:, rows.shape[1] // 2 - 1]], axis=1)
    central = np.flatnonzero(radius[nearest] <= 0.55 * step)
    frames, columns = np.divmod(nearest[central], samples.shape[-1])
    misses = np.zeros(len(rows))
    for frame in np.flatnonzero(np.bincount(frames) >= _FEWEST_PEERS):
        values = samples[frame][:, columns[frames == frame]].astype(complex)
        usual = np.median(values.real, 1, keepdims=True) + 1j * np.median(values.imag, 1, keepdims=True)
        if usual.any():
            own = np.linalg.norm(values - usual, axis=0) / np.linalg.norm(usual)
            misses[central[frames == frame]] = own * (own > _OVER_USUAL_MISS * np.median(own))
    return misses > _MISS


def count_readouts(marked: Bool[np.ndarray, "frames M"], labels: Labels) -> Int[np.ndarray, " frames"]:
    """How many readouts of each frame have a marked sample."""
    return np.array([len(np.unique(own[chosen])) for own, chosen in zip(labels, marked, strict=True)], np.int32)
