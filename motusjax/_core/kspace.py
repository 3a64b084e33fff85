"""Measured k-space samples, where they were taken, and their readouts."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, Bool, Complex, Float, Inexact, Int

from .arrays import AnyArray, changed, known_true, namespace, numeric

# Readouts: the runs of consecutive samples that one excitation or echo gives.


Labels = Int[np.ndarray, "*frames M"]


def find_readouts(trajectory: Float[np.ndarray, "*frames M d"]) -> Labels:
    """A readout ends where the trajectory jumps: at a step that is unlike both the one before and the one after."""
    steps = np.diff(trajectory, axis=-2)
    lengths, turns = np.vecdot(steps, steps), np.diff(steps, axis=-2)
    alike = np.vecdot(turns, turns) < 0.3 * np.maximum(lengths[..., 1:], lengths[..., :-1])
    starts = np.ones(trajectory.shape[:-1], bool)
    starts[..., 1:-1] &= ~alike
    starts[..., 2:] &= ~alike
    return np.cumsum(starts, -1, np.int32) - 1


def renumbered(labels: Labels) -> Labels:
    """The same runs, counted from zero in each frame."""
    runs = np.zeros(labels.shape, np.int32)
    np.not_equal(labels[..., 1:], labels[..., :-1], out=runs[..., 1:])
    return np.cumsum(runs, -1, out=runs)


def sample_steps(trajectory: Float[AnyArray, "*frames M d"], labels: Labels) -> Float[Any, "*frames M d"]:
    """How far k-space is travelled in one dwell time at each sample. It is zero for a sample that stands alone."""
    xp, edge = namespace(trajectory), [(0, 0)] * (trajectory.ndim - 2)
    joined = (np.diff(labels) == 0)[..., None].astype(trajectory.dtype)

    def both_sides(values: AnyArray) -> AnyArray:
        return xp.pad(values, [*edge, (1, 0), (0, 0)]) + xp.pad(values, [*edge, (0, 1), (0, 0)])

    return both_sides(xp.diff(trajectory, axis=-2) * joined) / xp.maximum(both_sides(joined), 1)


def gradient_directions(steps: Float[np.ndarray, "*frames M d"], labels: Labels) -> Float[np.ndarray, "*frames M d"]:
    """The readout gradient as a share of its greatest strength in that readout: a unit vector along a spoke."""
    starts = np.diff(labels, prepend=-1).ravel() != 0
    longest = np.maximum.reduceat(np.linalg.norm(steps, axis=-1).ravel(), np.flatnonzero(starts))
    return steps / np.where(longest > 0, longest, 1)[np.cumsum(starts) - 1].reshape(*labels.shape, 1)


def delayed(
    trajectory: Float[AnyArray, "... d"],
    steps: Float[AnyArray, "... d"],
    bends: Float[AnyArray, "... d"],
    delay: Float[AnyArray, "d d"],
) -> Float[Any, "... d"]:
    """The trajectory under a tensor of delays in samples, to second order. `bends` are the steps of the `steps`."""
    return trajectory + (steps + bends @ delay / 2) @ delay


class KSpace(eqx.Module):
    """Samples of one or more frames. `kspace[i]` selects frames, and a slice does so without a copy.

    Args:
        samples: `(M,)`, `(frames, M)` or `(frames, coils, M)`. Stored as `(frames, coils, M)`.
        trajectory: `(M, d)` if all frames share it, or `(frames, M, d)`, in cycles/mm along the reference's axes.
        weights: `(M,)` or `(frames, M)` factors on each sample's squared residual. Zero leaves a sample out, which
            is how frames of different lengths are padded. Stored as `(frames, M)`.
        noise: `(coils, n)` samples taken without signal, from which the coils are whitened. In a scan that was read
            with `compress`, they are those of the measured channels.
        readouts: The number of samples in each readout, or `(M,)` or `(frames, M)` whole numbers that change where a
            new readout begins. By default a readout ends where the trajectory jumps.
        times: `(frames,)`, in seconds.
        calibration: A separate, fully sampled centre of k-space from the same coils, such as GRAPPA's reference scan.
            It serves for the coil maps alone, so its contrast may differ.
    """

    samples: Inexact[AnyArray, "frames coils M"]
    trajectory: Float[AnyArray, "*frames M d"]
    weights: Float[AnyArray, "frames M"] | None
    noise: Inexact[AnyArray, "coils n"] | None
    times: Float[AnyArray, " frames"] | None
    calibration: "KSpace | None"
    # The given readouts, as floats so that the whole pytree can be differentiated.
    _labels: Float[AnyArray, "*frames M"] | None = eqx.field(repr=False)
    # What `Coils.mix` subtracted as still signal from outside the field of view.
    _outside: Inexact[AnyArray, "frames coils M"] | None = eqx.field(repr=False)
    # What made the coils of `samples` from the measured channels, if they were compressed as they were read. `noise`,
    # mixing matrices and given maps all go on referring to the measured channels.
    _compression: Complex[AnyArray, "coils measured"] | None = eqx.field(repr=False)

    def __init__(
        self,
        samples: ArrayLike,
        trajectory: ArrayLike,
        *,
        weights: ArrayLike | None = None,
        noise: ArrayLike | None = None,
        readouts: ArrayLike | None = None,
        times: ArrayLike | None = None,
        calibration: "KSpace | None" = None,
    ) -> None:
        values = numeric(samples, "samples")
        if values.ndim not in (1, 2, 3) or values.size == 0:
            raise ValueError(
                f"samples must have shape (M,), (frames, M) or (frames, coils, M) and not be empty; got {values.shape}."
            )
        frames, count = (1 if values.ndim == 1 else values.shape[0]), values.shape[-1]
        self.samples = values.reshape(frames, -1, count)
        self.trajectory = _checked_trajectory(trajectory, frames, count)
        self.weights = None if weights is None else checked_weights(weights, frames, count)
        self.noise = None if noise is None else numeric(noise, "noise")
        if self.noise is not None and (self.noise.ndim != 2 or len(self.noise) != self.coils):
            raise ValueError(f"noise must have shape ({self.coils}, n), one row for each coil; got {self.noise.shape}.")
        self.times = None if times is None else checked_times(times, frames)
        self.calibration = None if calibration is None else _checked_calibration(calibration, self)
        self._labels = None if readouts is None else checked_readouts(readouts, frames, count).astype(np.float32)
        self._outside = self._compression = None

    @property
    def readouts(self) -> Int[np.ndarray, "frames M"]:
        """For each sample, the readout that it belongs to, counted from zero in each frame."""
        return np.broadcast_to(labelled_trajectory(self)[1], self.samples[:, 0].shape)

    @property
    def coils(self) -> int:
        return self.samples.shape[1]

    def __len__(self) -> int:
        return len(self.samples)

    def __getitem__(self, frames: Any) -> "KSpace":
        chosen: Any = np.atleast_1d(np.arange(len(self))[frames])
        if not len(chosen):
            raise ValueError(f"The selection holds none of the {len(self)} frames: select at least one.")
        chosen = frames if isinstance(frames, slice) else chosen
        shared_axes = {"samples": 2, "trajectory": 2, "weights": 1, "times": 0, "_labels": 1, "_outside": 2}
        arrays = {name: getattr(self, name) for name in shared_axes}
        return changed(self, **{n: a[chosen] for n, a in arrays.items() if a is not None and a.ndim > shared_axes[n]})


def labelled_trajectory(kspace: KSpace) -> tuple[Float[np.ndarray, "*frames M d"], Labels]:
    """The trajectory and its readouts, with a frame axis only if either differs between frames."""
    k = np.asarray(kspace.trajectory)
    labels = find_readouts(k) if kspace._labels is None else np.asarray(kspace._labels, np.int32)
    shape = np.broadcast_shapes(k.shape[:-1], labels.shape)
    return np.broadcast_to(k, (*shape, k.shape[-1])), np.broadcast_to(labels, shape)


def excluding(kspace: KSpace, marked: Bool[np.ndarray, "frames M"]) -> KSpace:
    if not marked.any():
        return kspace
    return changed(kspace, weights=(~marked).astype(np.float32) if kspace.weights is None else kspace.weights * ~marked)


def as_compressed(
    kspace: KSpace, compression: Complex[np.ndarray, "coils measured"], noise: ArrayLike | None
) -> KSpace:
    """`kspace`, known to hold `compression` times the measured channels, whose `noise` it keeps."""
    return changed(kspace, _compression=compression, noise=None if noise is None else numeric(noise, "noise"))


def channel_mixing(kspace: KSpace) -> Inexact[AnyArray, "coils measured"]:
    """From the measured channels to the coils that `kspace` holds."""
    return np.eye(kspace.coils) if kspace._compression is None else kspace._compression


def mix_coils(kspace: KSpace, mixing: Inexact[AnyArray, "virtual measured"]) -> KSpace:
    if kspace._compression is not None:
        mixing = _after_compression(mixing, kspace._compression)
    matrix = mixing.astype(np.result_type(kspace.samples.dtype, np.complex64))
    outside = None if kspace._outside is None else matrix @ kspace._outside
    samples = matrix @ kspace.samples
    return changed(kspace, samples=samples, noise=None, calibration=None, _outside=outside, _compression=None)


def _after_compression(
    mixing: Inexact[AnyArray, "virtual measured"], compression: Complex[AnyArray, "coils measured"]
) -> Complex[AnyArray, "virtual coils"]:
    """The `rest` for which `rest @ compression` is `mixing`."""
    xp = namespace(mixing, compression)
    rest = mixing @ xp.linalg.pinv(compression)
    if known_true(xp.linalg.norm(rest @ compression - mixing) > 1e-3 * xp.linalg.norm(mixing)):
        raise ValueError(
            "The coils were calibrated with channels that this scan lost when it was compressed: "
            "read it without compress, or calibrate on it."
        )
    return rest


def checked_readouts(readouts: ArrayLike, frames: int, count: int) -> Labels:
    labels = np.asarray(readouts)
    kind = labels.dtype.kind
    if kind not in "iu" and not (kind == "f" and (np.isfinite(labels) & (labels == np.round(labels))).all()):
        raise ValueError("readouts must be whole numbers: the samples in a readout, or a label for each sample.")
    if labels.ndim == 0:
        if labels < 1 or count % labels:
            raise ValueError(
                f"readouts is {labels}, but a frame's {count} samples are not a whole number of such readouts: "
                "give the samples in one readout, or a label for each sample."
            )
        return np.arange(count, dtype=np.int32) // int(labels)
    if labels.shape not in ((count,), (frames, count)):
        raise ValueError(f"readouts has shape {labels.shape}; give one number, ({count},) or ({frames}, {count}).")
    labels = renumbered(labels)
    return labels[0] if labels.ndim == 2 and (labels == labels[0]).all() else labels


def checked_times(times: ArrayLike, frames: int) -> AnyArray:
    values = numeric(times, "times", real=True)
    if values.size != frames or values.ndim > 1:
        raise ValueError(f"times has shape {values.shape}: give one time in seconds for each of the {frames} frames.")
    return values.reshape(frames)


def _checked_calibration(calibration: Any, scan: KSpace) -> KSpace:
    if not isinstance(calibration, KSpace):
        raise TypeError(f"calibration must be a motusjax.KSpace, not {type(calibration).__name__}.")
    (coils, ndim), own = ((one.coils, one.trajectory.shape[-1]) for one in (scan, calibration))
    if own != (coils, ndim):
        raise ValueError(f"calibration has {own[0]} coils in {own[1]}D, but the samples have {coils} in {ndim}D.")
    return calibration


def _checked_trajectory(trajectory: ArrayLike, frames: int, count: int) -> AnyArray:
    points = numeric(trajectory, "trajectory", real=True)
    if points.shape[:-1] not in ((count,), (frames, count)) or points.shape[-1] not in (2, 3):
        raise ValueError(
            f"trajectory has shape {points.shape}, but {frames} frames of {count} samples need ({count}, d) or "
            f"({frames}, {count}, d), with d = 2 or 3 components on the last axis."
        )
    return points


def checked_weights(weights: ArrayLike, frames: int, count: int) -> AnyArray:
    values = numeric(weights, "weights", real=True)
    if values.shape not in ((count,), (frames, count)):
        raise ValueError(f"weights has shape {values.shape}; it must be ({count},) or ({frames}, {count}).")
    if known_true((values < 0).any()):
        raise ValueError("weights must not be negative: use zero to leave a sample out.")
    return values.__array_namespace__().broadcast_to(values, (frames, count))


def require_kspace(value: Any) -> KSpace:
    if not isinstance(value, KSpace):
        raise TypeError(
            f"kspace must be a motusjax.KSpace, not {type(value).__name__}: use KSpace(samples, trajectory)."
        )
    return value


def outside_samples(kspace: KSpace) -> Inexact[AnyArray, "frames coils M"] | None:
    return kspace._outside


def given_readouts(kspace: KSpace) -> Float[AnyArray, "*frames M"] | None:
    return kspace._labels


def used_samples(kspace: KSpace) -> tuple[Float[np.ndarray, "frames M d"], Bool[np.ndarray, "frames M"]]:
    """The trajectory and which samples have weight, for each frame, or for one if all frames are alike in both."""
    trajectory = np.asarray(kspace.trajectory).reshape(-1, *kspace.trajectory.shape[-2:])
    used = np.ones((1, trajectory.shape[1]), bool) if kspace.weights is None else np.asarray(kspace.weights) > 0
    used = used[:1] if (used == used[0]).all() else used
    frames = max(len(trajectory), len(used))
    return np.broadcast_to(trajectory, (frames, *trajectory.shape[1:])), np.broadcast_to(used, (frames, used.shape[1]))
