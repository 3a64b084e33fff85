"""Mixing the measured channels: a scan's whitening, its strongest coils and the coil of uniform sensitivity."""

import numpy as np
from jaxtyping import Complex, Float

from .._core.coil_compression import principal_coils, whitening
from .._core.kspace import KSpace, channel_mixing
from .._core.pooling import Pool

# Trades evenness for noise in the uniform coil, relative to the mean power of the maps.
_UNIFORM_RIDGE = 1e-3


def has_noise(kspace: KSpace) -> bool:
    return kspace.noise is not None and bool(np.any(kspace.noise))


def channel_whitening(kspace: KSpace) -> Complex[np.ndarray, "coils coils"]:
    """The `whitening` of the coils that `kspace` holds, or the identity if it has no noise samples."""
    if not has_noise(kspace):
        return np.eye(kspace.coils, dtype=complex)
    return whitening(np.asarray(channel_mixing(kspace)) @ np.asarray(kspace.noise))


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
