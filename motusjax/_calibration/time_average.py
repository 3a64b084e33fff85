"""The centre of the time-averaged k-space, as a least-squares problem for small coil images."""

import copy
import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .._core.conjugate_gradients import conjugate_gradients
from .._core.devices import has_accelerator, repeatable_jit
from .._core.grid import Grid, centred_grid, tiling_grid
from .._core.pooling import Pool, density_weights
from .._operator.fourier.grid_transform import GridTransform
from .brightness import Brightness, local_brightness

Images = Complex[np.ndarray, "coils *shape"]

# In cycles per field of view, for 2D and 3D: about twice the finest detail of a map.
RADIUS = {2: 16.0, 3: 7.0}
_FEWEST_CELLS = 8
_ACCURACY = 1e-8
# Weighted by their density, dense samples make an image in a few steps, which need less accuracy than many.
_GRIDDING_STEPS, _GRIDDING_ACCURACY = 10, 1e-4
# Samples fix a Cartesian frequency if they fill this share of its cell. So many of their cells must be of that kind.
_FILLED = 0.7
# Below this share of the brightest region, the coarse images hold little but that region's ringing.
_DIMMEST = 0.2
# With fewer independent samples than this, the data cannot check a reference or given maps.
CELLS_TO_VALIDATE = 32


def central_samples(pool: Pool, grid: Grid) -> tuple[Pool, float]:
    """The samples that calibrate, weighted so that each octave counts about alike, and the cells that they fill."""
    cycles = pool.trajectory * grid.fov
    radius = np.linalg.norm(cycles, axis=1)
    kept = (radius <= RADIUS[grid.ndim]) & (np.abs(cycles) <= np.array(grid.shape) / 2).all(1)
    if not kept.any():
        return pool.where(kept), 0.0
    density = density_weights(cycles[kept], pool.weights[kept])
    return pool.where(kept)._replace(weights=density * _by_octave(cycles[kept])), float(density.sum())


def _by_octave(cycles: Float[np.ndarray, "... d"]) -> Float[np.ndarray, "..."]:
    return (1 + np.linalg.norm(cycles, axis=-1)) ** 2


class TimeAverage:
    """The weighted misfit of coil images `x` is `vdot(x, normal(x)) - 2 Re vdot(x, adjoint) + power.sum()`.

    After the set-up its cost does not depend on the number of samples.

    Attributes:
        grid: The small grid, which tiles the field of view.
        cells: The number of independent samples in each coil.
    """

    def __init__(self, central: Pool, cells: float, grid: Grid, accuracy: float = _ACCURACY) -> None:
        from scipy import fft

        if cells < _FEWEST_CELLS or not central.samples.any():
            raise ValueError(
                f"There is too little signal within {RADIUS[grid.ndim]:g} cycles per field of view of the centre of "
                "k-space to calibrate the coils: check that the trajectory is in cycles/mm, or give sensitivities."
            )
        reach = np.maximum(np.abs(central.trajectory).max(0) * grid.fov, 0.7 * RADIUS[grid.ndim])
        self.grid = tiling_grid(grid, 4 * np.ceil(0.7 * reach))
        self.cells, self._axes = cells, tuple(range(-grid.ndim, 0))
        k, weights = central.trajectory.astype(float), central.weights / central.weights.sum(dtype=float)
        samples = central.samples.astype(complex) / np.abs(central.samples).max()
        self._power, self._count = np.abs(samples) ** 2 @ weights, len(weights)

        self.adjoint: Images = GridTransform(self.grid, k, len(samples), accuracy).adjoint(samples * weights)
        doubled = centred_grid(2 * np.array(self.grid.shape), self.grid.spacing)
        point_spread = GridTransform(doubled, k, 1, accuracy).adjoint(weights[None])[0]
        self._kernel = fft.fftn(fft.ifftshift(point_spread)).real.astype(np.float32)
        self._device_kernel = jax.device_put(self._kernel) if has_accelerator() else None

    @functools.cached_property
    def power(self) -> Float[np.ndarray, " coils"]:
        if self._count <= 1.5 * self.cells:
            return self._power
        # Samples of one cell disagree by noise and motion, which no image explains and which average out.
        explained = (self.images.conj() * self.adjoint).real.sum(self._axes)
        return explained + (self._power - explained) * self.cells / self._count

    @functools.cached_property
    def images(self) -> Images:
        """Each coil's own image."""
        return conjugate_gradients(self.normal, self.adjoint, 50)

    def normal(self, images: Images) -> Images:
        """`E^H W E x = crop(ifft(fft(point spread) fft(pad(x))))`, on a grid of twice the size.

        This is the Toeplitz embedding of Fessler et al. (IEEE Trans. Signal Process. 53, 2005).
        """
        from scipy import fft

        # Misfits are read to a thousandth at best, so single precision will do.
        images = images.astype(np.complex64)
        if self._device_kernel is not None:
            return np.asarray(_toeplitz_product(self._device_kernel, images), complex)
        # One axis at a time, so that no padding is transformed.
        for axis in self._axes:
            images = fft.fft(images, 2 * self.grid.shape[axis], axis)
        images *= self._kernel
        for axis in reversed(self._axes):
            images = fft.ifft(images, axis=axis, overwrite_x=True)
            images = np.split(images, 2, axis)[0]
        return images.astype(complex)

    def unexplained(self, images: Images) -> float:
        """The misfit of the best multiple of `images`, as a share of the samples' power."""
        images = np.broadcast_to(images, self.adjoint.shape)
        explained = abs(np.vdot(images, self.adjoint)) ** 2 / max(np.vdot(images, self.normal(images)).real, 1e-300)
        return float(1 - explained / self.power.sum())

    def strongest(self, count: int) -> "TimeAverage":
        """The same for the first `count` coils."""
        part = copy.copy(self)
        part.adjoint, part.power = self.adjoint[:count], self.power[:count]
        vars(part).pop("images", None)
        return part

    def evenly(self) -> "TimeAverage":
        """The same with dim regions counting as much as bright ones, if the samples can tell them apart."""
        return self


