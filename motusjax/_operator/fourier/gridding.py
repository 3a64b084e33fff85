"""A type-1 transform by Kaiser-Bessel gridding in XLA, for the modest accuracy that a fit needs.

    F[n] = fft(sum_j c_j kernel(cell - x_j))[n] / roll_off(n)

The kernel and its width follow Beatty, Nishimura and Pauly (IEEE Trans. Med. Imaging 24, 2005).

Real strengths are spread as real numbers, and the derivative in the points comes from the kernel's own slope. A value
and gradient then cost one spreading and one interpolation, where FINUFFT takes three to five complex transforms.
"""

import functools
import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact, Int

from .spectrum import kernel, roll_off

# The best relative error that this is used for. Beyond it, the taps grow faster than FINUFFT's cost.
BEST_ACCURACY = 1e-3
# Along each axis, in cells.
Position = tuple[Float[Array, " N"], ...]
Corners = list[Int[Array, " N"]]


def type1(
    strengths: Inexact[Array, " N"], cycles: Float[Array, "d N"], shape: tuple[int, ...], accuracy: float
) -> Complex[Array, "*shape"]:
    """`sum(strengths * exp(-2 pi i n . cycles))` for the modes `n = index - shape // 2`."""
    from scipy.fft import next_fast_len

    if jnp.iscomplexobj(strengths):
        return type1(strengths.real, cycles, shape, accuracy) + 1j * type1(strengths.imag, cycles, shape, accuracy)
    width = math.ceil(-math.log10(accuracy) - 1e-9) + 1
    cells = tuple(next_fast_len(max(2 * n, 2 * width), real=True) for n in shape)
    # Scaled by a matrix product, which XLA does not fuse. It would otherwise repeat what came before for every tap.
    rows = jnp.concatenate([strengths[None], cycles])
    strengths, *position = jnp.matmul(np.diag([1, *cells]).astype(rows.dtype), rows, precision="highest")
    spectrum = _spread(cells, width, strengths, tuple(position))
    for axis in reversed(range(len(shape))):
        count, half, last = cells[axis], shape[axis] // 2, axis == len(shape) - 1
        whole, beyond = jnp.split(spectrum, [count], axis)
        spectrum = whole + jnp.pad(beyond, [(0, (count - width) * (i == axis)) for i in range(len(shape))])
        modes = np.arange(0 if last else -half, half + 1)
        if last:
            spectrum = jnp.fft.rfft(spectrum)[..., : half + 1]
        else:
            upper, _, lower = jnp.split(jnp.fft.fft(spectrum, axis=axis), [half + 1, count - half], axis)
            spectrum = jnp.concatenate([lower, upper], axis)
        factors = np.exp(2j * np.pi * modes / count * (width / 2 - 1)) / _roll_off(modes / count, width)
        spectrum *= factors.reshape(-1, *[1] * (len(shape) - 1 - axis)).astype(spectrum.dtype)
    spectrum = jnp.concatenate([jnp.flip(spectrum[..., 1:]).conj(), spectrum], -1)
    return spectrum[tuple(slice(n) for n in shape)]


def _taps(width: int, position: Float[Array, " N"], order: int = 0) -> list[Float[Array, " N"]]:
    """The kernel, or its slope, at each tap along one axis."""
    fraction, pieces = (
        position - jnp.floor(position),
        np.polynomial.polynomial.polyder(_pieces(width), order).T.tolist(),
    )
    return [functools.reduce(lambda total, term: total * fraction + term, reversed(piece)) for piece in pieces]


@functools.cache
def _pieces(width: int) -> Float[np.ndarray, "powers width"]:
    """A polynomial for each tap: the kernel less its value at the edge, so that the sum is continuous in the points."""
    nodes = (1 - np.cos(np.linspace(0, np.pi, width + 3))) / 2
    values = kernel(np.arange(width) + 1 - width / 2 - nodes[:, None], width) - _edge(width)
    return np.polynomial.polynomial.polyfit(nodes, values, width + 2)


def _edge(width: int) -> float:
    return float(kernel(np.array(width / 2), width))


def _roll_off(cycles: Float[np.ndarray, " n"], width: int) -> Float[np.ndarray, " n"]:
    return np.asarray(roll_off(cycles, width)) - _edge(width) * width * np.sinc(width * cycles)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _spread(
    cells: tuple[int, ...], width: int, strengths: Float[Array, " N"], position: Position
) -> Float[Array, "*cells"]:
    """The periodic grid, followed on each axis by the `width` cells that belong at its start."""
    first, *others = (_taps(width, along) for along in position)
    taps = [jnp.stack([strengths * tap for tap in first]), *map(jnp.stack, others)]
    one_by_one = jax.custom_batching.sequential_vmap(partial(_added_in_turn, cells))
    return jax.lax.platform_dependent(
        taps, _corners(cells, position), cpu=one_by_one, default=partial(_added_at_once, cells)
    )


def _added_in_turn(
    cells: tuple[int, ...], taps: list[Float[Array, "width N"]], corners: Corners
) -> Float[Array, "*cells"]:
    """XLA makes one CPU kernel of this loop, which is three times faster than forming all blocks first."""
    width = len(taps[0])

    def add(index: Array, grid: Array) -> Array:
        at, own = [corner[index] for corner in corners], [along[:, index] for along in taps]
        block = functools.reduce(lambda outer, along: outer[..., None] * along.reshape(*[1] * outer.ndim, width), own)
        block += jax.lax.dynamic_slice(grid, at, block.shape, allow_negative_indices=False)
        return jax.lax.dynamic_update_slice(grid, block, at, allow_negative_indices=False)

    # Unlike `zeros`, it varies between the devices of a `shard_map` as the taps do.
    empty = jnp.zeros_like(taps[0], shape=[n + width for n in cells])
    return jax.lax.fori_loop(0, len(corners[0]), add, empty)


def _added_at_once(
    cells: tuple[int, ...], taps: list[Float[Array, "width N"]], corners: Corners
) -> Float[Array, "*cells"]:
    return _scattered(
        cells, functools.reduce(lambda block, along: _outer(list(along), block), taps[-2::-1], taps[-1].T), corners
    )


@_spread.defjvp
def _spread_change(cells: tuple[int, ...], width: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Written one axis at a time, so that its transpose has no reductions, which XLA runs ten times more slowly."""
    (strengths, position), (block, moves) = primals, tangents
    pending = [strengths * move for move in moves]
    for along in reversed(position):
        taps = _taps(width, along)
        block = _outer(taps, block) + _outer(_taps(width, along, 1), pending.pop())
        pending = [_outer(taps, part) for part in pending]
    return _spread(cells, width, strengths, position), _scattered(cells, block, _corners(cells, position))


def _corners(cells: tuple[int, ...], position: Position) -> Corners:
    return [jnp.floor(along).astype(np.int32) % count for along, count in zip(position, cells, strict=True)]


def _outer(taps: list[Float[Array, " N"]], block: Float[Array, "N *taps"]) -> Float[Array, "N width *taps"]:
    return jnp.stack([tap.reshape(-1, *[1] * (block.ndim - 1)) * block for tap in taps], 1)


def _scattered(cells: tuple[int, ...], blocks: Float[Array, "N *taps"], corners: Corners) -> Float[Array, "*cells"]:
    axes = tuple(range(len(cells)))
    numbers = jax.lax.ScatterDimensionNumbers(tuple(axis + 1 for axis in axes), (), axes)
    grid = jnp.zeros([n + blocks.shape[1] for n in cells], blocks.dtype)
    return jax.lax.scatter_add(grid, jnp.stack(corners, 1), blocks, numbers, mode="promise_in_bounds")
