"""One image from the coils' images, with a phase that leaves the maps smooth."""

import numpy as np
from jaxtyping import Complex, Float

from ._average import Images


def combined_image(images: Images) -> Complex[np.ndarray, "*shape"]:
    """The root sum of squares, with the phase that the coils have in common.

    The phase of any one virtual coil may wind around a null, and maps relative to it would not be smooth.
    """
    from scipy.ndimage import gaussian_filter

    # Ringing would reverse the sign of dim tissue.
    blurred = gaussian_filter(images, 1.2, axes=tuple(range(1, images.ndim)))
    magnitude = np.linalg.norm(blurred, axis=0)
    # Dim tissue far from the coils counts as much as bright tissue near them.
    level = np.quantile(magnitude, 0.2, weights=magnitude, method="inverted_cdf")
    directions, tissue = blurred / np.maximum(magnitude, 1e-6 * level), np.minimum(magnitude / level, 1) ** 2
    return np.linalg.norm(images, axis=0) * np.exp(1j * _common_phase(directions, tissue))


def _common_phase(directions: Images, tissue: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
    """The least-squares integral of the steps in phase that all coils share. Being an integral, it cannot wind."""
    from scipy import sparse
    from scipy.sparse.linalg import lsqr

    index = np.arange(tissue.size).reshape(tissue.shape)
    first = np.concatenate([np.delete(index, -1, axis).ravel() for axis in range(index.ndim)])
    second = np.concatenate([np.delete(index, 0, axis).ravel() for axis in range(index.ndim)])
    flat, identity = directions.reshape(len(directions), -1), sparse.eye_array(tissue.size, format="csr")
    steps = np.angle((flat[:, first].conj() * flat[:, second]).sum(0))
    weights = np.minimum(tissue.ravel()[first], tissue.ravel()[second])
    differences = sparse.diags_array(weights + 0.02) @ (identity[second] - identity[first])
    return lsqr(differences, weights * steps, atol=1e-5, btol=1e-5, iter_lim=500)[0].reshape(tissue.shape)
