"""Whitening and compressing receive channels, which the readers and calibration both do."""

import numpy as np
from jaxtyping import Complex, Float, Inexact

# The share of the signal's power that compression keeps by default. The last of it comes from deep tissue.
_KEPT_POWER, MOST_KEPT = 0.999, 12


def whitening(noise: Inexact[np.ndarray, "coils n"]) -> Complex[np.ndarray, "coils coils"]:
    """The matrix that makes the noise independent and equal in all channels. Dead channels are dropped.

    For the noise covariance `Ψ`, it is a matrix `W` with `W Ψ Wᴴ` a multiple of the identity (prewhitening: Pruessmann
    et al., Magn Reson Med 46:638, 2001). It is the inverse root of the channels' correlations, after their own levels.
    """
    values = noise.astype(complex) / np.abs(noise).max()
    deviation = np.sqrt((np.abs(values) ** 2).mean(1))
    live = deviation > 1e-6 * deviation.max()
    gains = np.where(live, 1 / np.where(live, deviation, 1), 0)
    values *= gains[:, None]
    # Correlations from few samples are shrunk, or their errors would be amplified.
    shrinkage = len(values) / (len(values) + values.shape[1])
    powers, vectors = np.linalg.eigh(
        (1 - shrinkage) * values @ values.conj().T / values.shape[1] + shrinkage * np.diag(live)
    )
    root = (vectors / np.sqrt(np.maximum(powers, 1e-12))) @ vectors.conj().T
    return root * np.outer(live, gains) * np.median(deviation[live])


def principal_coils(
    samples: Complex[np.ndarray, "coils M"], weights: Float[np.ndarray, " M"]
) -> tuple[Complex[np.ndarray, "coils coils"], int]:
    """The rows of a unitary matrix in order of the power that they receive, and how many of them are worth keeping.

    They are the eigenvectors of `sum(weights y yᴴ)`: coil compression by principal components (Huang et al., Magn Reson
    Imaging 26:133, 2008).
    """
    powers, vectors = np.linalg.eigh((samples * weights) @ samples.conj().T)
    shares = np.cumsum(powers[::-1]) / powers.sum()
    return vectors[:, ::-1].conj().T, min(int((shares < _KEPT_POWER).sum()) + 1, MOST_KEPT)
