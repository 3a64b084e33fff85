"""Linear models of the centre of k-space, against which gradient delays are measured."""

import itertools
from typing import Protocol

import numpy as np
from jaxtyping import Complex, Float, Inexact

from .._inputs.grid import Grid, centred_grid
from ._nufft import GridTransform
from ._smooth import CosineBasis

# The order of the maps' cosines in 2D and 3D. They need only be good enough not to hide a delay.
_ORDER = {2: 9, 3: 4}


class KSpaceBasis(Protocol):
    """A family of smooth k-spaces, linear in coefficients that are expected to be about equally large."""

    def columns(self, k: Float[np.ndarray, "n d"]) -> Complex[np.ndarray, "n J"]: ...

    def changes(
        self, k: Float[np.ndarray, "n d"], columns: Complex[np.ndarray, "n J"], coefficients: Complex[np.ndarray, "J C"]
    ) -> Complex[np.ndarray, "P n C"]:
        """The derivative along each axis of k-space, followed by any other changes that should not count as flaws."""


class AnyObject:
    """The k-space of anything in the field of view, or more faintly within twice that, out to `radius` cycles/mm."""

    def __init__(self, grid: Grid, radius: float) -> None:
        width = grid.fov.max()
        step = 0.5 / (radius + 1 / width)
        points = centred_grid([2 * int(width / step) + 1] * grid.ndim, [step] * grid.ndim).points  # type: ignore[arg-type]
        # Cosines and sines cover each point and its mirror image.
        points = points.reshape(-1, grid.ndim)[points.size // grid.ndim // 2 :]
        self._points = 2 * np.pi * points[np.linalg.norm(points, axis=1) <= width]
        inside = (np.abs(self._points) <= np.pi * (grid.fov + step)).all(1)
        self._sizes = np.tile(np.where(inside, 1, 0.2), 2)

    def columns(self, k: Float[np.ndarray, "n d"]) -> Complex[np.ndarray, "n J"]:
        phase = (k @ self._points.T).astype(np.float32)
        return np.hstack([np.cos(phase), np.sin(phase)]) * self._sizes

    def changes(
        self, k: Float[np.ndarray, "n d"], columns: Complex[np.ndarray, "n J"], coefficients: Complex[np.ndarray, "J C"]
    ) -> Complex[np.ndarray, "P n C"]:
        cosines, sines = np.split(coefficients, 2)
        return np.stack(
            [product(columns, np.vstack([x[:, None] * sines, -x[:, None] * cosines])) for x in self._points.T]
        )


class KnownObject:
    """The k-space of `image` on `voxels` under smooth maps. Any further motion up to second order is no flaw."""

    def __init__(self, image: Complex[np.ndarray, "*shape"], voxels: Grid, grid: Grid) -> None:
        basis, self._voxels = CosineBasis(grid, order=_ORDER[grid.ndim]), voxels
        self._image, self._functions = image, basis.maps(np.eye(len(basis)), voxels)
        self._points = np.moveaxis(voxels.points, -1, 0)
        terms = [np.ones(voxels.shape), *(self._points / grid.fov.max())]
        fields = [a * b for a, b in itertools.combinations_with_replacement(terms, 2)]
        self._moves = [slope * field for slope in np.gradient(image) for field in fields]

    def columns(self, k: Float[np.ndarray, "n d"]) -> Complex[np.ndarray, "n J"]:
        return self._sampled(self._image * self._functions, k).T

    def changes(
        self, k: Float[np.ndarray, "n d"], columns: Complex[np.ndarray, "n J"], coefficients: Complex[np.ndarray, "J C"]
    ) -> Complex[np.ndarray, "P n C"]:
        maps = np.tensordot(coefficients.T, self._functions, 1)
        images = np.stack([*(-2j * np.pi * self._points * self._image), *self._moves])[:, None] * maps
        return (
            self._sampled(images.reshape(-1, *self._voxels.shape), k).reshape(len(images), len(maps), -1).swapaxes(1, 2)
        )

    def _sampled(self, images: np.ndarray, k: Float[np.ndarray, "n d"]) -> Complex[np.ndarray, "count n"]:
        return GridTransform(self._voxels, k, len(images), 1e-3)(images).astype(complex)


def product(matrix: Inexact[np.ndarray, "n J"], values: Complex[np.ndarray, "J C"]) -> Complex[np.ndarray, "n C"]:
    """A product that does not make a real matrix complex."""
    if np.iscomplexobj(matrix):
        return matrix @ values
    return (matrix @ np.ascontiguousarray(values, complex).view(float)).view(complex)
