"""Self-navigation: when a scan reaches its steady state, and how the subject breathes, from its own samples.

Each frame gives a few features `x`: the coils' samples at the centre of k-space and, if the field of view is known,
the frame's share of the strongest change around the centre. The breathing signal is the combination `a·x` with the
greatest

    variance(a·x) / (variance(second differences of a·x) / 6 + ridge |a|²),

a generalised eigenvector, as in slow feature analysis (Wiskott and Sejnowski, Neural Comput 14:715, 2002). The 6 makes
the ratio 1 for white noise.
"""

import math

import numpy as np
from jaxtyping import Complex, Float

from .._core.arrays import whole_number
from .._core.blocks import blocks_of, is_used, joined, squared_radius, within_band
from .._core.grid import Grid
from .._core.kspace import KSpace, require_kspace
from .._core.pooling import Frames, pooled
from .._operator.data_term import beyond_gain
from .._operator.fourier.grid_transform import GridTransform
from .channels import channel_whitening
from .time_average import RADIUS, TimeAverage, central_samples

Centres = Complex[np.ndarray, "frames coils"]
Surrogate = Float[np.ndarray, " frames"]

FEWEST_FRAMES = 8
# A frame passes the centre if it comes this close, as a share of the trajectory's radius. The centre is read if
# this share of the frames pass it.
_CLOSE, _MOST_PASS = 0.04, 0.9
# A change of the signal's level by less than this is not worth the frames that it would cost.
_STEADY = 0.02
# A combination with less than this share of the variance is not chosen for being smooth.
_RIDGE = 0.003
# The share of the frames that makes a gated image.
_EXHALE = 0.3
# Features that change by less than this share of the signal show only rounding.
_ROUNDING = 1e-6
_ITERATIONS = 30


def breathing_signal(kspace: KSpace, *, skip: int | None = None) -> Float[np.ndarray, " frames"]:
    """One number for each frame that follows the breathing: about 0 at exhale and 1 at a deep inhale.

    It is the combination of the coils' samples at the centre of k-space that varies most against its change from
    frame to frame. Every frame must pass that centre. Exhale is taken to be the end at which the signal lingers.

    Args:
        kspace: The scan, in frames much shorter than a breath.
        skip: The frames at the start to leave out, which get NaN. By default, the approach to steady state.
    """
    check_frames(require_kspace(kspace), FEWEST_FRAMES)
    first = unsteady_frames(kspace) if skip is None else checked_skip(skip, len(kspace), FEWEST_FRAMES)
    surrogate = _navigator(kspace, first)
    used = np.flatnonzero(np.isfinite(surrogate))
    if not len(used):
        missing = (~_centre_samples(kspace).any(1)).sum()
        raise ValueError(
            f"{missing} of the {len(kspace)} frames miss the centre of k-space, where the breathing signal "
            "is read: use longer frames, or give reconstruct_raw a signal of your own as breathing."
        )
    if not np.ptp(np.percentile(surrogate[used], [5, 95])) > _ROUNDING:
        raise ValueError("The centre of k-space is the same in all frames, so it shows no breathing: check the frames.")
    return np.interp(np.arange(len(kspace)), used, from_exhale(surrogate[used]), left=np.nan)


def gated_frames(kspace: KSpace, grid: Grid) -> Frames:
    """The steady frames nearest to exhale. They need not pass the centre of k-space."""
    return exhale_frames(from_exhale(_navigator(kspace, unsteady_frames(kspace), grid)))


def exhale_frames(surrogate: Surrogate, skip: int = 0) -> Frames:
    """Amplitude gating: the frames after the first `skip` in which `surrogate` is lowest, and not NaN."""
    frames = np.flatnonzero(np.isfinite(surrogate[skip:])) + skip
    return np.sort(frames[np.argsort(surrogate[frames], kind="stable")[: max(round(_EXHALE * len(frames)), 1)]])


