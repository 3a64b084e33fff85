"""Mixing the measured channels: whitening, compression and the coil of uniform sensitivity."""

import numpy as np
from jaxtyping import Complex, Float, Inexact

from .._core.kspace import KSpace, channel_mixing
from .._core.pooling import Pool

# The share of the signal's power that compression keeps by default. The last of it comes from deep tissue.
_KEPT_POWER, _MOST_KEPT = 0.999, 12
# Trades evenness for noise in the uniform coil, relative to the mean power of the maps.
_UNIFORM_RIDGE = 1e-3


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


def has_noise(kspace: KSpace) -> bool:
    return kspace.noise is not None and bool(np.any(kspace.noise))


def channel_whitening(kspace: KSpace) -> Complex[np.ndarray, "coils coils"]:
    """The `whitening` of the coils that `kspace` holds, or the identity if it has no noise samples."""
    if not has_noise(kspace):
        return np.eye(kspace.coils, dtype=complex)
    return whitening(np.asarray(channel_mixing(kspace)) @ np.asarray(kspace.noise))


def principal_coils(
    samples: Complex[np.ndarray, "coils M"], weights: Float[np.ndarray, " M"]
) -> tuple[Complex[np.ndarray, "coils coils"], int]:
    """The rows of a unitary matrix in order of the power that they receive, and how many of them are worth keeping.

    They are the eigenvectors of `sum(weights y yᴴ)`: coil compression by principal components (Huang et al., Magn Reson
    Imaging 26:133, 2008).
    """
    powers, vectors = np.linalg.eigh((samples * weights) @ samples.conj().T)
    shares = np.cumsum(powers[::-1]) / powers.sum()
    return vectors[:, ::-1].conj().T, min(int((shares < _KEPT_POWER).sum()) + 1, _MOST_KEPT)


def strongest_coils(pool: Pool, most: int) -> Complex[np.ndarray, "virtual coils"]:
    """The principal coils that are worth keeping, and no more than `most`."""
    rotation, worthwhile = principal_coils(pool.samples / np.abs(pool.samples).max(), pool.weights)
    return rotation[: min(worthwhile, most)]


def uniform_coil(
    maps: Complex[np.ndarray, "coils *shape"], tissue: Float[np.ndarray, "*shape"], any_phase: bool = False
) -> tuple[Complex[np.ndarray, " coils"], float]:
    """The combination of the maps that is closest to 1 over the tissue, and its root-mean-square distance from 1.

    It minimises `sum(tissue |a·maps - target|²) + ridge |a|²` with a target of 1. With `any_phase` only the magnitude
    need be 1, and the target takes the phase of the last solution in turn (magnitude least squares).
    """
    flat, shares = maps.reshape(len(maps), -1), tissue.ravel() / tissue.sum()
    gram = (flat.conj() * shares) @ flat.T
    ridge = _UNIFORM_RIDGE * np.trace(gram).real / len(gram)
    inverse, target = np.linalg.inv(gram + ridge * np.eye(len(gram))), np.ones(len(shares), flat.dtype)
    for _ in range(15 if any_phase else 1):
        combination = (inverse @ (flat @ (shares * target.conj())).conj()).astype(flat.dtype)
        target = np.sign(combination @ flat) if any_phase else target
    return combination, float(np.sqrt(np.abs(combination @ flat - target) ** 2 @ shares))
