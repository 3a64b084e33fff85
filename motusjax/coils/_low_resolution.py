"""A quick comparison of low-resolution images of the data and of the reference, before any motion is known."""

import itertools

import numpy as np
from jaxtyping import Complex, Float

from .._forward.resample import resample
from .._inputs.grid import Grid, tiling_grid
from .._inputs.image import Image
from .._inputs.pooling import Pool, density_weights
from ._nufft import GridTransform

# In cycles per field of view, for 2D and 3D.
_RADIUS = {2: 8.0, 3: 5.0}


class LowResolutionPair:
    """Both images have the same samples and taper, so they share their blur and aliasing."""

    def __init__(self, reference: Image, central: Pool) -> None:
        grid = reference.grid
        cycles = central.trajectory * grid.fov
        reach = np.clip(np.minimum(cycles.max(0), -cycles.min(0)) + 1, 1, _RADIUS[grid.ndim])
        radius = np.linalg.norm(cycles / reach, axis=1)
        pool, self._fov = central.where(radius < 1), grid.fov
        self._voxels: Grid = tiling_grid(grid, 2 * np.ceil(reach) + 4)
        self._image = np.asarray(resample(reference.array, grid, self._voxels, ((False, False),) * grid.ndim))
        self._image = self._image / (np.abs(self._image).max() or 1)
        self.empty = not (pool.samples.any() and self._image.any())
        if not self.empty:
            self._k, self._samples = pool.trajectory, pool.samples / np.abs(pool.samples).max()
            self._weights = (
                density_weights(self._k * grid.fov, pool.weights) * np.cos(np.pi / 2 * radius[radius < 1]) ** 2
            )
            self._data = GridTransform(self._voxels, self._k, len(pool.samples), 1e-3).adjoint(
                self._weights * self._samples
            )

    def offset(self) -> Float[np.ndarray, " d"]:
        """The offset of k-space in cycles per field of view that lines the data's echo up with the reference's."""
        return linear_phase(self._data * self._image.conj())

    def phase(self) -> float:
        """About the root-mean-square difference in phase over the tissue, for one channel, in radians."""
        transform = GridTransform(self._voxels, self._k, 1, 1e-3)
        product = self._data[0] * transform.adjoint(self._weights * transform(self._image[None]))[0].conj()
        # Squared, so that ringing of the opposite sign does not count.
        return float(
            np.sqrt(max(1 - abs((product**2 / (np.abs(product) + 1e-30)).sum()) / np.abs(product).sum(), 0) / 2)
        )

    def brightness(self) -> tuple[float, float]:
        """One channel's smooth shading beyond a small affine motion, and the share of the power that both leave."""
        terms = [np.ones(self._voxels.shape), *np.moveaxis(self._voxels.points / self._fov, -1, 0)]
        factors = np.array([a * b for a, b in itertools.combinations_with_replacement(terms, 2)])
        moves = [slope * term for slope in np.gradient(self._image) for term in terms]
        images = np.array([*(factors * self._image), *moves])
        columns = GridTransform(self._voxels, self._k, len(images), 1e-3)(images) * np.sqrt(self._weights)
        target, emphasis = self._samples[0] * np.sqrt(self._weights), 1 + np.linalg.norm(self._k * self._fov, axis=1)
        found = np.linalg.lstsq(columns.T, target, rcond=1e-4)[0]
        left = np.linalg.norm(emphasis * (found @ columns - target)) / np.linalg.norm(emphasis * target)
        return variation(np.abs(np.tensordot(found[: len(factors)], factors, 1)), np.abs(self._image) ** 2), float(
            left**2
        )


def variation(factor: Complex[np.ndarray, "*shape"], tissue: Float[np.ndarray, "*shape"]) -> float:
    """The share of `factor`, by root mean square over `tissue`, that no constant explains."""
    power = np.average(np.abs(factor) ** 2, weights=tissue)
    return float(np.sqrt(max(1 - abs(np.average(factor, weights=tissue)) ** 2 / (power or 1), 0)))


def linear_phase(products: Complex[np.ndarray, "coils *shape"]) -> Float[np.ndarray, " d"]:
    """The `cycles` across the images for which `products * exp(2 pi i cycles . r)` add up best."""
    shape, cycles = products.shape[1:], np.zeros(products.ndim - 1)
    for step, count in ((0.5, min(shape) // 2), (0.1, 4), (0.02, 4), (0.004, 4)):
        tried, sums = step * np.arange(-count, count + 1), products
        for start, n in zip(cycles, shape, strict=True):
            sums = np.tensordot(sums, np.exp(2j * np.pi * np.outer(np.arange(n) / n, start + tried)), (1, 0))
        power = (np.abs(sums) ** 2).sum(0)
        cycles = cycles + tried[list(np.unravel_index(power.argmax(), power.shape))]
    return cycles
