"""Measured k-space samples and where they were taken."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, Float, Inexact

from .._support.arrays import AnyArray, is_traced, numeric


class KSpace(eqx.Module):
    """Samples of one or more frames. `kspace[i]` selects frames.

    Args:
        samples: `(M,)`, `(frames, M)` or `(frames, coils, M)`. Stored as `(frames, coils, M)`.
        trajectory: `(M, d)` if all frames share it, or `(frames, M, d)`, in cycles/mm along the reference's axes.
        weights: `(M,)` or `(frames, M)` factors on each sample's squared residual. Zero leaves a sample out, which
            is how frames of different lengths are padded. Stored as `(frames, M)`.
        noise: `(coils, n)` samples taken without signal, from which the coils are whitened.
    """

    samples: Inexact[AnyArray, "frames coils M"]
    trajectory: Float[AnyArray, "*frames M d"]
    weights: Float[AnyArray, "frames M"] | None
    noise: Inexact[AnyArray, "coils n"] | None

    def __init__(
        self,
        samples: ArrayLike,
        trajectory: ArrayLike,
        *,
        weights: ArrayLike | None = None,
        noise: ArrayLike | None = None,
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

    @property
    def coils(self) -> int:
        return self.samples.shape[1]

    def __len__(self) -> int:
        return len(self.samples)

    def __getitem__(self, frames: Any) -> "KSpace":
        chosen = np.atleast_1d(np.arange(len(self))[frames])
        return KSpace(
            self.samples[chosen],
            self.trajectory if self.trajectory.ndim == 2 else self.trajectory[chosen],
            weights=None if self.weights is None else self.weights[chosen],
            noise=self.noise,
        )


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
    if not is_traced(values) and (values < 0).any():
        raise ValueError("weights must not be negative: use zero to leave a sample out.")
    return values.__array_namespace__().broadcast_to(values, (frames, count))


def require_kspace(value: Any) -> KSpace:
    if not isinstance(value, KSpace):
        raise TypeError(
            f"kspace must be a motusjax.KSpace, not {type(value).__name__}: use KSpace(samples, trajectory)."
        )
    return value
