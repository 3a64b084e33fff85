"""Building blocks of the phantoms' anatomy, as functions of position in mm."""

from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float

from ._base import Points

Values = Float[np.ndarray, "..."]


def ellipsoid(points: Points, centre: Sequence[float], radii: Sequence[float], edge: float) -> Values:
    """One inside and zero outside, fading over about `edge` mm. An infinite radius makes a cylinder."""
    square = sum(((points[..., i] - c) / r) ** 2 for i, (c, r) in enumerate(zip(centre, radii, strict=True)))
    return ramp((1 - np.sqrt(square)) * min(radii) / edge + 0.5)


def ramp(u: Values) -> Values:
    """A smooth step from zero at 0 to one at 1."""
    u = np.clip(u, 0, 1)
    return u * u * (3 - 2 * u)


def texture(points: Points, wavelength: float, seed: int, waves: int = 10) -> Values:
    """An irregular pattern of unit variance, with wavelengths from `wavelength` mm to three times that."""
    rng = np.random.default_rng(seed)
    total = np.zeros_like(points[..., 0])
    for _ in range(waves):
        direction = rng.normal(size=3)
        x, y, z = (2 * np.pi * direction / np.linalg.norm(direction) / (wavelength * 3 ** rng.random())).tolist()
        total += np.sin(x * points[..., 0] + y * points[..., 1] + z * points[..., 2] + 2 * np.pi * rng.random())
    return total * (2 / waves) ** 0.5


def fixed_point(step: Callable[[Values], Values], start: Values) -> Values:
    """The solution of `x = step(x)`, where the slope of `step` is under 1."""
    for _ in range(500):
        start, previous = step(start), start
        if np.abs(start - previous).max(initial=0) < 1e-11:
            break
    return start


def paint(canvas: Values, shape: Values, value: Values | float) -> Values:
    return canvas + shape * (value - canvas)
