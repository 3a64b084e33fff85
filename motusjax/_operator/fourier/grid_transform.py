"""The sum over a regular grid and its adjoint, between NumPy arrays, as calibration needs them.

    s(k) = sum_n x[n] exp(-2 pi i k . r_n)

On a CPU this is FINUFFT's type 2 (Barnett, Magland and af Klinteberg, SIAM J. Sci. Comput. 41, 2019), called directly:
calibration runs once, and should compile nothing. On an accelerator it is written out as matrix products.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..._core.arrays import complex_dtype, real_dtype
from ..._core.devices import has_accelerator, repeatable_jit
from ..._core.grid import Grid


class GridTransform:
    """The NUFFT between `count` images on `grid` and their samples on `trajectory`, in cycles/mm.

    It works in single precision unless the relative `accuracy` needs double. An accelerator keeps JAX's precision.
    """

    def __init__(self, grid: Grid, trajectory: Float[np.ndarray, "M d"], count: int, accuracy: float) -> None:
        self.centre = np.array([axis[len(axis) // 2] for axis in grid.axes])
        self._shape, self._count, self._accuracy = grid.shape, count, accuracy
        real, self._dtype = ("float32", "complex64") if accuracy >= 1e-6 else ("float64", "complex128")
        self._angles = np.ascontiguousarray((2 * np.pi * trajectory * grid.spacing).T, real)
        self._phase = np.exp(-2j * np.pi * trajectory @ self.centre).astype(self._dtype)

    def __call__(self, images: Complex[np.ndarray, "count *shape"]) -> Complex[np.ndarray, "count M"]:
        return self._plan.execute(np.ascontiguousarray(images, self._dtype)).reshape(self._count, -1) * self._phase

    def adjoint(self, samples: Complex[np.ndarray, "count M"]) -> Complex[np.ndarray, "count *shape"]:
        values = np.ascontiguousarray(samples * self._phase.conj(), self._dtype)
        return self._plan.execute_adjoint(values).reshape(self._count, *self._shape)

    @functools.cached_property
    def _plan(self) -> Any:
        if has_accelerator():
            return _SeparableSum(self._shape, self._angles, self._count)
        import finufft

        # Zero leaves the choice to FINUFFT.
        upsampling = 1.25 if self._accuracy >= 1e-3 else 0.0
        # Threads would add in an order that changes between runs, and a checkpoint would not know its inputs again.
        plan = finufft.Plan(
            2, self._shape, self._count, self._accuracy, -1, self._dtype, upsampfac=upsampling, nthreads=1
        )
        plan.setpts(*self._angles)
        return plan


# The entries of a block of samples' partial sums, which bounds the device's memory to a few hundred MB.
_BLOCK_ENTRIES = 2**24


class _SeparableSum:
    """FINUFFT's plan on the device, with `exp(-i angles . n)` as a product over the axes.

    A NUFFT's adjoint would scatter, which on a GPU adds in an order that changes between runs and between hosts.
    """

    def __init__(self, shape: tuple[int, ...], angles: Float[np.ndarray, "d M"], count: int) -> None:
        self._shape, self._count, self._samples = shape, count, angles.shape[1]
        # Powers of two, so that few programs are compiled.
        padded = 1 << (self._samples - 1).bit_length()
        block = min(padded, 1 << (_BLOCK_ENTRIES // (2 * count * math.prod(shape[1:]))).bit_length())
        self._padding = ((0, 0), (0, -self._samples % max(block, padded // 8)))
        blocks = np.pad(angles, self._padding).reshape(len(shape), -1, block)
        self._angles = jax.device_put(blocks.swapaxes(0, 1).astype(real_dtype()))

    def execute(self, images: Complex[np.ndarray, "count *shape"]) -> Complex[np.ndarray, "count M"]:
        values = images.reshape(self._count, *self._shape).astype(complex_dtype())
        return np.asarray(_forward(self._angles, values))[:, : self._samples].astype(images.dtype)

    def execute_adjoint(self, samples: Complex[np.ndarray, "count M"]) -> Complex[np.ndarray, "count *shape"]:
        values = np.pad(samples.reshape(self._count, -1), self._padding).astype(complex_dtype())
        return np.array(_adjoint(self._angles, values, self._shape), samples.dtype)


def _block_sum(angles: Float[Array, "d m"], images: Complex[Array, "count *shape"]) -> Complex[Array, "count m"]:
    first, *others = (
        jnp.exp(-1j * jnp.outer(along, np.arange(n, dtype=along.dtype) - n // 2))
        for along, n in zip(angles, images.shape[1:], strict=True)
    )
    sums = jnp.einsum("mx,cx...->cm...", first, images, precision="highest")
    for waves in others:
        sums = jnp.einsum("mx,cmx...->cm...", waves, sums, precision="highest")
    return sums


@repeatable_jit
def _forward(angles: Float[Array, "blocks d m"], images: Complex[Array, "count *shape"]) -> Complex[Array, "count M"]:
    return jax.lax.map(lambda block: _block_sum(block, images), angles).swapaxes(0, 1).reshape(len(images), -1)


@functools.partial(repeatable_jit, static_argnums=2)
def _adjoint(
    angles: Float[Array, "blocks d m"], samples: Complex[Array, "count M"], shape: tuple[int, ...]
) -> Complex[Array, "count *shape"]:
    def add(total: Array, block: tuple[Array, Array]) -> tuple[Array, None]:
        return total + jax.linear_transpose(functools.partial(_block_sum, block[0]), total)(block[1])[0], None

    blocks = samples.conj().reshape(len(samples), len(angles), -1).swapaxes(0, 1)
    return jax.lax.scan(add, jnp.zeros((len(samples), *shape), samples.dtype), (angles, blocks))[0].conj()