class GriddedAverage(TimeAverage):
    """The misfit of coil images `x` on the small grid's own Cartesian frequencies, where a product needs no padding:

        |emphasis ifft(root_weights fft(x - images))|²

    Args:
        images: The coil images that the samples make.
        root_weights: In the order of an FFT, and zero at the frequencies that the samples do not fix.
        emphasis: How much each voxel counts, if not all alike.
    """

    def __init__(
        self, images: Images, root_weights: Float[np.ndarray, "*shape"], grid: Grid, emphasis: Brightness | None = None
    ) -> None:
        self.grid, self.cells, self._axes = grid, int(np.count_nonzero(root_weights)), tuple(range(-grid.ndim, 0))
        self._root_weights, self._emphasis = root_weights, emphasis
        self.images = self._filtered(images, root_weights > 0)
        self.adjoint = self.normal(self.images)
        self.power = (self.images.conj() * self.adjoint).real.sum(self._axes)

    def normal(self, images: Images) -> Images:
        images, roots = images.astype(np.complex64, copy=False), self._root_weights
        if self._emphasis is None:
            return self._filtered(images, roots**2).astype(complex)
        return self._filtered(self._emphasis**2 * self._filtered(images, roots), roots).astype(complex)

    def strongest(self, count: int) -> "GriddedAverage":
        return GriddedAverage(self.images[:count], self._root_weights, self.grid, self._emphasis)

    def evenly(self) -> "GriddedAverage":
        level = np.hypot(local_brightness(np.linalg.norm(self.images, axis=0), self.grid), _DIMMEST)
        return GriddedAverage(self.images, self._root_weights, self.grid, level.min() / level)

    def _filtered(self, images: Images, factors: np.ndarray) -> Images:
        from scipy import fft

        spectra = fft.fftn(images, axes=self._axes)
        spectra *= factors
        return fft.ifftn(spectra, axes=self._axes, overwrite_x=True)


def time_average(central: Pool, cells: float, grid: Grid) -> TimeAverage:
    """Of `central_samples`. They are gridded if they lie so densely that little is lost by it."""
    cycles = central.trajectory * grid.fov
    density = central.weights / _by_octave(cycles)
    plain = TimeAverage(central._replace(weights=density), cells, grid, _GRIDDING_ACCURACY)
    shape, below, filled = plain.grid.shape, np.floor(cycles).astype(int), np.zeros(plain.grid.size)
    for corner in itertools.product((0, 1), repeat=grid.ndim):
        shares = (1 - np.abs(below + corner - cycles)).prod(1)
        filled += np.bincount(np.ravel_multi_index((below + corner).T, shape, "wrap"), density * shares, len(filled))
    known = filled.reshape(shape) >= _FILLED
    if known.sum() < _FILLED * cells:
        return TimeAverage(central, cells, grid)
    nodes = np.stack(np.meshgrid(*(np.fft.fftfreq(n, 1 / n) for n in shape), indexing="ij"), -1)
    weights = known * _by_octave(nodes)
    images = conjugate_gradients(plain.normal, plain.adjoint, _GRIDDING_STEPS)
    return GriddedAverage(images, np.sqrt(weights * (weights.size / weights.sum())).astype(np.float32), plain.grid)


@repeatable_jit
def _toeplitz_product(
    kernel: Float[Array, "*doubled"], images: Complex[Array, "*coils_and_shape"]
) -> Complex[Array, "*coils_and_shape"]:
    axes = tuple(range(-kernel.ndim, 0))
    spectra = jnp.fft.fftn(images, kernel.shape, axes)
    blurred = jnp.fft.ifftn(spectra * jnp.broadcast_to(kernel, spectra.shape), axes=axes)
    return blurred[..., *(slice(n // 2) for n in kernel.shape)]
