"""Smooth maps that carry a known image into the coils' data."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from .._inputs.grid import Grid
from .._support.arrays import along_axes
from .._support.threads import cpu_cores, run_on_threads
from ._average import Images, TimeAverage

Coefficients = Complex[np.ndarray, "maps J"]

# The highest order of the cosines in 2D and 3D, and the order from which the prior falls.
_ORDER, _KNEE = {2: 14, 3: 8}, 2.5
# The cosines span this many fields of view, so that a map need not be flat at the faces.
_SPAN = 1.2
# The model is never trusted beyond this relative error, even if it has enough freedom to fit the samples exactly.
_LEAST_ERROR = 0.01


class CosineBasis:
    """Products of cosines, each scaled by the size that its coefficient is expected to have.

    Args:
        grid: The field of view.
        free_constant: Leave the constant term unpenalised, so that no variation at all is a possible answer.
        order: The highest order of the cosines, if not the usual one.
    """

    def __init__(self, grid: Grid, free_constant: bool = False, order: int | None = None) -> None:
        self._grid, self._orders = grid, np.arange((order or _ORDER[grid.ndim]) + 1)
        self.free_constant = free_constant
        square = (np.indices((len(self._orders),) * grid.ndim) ** 2).sum(0)
        self._kept = square <= self._orders[-1] ** 2
        self._sizes = (1 + square[self._kept] / _KNEE**2) ** -2
        self._sizes[0] *= 100 if free_constant else 1

    def under(self, ridge: float) -> "CosineBasis":
        """Without the cosines that a relative `ridge` would suppress anyway."""
        order = math.ceil(_KNEE * max((10 / ridge) ** 0.25 - 1, 0.5) ** 0.5)
        return CosineBasis(self._grid, self.free_constant, min(order, len(self._orders) - 1))

    def __len__(self) -> int:
        return len(self._sizes)

    def maps(self, coefficients: Coefficients, at: Grid) -> Images:
        full = np.zeros((*self._kept.shape, len(coefficients)), coefficients.dtype)
        full[self._kept] = (coefficients * self._sizes).T
        return np.asarray(along_axes(full, self._cosines(at, coefficients.real.dtype)))

    def adjoint(self, images: Images, at: Grid) -> Coefficients:
        full = along_axes(np.moveaxis(images, 0, -1), [matrix.T for matrix in self._cosines(at, images.real.dtype)])
        return np.asarray(full)[:, self._kept] * self._sizes

    def _cosines(self, at: Grid, dtype: np.dtype) -> list[Float[np.ndarray, "n orders"]]:
        places = [(x - low) / fov for x, low, fov in zip(at.axes, self._grid.low, self._grid.fov, strict=True)]
        return [np.cos(np.pi * np.outer((x - 0.5) / _SPAN + 0.5, self._orders)).astype(dtype) for x in places]


class SmoothFit(NamedTuple):
    """The minimiser of `misfit + ridge * |coefficients|²`.

    Attributes:
        variance: The misfit that one independent sample is expected to leave.
        root: Times its conjugate transpose, the covariance of a map's coefficients.
        unexplained: The misfit as a share of the samples' power.
        degrees_of_freedom: The number of a map's coefficients that the data fix.
    """

    coefficients: Coefficients
    unexplained: float
    ridge: float
    variance: float
    root: Complex[np.ndarray, "J J"]
    degrees_of_freedom: float


def fit_smooth(average: TimeAverage, basis: CosineBasis, seen: Images, least_ridge: float = 1e-7) -> SmoothFit:
    """Maps that multiply `seen`, as smooth as the marginal likelihood of the data asks.

    If `seen` is one image, each coil gets a map. If it has an image for each coil, they all share one map.
    `least_ridge` is relative to the weight of the data on the smoothest variation.
    """
    grid = average.grid

    def columns(block: np.ndarray) -> Coefficients:
        functions = basis.maps(np.eye(len(basis), dtype=np.float32)[block], grid)
        return basis.adjoint(sum(image.conj() * average.normal(image * functions) for image in seen), grid)  # type: ignore[arg-type]

    gram = np.concatenate(
        run_on_threads(columns, np.array_split(np.arange(len(basis)), -(-len(basis) // 8)), cpu_cores())
    ).T
    powers, vectors = np.linalg.eigh((gram + gram.conj().T) / 2)
    powers = np.maximum(powers, 0)
    projected = basis.adjoint(per_map(seen.conj() * average.adjoint, seen), grid) @ vectors.conj()

    ridges = powers[-2] * np.geomspace(least_ridge, 1e3, 61)[:, None]
    total, count = average.power.sum(), average.cells * len(average.power)
    left = np.maximum(total - ((np.abs(projected) ** 2).sum(0) / (powers + ridges)).sum(1), 0) + _LEAST_ERROR**2 * total
    best = np.argmin(len(projected) * np.log1p(powers / ridges).sum(1) + count * np.log(left))
    ridge, variance = float(ridges[best, 0]), float(left[best] / count)
    coefficients = projected / (powers + ridge) @ vectors.T
    root, fixed = vectors * np.sqrt(variance / (powers + ridge)), float((powers / (powers + ridge)).sum())
    return SmoothFit(coefficients, float(left[best] / total), ridge, variance, root, fixed)


def per_map(images: Images, seen: Images) -> Images:
    """Coil images, summed if the coils share their map."""
    return images if len(seen) == 1 else images.sum(0, keepdims=True)
