"""CG-SENSE: the image that best explains weighted samples (Pruessmann et al., MRM 46:638, 2001).

    (EᴴWE + smoothness DᴴD) x = EᴴW y

`E` is the encoding, `W` the inverse of the samples' density, and `D` takes differences between neighbouring voxels.
With motion in `E`, this is the motion-compensated reconstruction of Batchelor et al., MRM 54:1273, 2005.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Complex, Float

from .._core.arrays import namespace
from .._core.conjugate_gradients import conjugate_gradients

ComplexImage = Complex[Any, "*shape"]
# From `x` and `share` to `EᴴW (E x - share y)`, in units in which full sampling under a typical coil gives `x`.
Backprojection = Callable[[ComplexImage, float], ComplexImage]
# Keeps the preconditioner from amplifying voxels that no coil sees.
_LEAST_POWER = 0.05


def sense(
    backproject: Backprojection,
    start: ComplexImage,
    iterations: int,
    smoothness: float,
    *,
    power: Float[Any, "*shape"] | float = 1.0,
    tolerance: float = 0.0,
) -> ComplexImage:
    """`power` is the maps' sum of squares. It stops once a step would change the image by the share `tolerance`."""

    def normal(image: ComplexImage, share: float = 0.0) -> ComplexImage:
        return backproject(image, share) + smoothness * _roughness(image)

    scale, right = sense_preconditioner(power, smoothness, start.ndim), -normal(start, 1.0)
    xp = namespace(right)
    size = xp.where(xp.any(start), xp.linalg.norm(start), xp.linalg.norm(scale * right))
    return start + conjugate_gradients(normal, right, iterations, scale=scale, enough=tolerance * size)


def sense_preconditioner(power: Float[Any, "*shape"] | float, smoothness: float, ndim: int) -> Float[Any, "*shape"]:
    """The inverse of the normal operator's diagonal under full sampling."""
    return namespace(power).asarray(1 / (power + _LEAST_POWER + 2 * ndim * smoothness), np.float32)


def _roughness(image: ComplexImage) -> ComplexImage:
    """`DᴴD image`."""
    xp, zero = namespace(image), np.zeros((), image.dtype)
    return -sum(xp.diff(xp.diff(image, axis=axis), axis=axis, prepend=zero, append=zero) for axis in range(image.ndim))
