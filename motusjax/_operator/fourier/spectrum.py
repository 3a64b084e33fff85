"""An image's spectrum at arbitrary frequencies, for a cost that does not grow with its voxels.

The spectrum is tabulated once on a twofold oversampled lattice and interpolated with a Kaiser-Bessel kernel,
whose roll-off is divided out of the image beforehand:

    Q(k) = sum_m kernel(k / step - m) sum_n q[n] / roll_off(r_n step) exp(-2 pi i m step . r_n)

This is a type-2 NUFFT whose first half is done once (Beatty, Nishimura and Pauly, IEEE Trans. Med. Imaging 24, 2005).
"""

import functools
import math
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from ..._core.arrays import AnyArray, along_axes, complex_dtype, namespace, real_dtype
from ..._core.grid import Grid

_BLOCK_SAMPLES = 16_384
_OFF_TIES = 1e-4 * math.pi


class Spectrum(eqx.Module):
    """The spectra of one or more images on `grid`, out to `band` cycles/mm on each axis. Beyond it they are zero."""

    table: Complex[AnyArray, "*nodes C"]
    step: tuple[float, ...] = eqx.field(static=True)
    width: int = eqx.field(static=True)

    def __init__(
        self, images: Inexact[AnyArray, "C *shape"], grid: Grid, band: tuple[float, ...], accuracy: float
    ) -> None:
        self.width = kernel_width(accuracy)
        self.step = tuple((0.5 / grid.fov).tolist())
        matrices = []
        for axis, step, count in zip(grid.axes, self.step, self.nodes(grid, band, accuracy), strict=True):
            waves = np.exp(-2j * np.pi * step * np.outer(np.arange(count) - count // 2, axis))
            matrices.append((waves / roll_off(axis * step, self.width)).astype(complex_dtype()))
        self.table = _tabulate(images, matrices)

    @staticmethod
    def nodes(grid: Grid, band: tuple[float, ...], accuracy: float) -> list[int]:
        """The table's shape."""
        return [
            2 * math.ceil(2 * k * fov + kernel_width(accuracy) / 2) + 1 for k, fov in zip(band, grid.fov, strict=True)
        ]

    def __call__(self, trajectory: Float[Array, "M d"]) -> Complex[Array, "C M"]:
        return interpolated_on_device(self.table, trajectory / np.asarray(self.step, trajectory.dtype), self.width).T


def kernel_width(accuracy: float) -> int:
    return min(max(math.ceil(-math.log10(accuracy) - 1e-9) + 1, 4), 14)


def _tabulate(images: Inexact[AnyArray, "C *shape"], matrices: list[np.ndarray]) -> Complex[AnyArray, "*nodes C"]:
    xp = images.__array_namespace__()
    first, *rest = matrices
    tables = []
    for image in images:
        if jnp.iscomplexobj(image):
            tables.append(along_axes(image, matrices))
            continue
        # A real image has a Hermitian spectrum, so half of it comes from one real product.
        half = first[len(first) // 2 :]
        parts = along_axes(image, [np.concatenate([half.real, half.imag]).astype(real_dtype())])
        upper = along_axes(parts[..., : len(half)] + 1j * parts[..., len(half) :], rest)
        tables.append(xp.concatenate([xp.flip(upper[1:]).conj(), upper]))
    return xp.stack(tables, -1)


def _sharpness(width: int) -> float:
    """Beatty, Nishimura and Pauly's optimum for twofold oversampling."""
    return math.pi * math.sqrt((0.75 * width) ** 2 - 0.8)


def roll_off(cycles: Float[AnyArray, " n"], width: int) -> Float[AnyArray, " n"]:
    xp = namespace(cycles)
    root = xp.sqrt(_sharpness(width) ** 2 - (np.pi * width * cycles) ** 2)
    return width * xp.sinh(root) / root / float(np.i0(_sharpness(width)))


def kernel(offset: AnyArray, width: int) -> AnyArray:
    """The Bessel function by its power series, which has derivatives of every order at the kernel's edge too."""
    argument, total = 1 - (2 * offset / width) ** 2, namespace(offset).zeros_like(offset)
    for coefficient in _series(width):
        total = total * argument + coefficient
    return total


@functools.cache
def _series(width: int) -> list[float]:
    beta = _sharpness(width)
    powers = range(math.ceil(beta) + 2, -1, -1)
    return [float((beta / 2) ** (2 * power) / math.factorial(power) ** 2 / np.i0(beta)) for power in powers]


def interpolated(
    table: Complex[np.ndarray, "nodes columns"], shape: tuple[int, ...], position: Float[np.ndarray, "M d"], width: int
) -> Complex[np.ndarray, "M columns"]:
    """A flattened table of `shape` at `position` nodes from its middle, in NumPy so that no size compiles anything.

    It is zero where the kernel does not fit within the table.
    """
    from scipy.sparse import csr_array

    counts, dtype = np.array(shape), table.real.dtype
    # The kernel's power series overflows far beyond its edge.
    inside = (np.abs(position) <= counts // 2 - width / 2 + 1 - _OFF_TIES).all(1)
    position = (np.where(inside[:, None], position, 0) + counts // 2).T
    first = np.clip(np.ceil(position - width / 2), 0, counts[:, None] - width)
    shares, *others = np.asarray(
        kernel((first - position).astype(dtype)[:, None] + np.arange(width, dtype=dtype)[:, None], width)
    )
    shares *= inside
    for along in others:
        shares = (shares[:, None] * along).reshape(-1, position.shape[1])
    taps = np.asarray(np.ravel_multi_index(tuple(np.indices((width,) * len(shape))), shape), np.int32).ravel()
    corners = np.asarray(np.ravel_multi_index(tuple(first.astype(int)), shape), np.int32)
    starts = np.arange(len(corners) + 1, dtype=np.int32) * len(taps)
    matrix = csr_array((shares.T.ravel(), (corners[:, None] + taps).ravel(), starts), (len(corners), len(table)))
    return (matrix @ table.view(dtype)).view(table.dtype)


def interpolated_on_device(
    table: Complex[AnyArray, "*nodes columns"], position: Float[Array, "M d"], width: int, block: int = _BLOCK_SAMPLES
) -> Complex[Array, "M columns"]:
    """As `interpolated`, in JAX, for `block` positions at a time."""
    one = partial(_interpolate, width, jnp.asarray(table))
    return jax.vmap(one)(position) if len(position) <= block else jax.lax.map(one, position, batch_size=block)


def _weighted_block(
    width: int, table: Complex[Array, "*nodes C"], position: Float[Array, " d"]
) -> Complex[Array, " C"]:
    middle = np.array(table.shape[:-1]) // 2
    inside = jnp.all(jnp.abs(position) <= (middle - width / 2 - _OFF_TIES).astype(position.dtype))
    position = jnp.where(inside, position, 0)
    # XLA may compute this twice with different rounding, so it must not tie for samples on a lattice.
    first = jnp.ceil(jax.lax.stop_gradient(position) - (width / 2 + _OFF_TIES))
    weights = kernel((first - position)[:, None] + jnp.arange(width, dtype=position.dtype), width)
    corner = (first.astype(int) + middle).astype(int)
    block = jax.lax.dynamic_slice(table, [*corner, jnp.zeros((), int)], (width,) * len(middle) + table.shape[-1:])
    for along in weights:
        block = sum((along[tap] * block[tap] for tap in range(1, width)), along[0] * block[0])
    return jnp.where(inside, block, 0)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _interpolate(width: int, table: Complex[Array, "*nodes C"], position: Float[Array, " d"]) -> Complex[Array, " C"]:
    return _weighted_block(width, table, position)


def _interpolate_jvp(width: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Takes the slope once, so that a Jacobian costs the same whatever the number of parameters."""
    (table, position), (table_change, position_change) = primals, tangents
    value = _weighted_block(width, table, position)
    change = jnp.zeros_like(value)
    if not isinstance(position_change, jax.custom_derivatives.SymbolicZero):
        slopes = jax.jacfwd(partial(_weighted_block, width, table))(position)
        # A matrix product, which XLA does not fuse: it would otherwise interpolate again for each parameter.
        change += jnp.matmul(slopes, position_change.astype(slopes.dtype), precision="highest")
    if not isinstance(table_change, jax.custom_derivatives.SymbolicZero):
        change += _weighted_block(width, table_change, position)
    return value, change


_interpolate.defjvp(_interpolate_jvp, symbolic_zeros=True)
