"""Which way an image's edges run, whatever its contrast."""

import itertools

import numpy as np
from jaxtyping import Float


def edge_directions(image: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "pairs *shape"]:
    """The traceless outer product of the gradient's direction, which does not change when contrast is reversed."""
    from scipy.ndimage import gaussian_filter

    image = gaussian_filter(np.maximum(image / (image.max() or 1), 0), 0.6)
    slopes = np.array(np.gradient(np.sqrt(image)), np.float32)
    strength = (slopes**2).sum(0)
    slopes /= np.sqrt(strength + np.average(strength, weights=image + 1e-30) + 1e-30)
    trace = (slopes**2).sum(0) / image.ndim
    pairs = itertools.combinations_with_replacement(range(image.ndim), 2)
    return np.stack([slopes[i] ** 2 - trace if i == j else 2**0.5 * slopes[i] * slopes[j] for i, j in pairs])
