"""The sum over a regular grid and its adjoint, between NumPy arrays, for calibration and images.

    s(k) = sum_n x[n] exp(-2 pi i k . r_n)

On a CPU this is FINUFFT's type 2 (Barnett, Magland and af Klinteberg, SIAM J. Sci. Comput. 41, 2019), called directly,
so that no number of samples compiles anything. Samples that lie in a few planes, as the partitions of a stack of stars
do, take a discrete Fourier transform across the planes and a 2D transform within each. On an accelerator the sum is
written out as matrix products.
"""

import functools
import math
import threading
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ..._core.arrays import complex_dtype, real_dtype
from ..._core.devices import has_accelerator, repeatable_jit
from ..._core.grid import Grid

# FINUFFT caches each kernel without a lock.
_PLANNING = threading.Lock()
# With fewer samples in a plane, planning its transform takes longer than the kernel's third axis would.
_FEWEST_IN_A_PLANE = 200


class GridTransform:
    """The NUFFT between `count` images on `grid` and their samples on `trajectory`, in cycles/mm.

    It works in single precision unless the relative `accuracy` needs double. An accelerator keeps JAX's precision.
    """

    def __init__(self, grid: Grid, trajectory: Float[np.ndarray, "M d"], count: int, accuracy: float) -> None:
        self.centre = np.array([axis[len(axis) // 2] for axis in grid.axes])
        self._shape, self._count, self._accuracy = grid.shape, count, accuracy
        real, self._dtype = ("float32", "complex64") if accuracy >= 1e-6 else ("float64", "complex128")
        self._angles = np.empty(trajectory.shape[::-1], real)
        np.multiply(trajectory.T, 2 * np.pi * np.array(grid.spacing)[:, None], self._angles, casting="same_kind")
        self._phase = np.exp(-2j * np.pi * trajectory @ self.centre).astype(self._dtype) if self.centre.any() else None

    def __call__(self, images: Complex[np.ndarray, "count *shape"]) -> Complex[np.ndarray, "count M"]:
        samples = self._plan.execute(np.ascontiguousarray(images, self._dtype)).reshape(self._count, -1)
        return samples if self._phase is None else samples * self._phase

    def adjoint(self, samples: Complex[np.ndarray, "count M"]) -> Complex[np.ndarray, "count *shape"]:
        values = np.ascontiguousarray(samples if self._phase is None else samples * self._phase.conj(), self._dtype)
        return self._plan.execute_adjoint(values).reshape(self._count, *self._shape)

    @functools.cached_property
    def _plan(self) -> Any:
        if has_accelerator():
            return _SeparableSum(self._shape, self._angles, self._count)
        if planes := find_planes(self._angles, self._shape, self._accuracy):
            return _PlaneByPlane(self._shape, self._angles, self._count, self._accuracy, planes)
        return _finufft_plan(self._shape, self._angles, self._count, self._accuracy)


def _finufft_plan(shape: tuple[int, ...], angles: Float[np.ndarray, "d M"], count: int, accuracy: float) -> Any:
    import finufft

    # Zero leaves the choice to FINUFFT.
    upsampling, dtype = 1.25 if accuracy >= 1e-3 else 0.0, np.result_type(angles, np.complex64).name
    with _PLANNING:
        # Threads would add in an order that changes between runs, and a checkpoint would not know its inputs again.
        plan = finufft.Plan(2, shape, count, accuracy, -1, dtype, upsampfac=upsampling, nthreads=1)
    plan.setpts(*angles)
    return plan


class Planes(NamedTuple):
    """Samples in planes across `axis`: the `angles` of the planes in radians per voxel, and the `members` of each."""

    axis: int
    angles: Float[np.ndarray, " planes"]
    members: list[Int[np.ndarray, " m"]]


def find_planes(angles: Float[np.ndarray, "d M"], shape: tuple[int, ...], accuracy: float) -> Planes | None:
    """The planes of a 3D trajectory, in radians per voxel, if they hold every sample to within `accuracy`."""
    if len(shape) < 3:
        return None
    # A sample that is half a step off its plane is wrong by `accuracy` at the faces of the field of view.
    steps, some = 4 * accuracy / np.array(shape), angles[:, :: max(angles.shape[1] // 4099, 1)]
    counts = [len(np.unique(np.rint(values / step))) for values, step in zip(some, steps, strict=True)]
    axis = 2 - int(np.argmin(counts[::-1]))
    # Room for oversampled partitions.
    most = min(2 * shape[axis], angles.shape[1] // _FEWEST_IN_A_PLANE)
    if counts[axis] > most:
        return None
    labels = np.rint(angles[axis] / angles.dtype.type(steps[axis]))
    if len(distinct := np.unique(labels)) > most:
        return None
    index = np.searchsorted(distinct, labels).astype(np.uint16)
    members = np.split(np.argsort(index, kind="stable"), np.cumsum(np.bincount(index))[:-1])
    return Planes(axis, np.array([angles[axis, own[0]] for own in members], float), members)


class _PlaneByPlane:
    """FINUFFT's plan for samples in `planes`. Its kernel has no third axis, and its grid is not oversampled there."""

    def __init__(
        self, shape: tuple[int, ...], angles: Float[np.ndarray, "3 M"], count: int, accuracy: float, planes: Planes
    ) -> None:
        self._shape, self._count, self._planes, self._samples = shape, count, planes, angles.shape[1]
        self._within, across = shape[: planes.axis] + shape[planes.axis + 1 :], shape[planes.axis]
        waves = np.exp(-1j * np.outer(planes.angles, np.arange(across) - across // 2))
        self._waves, others = waves.astype(np.result_type(angles, np.complex64)), np.delete(angles, planes.axis, 0)
        self._plans = [_finufft_plan(self._within, others.take(own, 1), count, accuracy) for own in planes.members]

    def execute(self, images: Complex[np.ndarray, "count *shape"]) -> Complex[np.ndarray, "count M"]:
        columns = np.moveaxis(images.reshape(self._count, *self._shape), 1 + self._planes.axis, -1)
        slices = self._waves @ columns.reshape(-1, self._waves.shape[1]).T
        samples = np.empty((self._count, self._samples), images.dtype)
        for plan, own, values in zip(self._plans, self._planes.members, slices, strict=True):
            samples[:, own] = plan.execute(values.reshape(self._count, *self._within))
        return samples

    def execute_adjoint(self, samples: Complex[np.ndarray, "count M"]) -> Complex[np.ndarray, "count *shape"]:
        values = samples.reshape(self._count, -1)
        slices = np.empty((len(self._plans), self._count, *self._within), samples.dtype)
        for plan, own, out in zip(self._plans, self._planes.members, slices, strict=True):
            plan.execute_adjoint(values.take(own, 1), out)
        columns = slices.reshape(len(slices), -1).T @ self._waves.conj()
        return np.moveaxis(columns.reshape(self._count, *self._within, -1), -1, 1 + self._planes.axis)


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
