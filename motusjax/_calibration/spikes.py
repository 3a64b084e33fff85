"""Finding samples that a spike, a burst of noise or a failed readout has spoilt.

No model of the object is used, so motion is never mistaken for a fault. Real k-space has bright lines and points too,
but they recur at the mirrored position, in neighbouring readouts or in other frames.
"""

import zlib

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from .._core.arrays import AnyArray
from .._core.blocks import squared_radius
from .._core.kspace import KSpace, Labels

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
# In steps along its readout: how far from a spike, or its mirror image, other samples can vouch for it.
_VICINITY = 8

# For each frame that was searched: its checksum with an empty run, then with each run of columns that is corrupt.
Searched = Int[np.ndarray, "runs 3"]


def corrupt_samples(
    samples: Complex[np.ndarray, "frames C M"],
    trajectory: Float[np.ndarray, "*frames M d"],
    labels: Labels,
    weights: Float[AnyArray, "frames M"] | None,
) -> Bool[np.ndarray, "frames M"]:
    """Which of the samples with weight to leave out, in a block of frames."""
    used = np.ones(samples[:, 0].shape, bool) if weights is None else np.asarray(weights) > 0
    trajectory = np.broadcast_to(trajectory, (*used.shape, trajectory.shape[-1]))
    labels, (power, peaks) = np.broadcast_to(labels, used.shape), _relative_power(samples)
    power *= used
    # Each frame by its own level, which neither a spike nor padding sets.
    counts = np.maximum(np.count_nonzero(used, axis=1, keepdims=True), 1).astype(power.dtype)
    level = (np.sqrt(power).sum(1, keepdims=True) / counts) ** 2
    power = (power / np.where(level > 0, level, 1)).ravel()
    # A frame that misses the centre of k-space is quiet, and its noise is no burst for being raised to that level.
    loudness = level[:, 0] * peaks**2
    quiet = np.minimum(loudness / (np.median(loudness[loudness > 0]) if loudness.any() else 1), 1).astype(power.dtype)
    k, readout = trajectory.reshape(len(power), -1), np.cumsum(np.diff(labels, prepend=-1).ravel() != 0) - 1
    starts, radius = np.flatnonzero(np.diff(readout, prepend=-1)), np.sqrt(squared_radius(k))
    lengths = np.diff(starts, append=len(power))
    whole = (lengths >= _FEWEST_SAMPLES) & np.logical_and.reduceat(used.ravel(), starts)

    corrupt = np.zeros(len(power), bool)
    for index in _spikes(power, k, radius, (lengths >= _FEWEST_SAMPLES // 2)[readout]):
        near = slice(max(index - _RINGING, 0), index + _RINGING + 1)
        corrupt[near] |= readout[near] == readout[index]
    for length in np.unique(lengths[whole]):
        rows = starts[whole & (lengths == length), None] + np.arange(length)
        if len(rows) >= _FEWEST_PEERS:
            bursts = _noise_bursts(power[rows] * quiet[rows[:, :1] // used.shape[1]], radius[rows])
            corrupt[rows[bursts | _failed_readouts(samples, rows, k, radius)]] = True
    return corrupt.reshape(used.shape) & used


def _relative_power(
    samples: Complex[np.ndarray, "frames C M"],
) -> tuple[Float[np.ndarray, "frames M"], Float[np.ndarray, " frames"]]:
    """Summed over the coils, and relative to each frame's peak so that no scale overflows; and those peaks."""
    power = np.zeros(samples[:, 0].shape, samples.real.dtype)
    peaks = np.zeros(len(samples))
    for index, frame in enumerate(samples):
        parts = np.ascontiguousarray(frame, np.result_type(frame, np.complex64)).view(power.dtype)
        peaks[index] = peak = max(parts.max(), -parts.min())
        parts = parts / (peak or 1)
        squares = np.einsum("cm,cm->m", parts, parts)
        np.add(squares[::2], squares[1::2], out=power[index])
    return power, peaks / (peaks.max() or 1)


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
    found = found[radius[found] > 4 * _step_at(k, found)]
    nearby = np.clip(found[:, None] + np.r_[-10:-1, 2:11], 0, len(power) - 1)
    found = found[power[found] > _OVER_TYPICAL * np.median(power[nearby], 1)]
    if not len(found):
        return found

    from scipy.spatial import KDTree

    # The echo of every readout that misses the centre gets this far, so the tree holds only what lies around them.
    near = _around(k, k[found], _VICINITY * float(_step_at(k, found).max()))
    tree, count = KDTree(k[near], balanced_tree=False, compact_nodes=False), min(8, len(near))
    neighbours = near[np.hstack([tree.query(sign * k[found], range(1, count + 1))[1] for sign in (1, -1)])]
    others = np.where(np.abs(neighbours - found[:, None]) > 1, power[neighbours], 0)
    return found[power[found] > _OVER_STRONGEST * others.max(1)]


def _step_at(k: Float[np.ndarray, "n d"], indices: Int[np.ndarray, " m"]) -> Float[np.ndarray, " m"]:
    return np.minimum(*(np.linalg.norm(k[indices] - k[(indices + side) % len(k)], axis=1) for side in (-1, 1)))


def _around(k: Float[np.ndarray, "n d"], points: Float[np.ndarray, "m d"], reach: float) -> Int[np.ndarray, " near"]:
    """The samples within `reach` of `points` or their mirror images on every axis, and some more."""
    near = np.arange(len(k))
    for axis in range(k.shape[1] if reach > 0 else 0):
        cells = np.floor(np.abs(points[:, axis]) / reach)[:, None] + [-1, 0, 1]
        near = near[np.isin(np.floor(np.abs(k[near, axis]) / reach).astype(np.int64), cells.astype(np.int64))]
    return near


def _noise_bursts(
    power: Float[np.ndarray, "readouts n"], radius: Float[np.ndarray, "readouts n"]
) -> Bool[np.ndarray, " readouts"]:
    """Readouts that are loud out to their ends, and do not fade with the distance from the centre as signal does."""
    # Few readouts are loud enough over a quarter of their length for their samples to need sorting.
    harmful = _HARMLESS * power.max()
    if (np.count_nonzero(power > harmful, 1) < power.shape[1] // 8).all():
        return np.zeros(len(power), bool)
    outward, quarter = np.take_along_axis(power, np.argsort(radius, 1), 1), power.shape[1] // 4
    near, far = np.median(outward[:, quarter : 2 * quarter], 1), np.median(outward[:, -quarter:], 1)
    return (far > _BURST * np.quantile(far, 0.75)) & (far > harmful) & (near < 3 * far)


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


def count_readouts(marked: Bool[np.ndarray, "frames M"], kspace: KSpace) -> Int[np.ndarray, " frames"]:
    """How many readouts of each frame have a marked sample."""
    counts = np.zeros(len(marked), np.int32)
    for frame in np.flatnonzero(marked.any(1)):
        counts[frame] = len(np.unique(kspace[frame : frame + 1].readouts[0, marked[frame]]))
    return counts


# What a search finds depends on the frames around it. So calibration keeps its findings, and the same frames get the
# same answer later, in any grouping and with no second search.


def frame_checksums(kspace: KSpace) -> Int[np.ndarray, " frames"]:
    sums = [zlib.crc32(np.ascontiguousarray(frame).data) for frame in np.asarray(kspace.samples)]
    if kspace.weights is not None:
        sums = [zlib.crc32((own > 0).data, start) for own, start in zip(np.asarray(kspace.weights), sums, strict=True)]
    return np.array(sums, np.uint32).view(np.int32)


def searched_record(checksums: Int[np.ndarray, " frames"], corrupt: Bool[np.ndarray, "frames M"]) -> Searched:
    runs = [np.c_[checksums, np.zeros((len(checksums), 2))]]
    for frame in np.flatnonzero(corrupt.any(1)):
        ends = np.flatnonzero(np.diff(corrupt[frame], prepend=False, append=False)).reshape(-1, 2)
        runs.append(np.c_[np.full(len(ends), checksums[frame]), ends])
    return np.concatenate(runs).astype(np.int32)


def recalled(record: Searched, kspace: KSpace) -> tuple[Bool[np.ndarray, " frames"], Bool[np.ndarray, "frames M"]]:
    """Which frames are in `record`, and their corrupt samples."""
    checksums, corrupt = frame_checksums(kspace), np.zeros(kspace.samples[:, 0].shape, bool)
    for checksum, start, stop in record[record[:, 2] > 0]:
        corrupt[checksums == checksum, start:stop] = True
    return np.isin(checksums, record[:, 0]), corrupt
