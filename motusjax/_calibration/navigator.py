"""What the centre of k-space says about the scan: when it reaches its steady state, and how the subject breathes."""

import math

import numpy as np
from jaxtyping import Complex, Float

from .._core.arrays import whole_number
from .._core.grid import Grid
from .._core.kspace import KSpace, require_kspace
from .._core.pooling import Frames, pooled
from .._operator.data_term import beyond_gain
from .._operator.fourier.grid_transform import GridTransform
from .channels import whitening
from .time_average import RADIUS, TimeAverage, central_samples

Centres = Complex[np.ndarray, "frames coils"]

FEWEST_FRAMES = 8
# A frame passes the centre if it comes this close, as a share of the trajectory's radius.
_CLOSE = 0.04
# A change of the signal's level by less than this is not worth the frames that it would cost.
_STEADY = 0.02
# A combination with less than this share of the variance is not chosen for being smooth.
_STRENGTH = 0.003


def breathing_signal(kspace: KSpace, *, skip: int | None = None) -> Float[np.ndarray, " frames"]:
    """One number for each frame that follows the breathing: about 0 at exhale and 1 at a deep inhale.

    It is the combination of the coils' samples at the centre of k-space that varies most against its change from
    frame to frame. Every frame must pass that centre. Exhale is taken to be the end at which the signal lingers.

    Args:
        kspace: The scan, in frames much shorter than a breath.
        skip: The frames at the start to leave out, which get NaN. By default, the approach to steady state.
    """
    check_frames(require_kspace(kspace), FEWEST_FRAMES)
    centres, present = centre_samples(kspace)
    first = unsteady_frames(kspace) if skip is None else checked_skip(skip, len(kspace), FEWEST_FRAMES)
    if present[first:].mean() < 0.9:
        raise ValueError(
            f"{(~present).sum()} of the {len(kspace)} frames miss the centre of k-space, where the breathing signal "
            "is read: use longer frames, or give reconstruct_raw a signal of your own as breathing."
        )
    used = np.flatnonzero(present[first:]) + first
    surrogate = _slow_component(centres[used])
    if not np.ptp(np.percentile(surrogate, [5, 95])) > 1e-6:
        raise ValueError("The centre of k-space is the same in all frames, so it shows no breathing: check the frames.")
    return np.interp(np.arange(len(kspace)), used, from_exhale(surrogate), left=np.nan)


def from_exhale(surrogate: Float[np.ndarray, " frames"]) -> Float[np.ndarray, " frames"]:
    """`surrogate` from about 0, at the end where it lingers, to about 1."""
    low, high = np.percentile(surrogate, [5, 95])
    scaled = (surrogate - low) / max(high - low, 1e-30)
    return 1 - scaled if np.median(scaled) > 0.5 else scaled


def unsteady_frames(kspace: KSpace) -> int:
    """How many frames at the start have a level of signal that the second half of the scan never has."""
    centres, present = centre_samples(kspace)
    frames = np.flatnonzero(present)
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


def centre_samples(kspace: KSpace) -> tuple[Centres, np.ndarray]:
    """Each frame's mean over its innermost samples, whitened, and whether it has any near the centre."""
    radius = np.linalg.norm(kspace.trajectory, axis=-1)
    reach, weights = radius.max(), 1.0 if kspace.weights is None else np.asarray(kspace.weights)
    radius = np.broadcast_to(np.where(weights > 0, radius, np.inf), kspace.samples[:, 0].shape)
    # One radius for all frames: samples from different distances do not compare.
    nearest = np.percentile(radius.min(1), 10, method="lower")
    inner = radius <= min(1.5 * nearest + 1e-3 * reach, _CLOSE * reach)
    shares = (inner / np.maximum(inner.sum(1, keepdims=True), 1)).astype(np.float32)
    centres = np.einsum("fcm,fm->fc", kspace.samples, shares).astype(complex)
    if kspace.noise is not None and np.any(kspace.noise):
        centres = centres @ whitening(np.asarray(kspace.noise)).T
    return centres, centres.any(1)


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


def _slow_component(centres: Centres) -> Float[np.ndarray, " frames"]:
    from scipy.linalg import eigh
    from scipy.signal import detrend

    centres = centres / np.abs(centres).max()
    pattern = np.linalg.svd(centres, full_matrices=False)[2][0]
    common = centres @ pattern.conj()
    # Drift of the field turns all coils alike. With enough coils, drift of the level can be divided out as well.
    centres = centres / (common if centres.shape[1] >= 4 else np.exp(1j * np.angle(common)))[:, None]
    features = np.concatenate([centres.real, centres.imag], 1)
    features -= features.mean(0)
    steady = detrend(features, axis=0)
    total, fast = steady.T @ steady, np.diff(steady, 2, axis=0)
    # What changes from frame to frame is the heart, noise, and the direction of each readout.
    unwanted = fast.T @ fast / 6 + (_STRENGTH * np.trace(total) + 1e-30) * np.eye(len(total))
    pattern = eigh(total, unwanted)[1][:, -1]
    return features @ pattern / np.linalg.norm(pattern)


# Self-navigation: the frames of a series that show the body in one position, found with no reference.


_ITERATIONS = 30


def gated_frames(kspace: KSpace, grid: Grid, count: int) -> Frames:
    """The `count` frames that lie closest together along the series' strongest change, which is usually at exhale."""
    surrogate = _surrogate_signal(kspace, grid)
    order = np.argsort(surrogate)[: np.isfinite(surrogate).sum()]
    count = min(count, len(order))
    first = int(np.argmin(surrogate[order[count - 1 :]] - surrogate[order[: len(order) - count + 1]]))
    return np.sort(order[first : first + count])


def _surrogate_signal(kspace: KSpace, grid: Grid) -> Float[np.ndarray, " frames"]:
    """Each frame's share of the one pattern in k-space that best explains how the frames differ from their mean.

    The centre sample alone follows the breathing only for some coil arrays. It is NaN for a frame with no signal.
    """
    from scipy.sparse import csr_array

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