def from_exhale(surrogate: Surrogate) -> Surrogate:
    """`surrogate` from about 0, at the end where it lingers, to about 1."""
    low, middle, high = np.nanpercentile(surrogate, [5, 50, 95])
    scaled = (surrogate - low) / max(high - low, 1e-30)
    return 1 - scaled if 2 * middle > low + high else scaled


def unsteady_frames(kspace: KSpace) -> int:
    """How many frames at the start have a level of signal that the second half of the scan never has."""
    centres = _centre_samples(kspace)
    frames = np.flatnonzero(centres.any(1))
    if len(frames) < 2 * FEWEST_FRAMES:
        return 0
    level = np.linalg.norm(centres[frames], axis=1)
    low, high = np.percentile(level[len(level) // 2 :], [2, 98])
    excess = np.maximum(level - high, low - level)
    if excess[0] < max(_STEADY * high, high - low):
        return 0
    # The decay goes on unseen for a while under the swing of the breathing.
    visible = frames[np.argmax(excess < max(0.25 * _STEADY * high, 0.25 * (high - low)))]
    return min(math.ceil(1.25 * visible), len(kspace) // 2)


def check_frames(kspace: KSpace, least: int) -> None:
    if len(kspace) < least:
        raise ValueError(
            f"The scan has {len(kspace)} frame{'s' * (len(kspace) > 1)}, and at least {least} are needed. If the file "
            "has no frame counter, give frame_duration (--frame-duration) or readouts_per_frame "
            "(--readouts-per-frame) for frames of 0.1 to 0.3 s. A single image needs only reconstruct_image."
        )


def checked_skip(skip: int, frames: int, least: int) -> int:
    if frames - whole_number(skip, "skip", 0) < least:
        raise ValueError(f"skip (--skip) is {skip}, which leaves fewer than {least} of the {frames} frames: lower it.")
    return int(skip)


def _navigator(kspace: KSpace, first: int, grid: Grid | None = None) -> Surrogate:
    """The breathing signal at any scale and sign. It is NaN before frame `first`, and where a feature is missing."""
    centres = _centre_samples(kspace)
    passes, used = np.asarray(centres.any(1)), np.arange(len(kspace)) >= first
    surrogate = np.full(len(kspace), np.nan) if grid is None else _strongest_change(kspace, grid)
    if passes[first:].mean() < _MOST_PASS:
        return np.where(used, surrogate, np.nan)
    used &= passes if grid is None else passes & np.isfinite(surrogate)
    features = _without_drift(centres[used])
    if grid is not None:
        # It weighs as much as the centre: either may be the one that follows the breathing.
        size = max(np.sqrt(features.var(0).sum()), _ROUNDING) / (surrogate[used].std() or 1)
        features = np.c_[features, size * surrogate[used]]
    surrogate[used], surrogate[~used] = _slowest_combination(features), np.nan
    return surrogate


def _slowest_combination(features: Float[np.ndarray, "frames n"]) -> Surrogate:
    from scipy.linalg import eigh

    trend = np.vander(np.linspace(-1, 1, len(features)), 2)
    steady = features - trend @ np.linalg.lstsq(trend, features)[0]
    total, fast = steady.T @ steady, np.diff(steady, 2, axis=0)
    # What changes from frame to frame is the heart, noise, and the direction of each readout.
    unwanted = fast.T @ fast / 6 + (_RIDGE * np.trace(total) + 1e-30) * np.eye(len(total))
    combination = eigh(total, unwanted)[1][:, -1]
    return (features - features.mean(0)) @ combination / np.linalg.norm(combination)


def _centre_samples(kspace: KSpace) -> Centres:
    """Each frame's mean over its innermost samples, whitened. It is zero for a frame that misses the centre."""
    closest, reach = np.full(len(kspace), np.inf), 0.0
    for frames, _, block in blocks_of(kspace):
        squared = squared_radius(np.asarray(block.trajectory))
        reach = max(reach, float(np.sqrt(squared.max())))
        closest[frames] = np.minimum(closest[frames], np.where(is_used(block), squared, np.inf).min(1))
    # One radius for all frames: samples from different distances do not compare.
    limit = min(1.5 * np.sqrt(np.percentile(closest, 10, method="lower")) + 1e-3 * reach, _CLOSE * reach)
    sums, counts = np.zeros((len(kspace), kspace.coils), complex), np.zeros(len(kspace))
    for frames, _, block in blocks_of(kspace):
        inner = (squared_radius(np.asarray(block.trajectory)) <= limit**2) & is_used(block)
        rows, columns = np.divmod(np.flatnonzero(inner), inner.shape[1])
        np.add.at(sums[frames], rows, np.asarray(block.samples)[rows, :, columns])
        counts[frames] += np.bincount(rows, minlength=len(inner))
    return sums / np.maximum(counts, 1)[:, None] @ channel_whitening(kspace).T


def _without_drift(centres: Centres) -> Float[np.ndarray, "frames 2*coils"]:
    """Drift of the field turns all coils alike. With enough coils, drift of the level can be divided out as well."""
    centres = centres / np.abs(centres).max()
    common = centres @ np.linalg.svd(centres, full_matrices=False)[2][0].conj()
    centres = centres / (common if centres.shape[1] >= 4 else np.exp(1j * np.angle(common)))[:, None]
    return np.concatenate([centres.real, centres.imag], 1)


def _strongest_change(kspace: KSpace, grid: Grid) -> Surrogate:
    """Each frame's share of the one pattern in k-space that best explains how the frames differ from their mean.

    `difference[frame, cell] = share[frame] pattern[cell]` is fitted by alternating least squares, since a frame visits
    few cells. An even coil sees breathing here, and not in its centre sample. It is NaN for a frame with no signal.
    """
    from scipy.sparse import csr_array

    band = tuple(RADIUS[grid.ndim] / grid.fov)
    kspace = joined(block._replace(kspace=within_band(block.kspace, band)) for block in blocks_of(kspace))
    average = TimeAverage(*central_samples(pooled(kspace), grid), grid)
    k = np.broadcast_to(kspace.trajectory, (*kspace.samples[:, 0].shape, grid.ndim))
    radius = np.linalg.norm(k * grid.fov, axis=-1)
    near = (radius <= 0.9 * RADIUS[grid.ndim]) & (True if kspace.weights is None else np.asarray(kspace.weights) > 0)
    frame, column = np.nonzero(near)
    mean = GridTransform(average.grid, k[near], kspace.coils, 1e-3)(average.images).T * (1 + radius[near, None])
    measured = np.asarray(kspace.samples)[frame, :, column] * (1 + radius[near, None])
    differences = np.zeros_like(mean)
    for rows in np.split(np.arange(len(frame)), np.flatnonzero(np.diff(frame)) + 1):
        # At the mean's gain, with the sign that does not matter here.
        differences[rows] = beyond_gain(measured[rows].ravel(), mean[rows].ravel()).reshape(len(rows), -1)

    # Half a cycle across the field of view wide, so that the pattern is nearly constant in each.
    cell = np.unique(np.rint(2 * k[near] * grid.fov) @ 2.0 ** (10 * np.arange(grid.ndim)), return_inverse=True)[1]
    values = np.ascontiguousarray(differences).view(differences.real.dtype)
    columns = (cell[:, None] * values.shape[1] + np.arange(values.shape[1])).ravel()
    at = (frame.repeat(values.shape[1]), columns)
    sums, counts = (csr_array((v.ravel(), at), (len(k), columns.max() + 1)) for v in (values, np.ones(values.shape)))
    surrogate = np.random.default_rng(0).normal(size=len(k))
    for _ in range(_ITERATIONS):
        surrogate = (surrogate - surrogate.mean()) / (surrogate.std() or 1)
        pattern = (surrogate @ sums) / (surrogate**2 @ counts + 2)
        surrogate = (sums @ pattern) / (counts @ pattern**2 + 1e-30)
    return np.where(np.bincount(frame, np.abs(measured).sum(1), len(k)) > 0, surrogate, np.nan)
