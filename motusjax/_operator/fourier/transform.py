"""One interface to the sum `strengths @ exp(-2 pi i points . k)`, and the rule that picks who computes it."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Complex, Float

from ..._core.arrays import along_axes, complex_dtype, real_dtype
from ..._core.devices import varying_alike
from ..._core.grid import Grid, make_grid
from . import finufft, gridding, portable
from .lattice import Lattice

BACKENDS = ("auto", "finufft", "portable", "dense")
# Below this many terms, planning a fast transform takes longer than the sum.
_TINY_TERMS = 20_000


@dataclass(frozen=True)
class Transform:
    """All that is static about a Fourier sum.

    Attributes:
        extent: Points are clipped to this distance from zero on each axis, in mm.
        band: Samples are clipped likewise, in cycles/mm. Together the two bound the transform's grid.
        accuracy: The relative error asked of a fast transform.
        lattice: The lattice that holds every sample, if there is one.
        threads: CPU threads inside one transform; zero for all.
        gridded: Whether sums on a lattice are taken by `gridding`, whatever the back end.
        type3_only: Whether the signal model is computed as it is written, by one type-3 transform for each coil.
    """

    extent: tuple[float, ...]
    band: tuple[float, ...]
    accuracy: float
    backend: str = "auto"
    lattice: Lattice | None = None
    threads: int = 0
    gridded: bool = False
    type3_only: bool = False

    def runs_on(self, platform: str, terms: float = math.inf) -> str:
        """The back end for a sum of `terms` terms that is lowered for `platform`."""
        if self.gridded and self.lattice is not None:
            return "gridding"
        if self.backend == "finufft" and not finufft.has_cpu():
            raise ValueError(
                "The finufft back end needs jax-finufft, which is not installed or cannot be loaded, and has no "
                "Windows build: install it, or choose the back end 'auto' or 'portable'."
            )
        if self.backend != "auto":
            return self.backend
        if terms <= _TINY_TERMS:
            return "dense"
        built = finufft.has_cpu() if platform == "cpu" else platform in ("cuda", "gpu") and finufft.has_cuda()
        return "finufft" if built else "portable"

    def grid_bytes(self, platform: str) -> int:
        """The most memory that one transform's grids can take in single precision."""
        if self.backend == "dense":
            return 0
        if self.lattice is not None:
            return 8 * math.prod(2 * n + 8 for n in self.lattice.shape)
        upsampling = portable.UPSAMPLING
        if self.runs_on(platform) == "finufft":
            upsampling = finufft.upsampling_factor(3, self.accuracy, real_dtype())
        widths = [upsampling * (4 * upsampling * x * k + 8) for x, k in zip(self.extent, self.band, strict=True)]
        return int(16 * math.prod(widths))

    def kernel_bytes(self, platform: str, points: int, sums: int = 1) -> int:
        """The memory beside the grids, in single precision, for `sums` transforms at once at `points` off the grid.

        The portable back end holds an index, a weight and each sum's term for every cell under every point's kernel.
        """
        if self.runs_on(platform) != "portable":
            return 0
        return points * portable.kernel_width(self.accuracy) ** len(self.extent) * (12 + 8 * sums)


def fourier_sum(
    transform: Transform, strengths: Complex[Array, "C N"], points: Float[Array, "d N"], trajectory: Float[Array, "M d"]
) -> Complex[Array, "C M"]:
    """The sum at each sample, with points in mm and samples in cycles/mm.

    Coordinates that are out of bounds or not finite are replaced, so that none reaches a transform. The caller
    decides what that means: a penalty on the step, or NaN.
    """
    trajectory = _bounded(trajectory, np.asarray(transform.band, trajectory.dtype))
    if transform.gridded and transform.lattice is not None:
        # Its grid wraps around, and so holds any point.
        return _lattice_sum("gridding", transform, transform.lattice, strengths, points, trajectory)
    points = _bounded(points, np.asarray(transform.extent, points.dtype)[:, None])
    return _on_each_platform(_sum_by, transform, points.shape[1] * len(trajectory), strengths, points, trajectory)


def grid_sum(
    transform: Transform, images: Complex[Array, "C *shape"], grid: Grid, trajectory: Float[Array, "M d"]
) -> Complex[Array, "C M"]:
    """The same sum for points that lie on a centred `grid`, which costs far less."""
    trajectory = _bounded(trajectory, np.asarray(transform.band, trajectory.dtype))
    if (lattice := transform.lattice) is None:
        terms = grid.size * len(trajectory)
        return _on_each_platform(partial(_grid_sum_by, grid), transform, terms, images, trajectory)
    nodes = make_grid(lattice.shape, lattice.step, lattice.centre - np.array(lattice.shape) // 2 * lattice.step)
    waves = [np.exp(-2j * np.pi * np.outer(k, x)) for k, x in zip(nodes.axes, grid.axes, strict=True)]
    modes = along_axes(jnp.moveaxis(images, 0, -1), [jnp.asarray(wave, images.dtype) for wave in waves])
    return _at_nodes(jnp.asarray(modes), lattice, trajectory)


def _on_each_platform(function: Callable[..., Array], transform: Transform, terms: int, *arrays: Array) -> Array:
    """`function(backend, transform, *arrays)`, with the back end of whichever platform it is lowered for."""
    arrays = varying_alike(arrays)
    picks = {platform: transform.runs_on(platform, terms) for platform in ("cpu", "cuda", "default")}
    if len(set(picks.values())) == 1:
        return function(picks["cpu"], transform, *arrays)
    branches = {name: partial(function, pick, transform) for name, pick in picks.items() if pick != picks["default"]}
    return jax.lax.platform_dependent(*arrays, default=partial(function, picks["default"], transform), **branches)


def _bounded(values: Array, limit: np.ndarray) -> Array:
    # Not `clip`: that passes NaN on, and halves the gradient of a value that lies on the limit.
    return jnp.where(jnp.abs(values) <= limit, values, jnp.where(values > 0, limit, -limit))


def _sum_by(
    backend: str,
    transform: Transform,
    strengths: Complex[Array, "C N"],
    points: Float[Array, "d N"],
    trajectory: Float[Array, "M d"],
) -> Complex[Array, "C M"]:
    if backend == "dense":
        return dense_sum(strengths, points, trajectory)
    if transform.lattice is not None:
        return _lattice_sum(backend, transform, transform.lattice, strengths, points, trajectory)
    angles = 2 * jnp.pi * points
    if backend == "finufft":
        return finufft.type3(strengths, angles, trajectory, transform.accuracy, transform.threads)
    return portable.type3(strengths, angles, trajectory, transform.accuracy, transform.extent, transform.band)


def _grid_sum_by(
    grid: Grid, backend: str, transform: Transform, images: Complex[Array, "C *shape"], trajectory: Float[Array, "M d"]
) -> Complex[Array, "C M"]:
    if backend == "dense":
        points = jnp.asarray(grid.points.reshape(-1, grid.ndim).T, trajectory.dtype)
        return dense_sum(images.reshape(len(images), -1), points, trajectory)
    angles = (trajectory * np.asarray(2 * np.pi * np.array(grid.spacing), trajectory.dtype)).T
    if backend == "finufft":
        return finufft.type2(images, angles, transform.accuracy, transform.threads)
    return portable.type2(images, angles, transform.accuracy)


def _lattice_sum(
    backend: str,
    transform: Transform,
    lattice: Lattice,
    strengths: Complex[Array, "C N"],
    points: Float[Array, "d N"],
    trajectory: Float[Array, "M d"],
) -> Complex[Array, "C M"]:
    step, centre = (np.asarray(values, points.dtype) for values in (lattice.step, lattice.centre))
    if centre.any():
        strengths = strengths * jnp.exp(-2j * jnp.pi * (centre[:, None] * points).sum(0))
    angles = 2 * np.pi * step[:, None] * points
    if backend == "gridding":
        modes = jnp.stack(
            [gridding.type1(row, step[:, None] * points, lattice.shape, transform.accuracy) for row in strengths]
        )
    elif backend == "finufft":
        modes = finufft.type1(strengths, angles, lattice.shape, transform.accuracy, transform.threads)
    else:
        modes = portable.type1(strengths, angles, lattice.shape, transform.accuracy)
    return _at_nodes(modes, lattice, trajectory)


def _at_nodes(
    modes: Complex[Array, "C *nodes"], lattice: Lattice, trajectory: Float[Array, "M d"]
) -> Complex[Array, "C M"]:
    step, centre = (np.asarray(values, trajectory.dtype) for values in (lattice.step, lattice.centre))
    index = jnp.round((trajectory - centre) / step).astype(int) + np.array(lattice.shape) // 2
    flat = jnp.ravel_multi_index(tuple(index.T), lattice.shape, mode="clip")
    return jnp.take(modes.reshape(len(modes), -1), flat, axis=1, mode="clip")


# The sum written out: the reference for the fast transforms, and the fastest for tiny problems.


_BLOCK_TERMS = 2**22


def dense_sum(
    strengths: Complex[Array, "C N"], points: Float[Array, "d N"], trajectory: Float[Array, "M d"]
) -> Complex[Array, "C M"]:
    def block(k: Float[Array, "*m d"]) -> Complex[Array, "*m C"]:
        phase = 2 * jnp.pi * jnp.matmul(k, points, precision="highest")
        return jnp.matmul(jax.lax.complex(jnp.cos(phase), -jnp.sin(phase)), strengths.T, precision="highest")

    rows = max(1, _BLOCK_TERMS // points.shape[1])
    if len(trajectory) <= rows:
        return block(trajectory).T
    return jax.lax.map(jax.checkpoint(block), trajectory, batch_size=rows).T


# A cheaper derivative for real strengths, such as a magnitude reference.
# The derivative of the sum in strengths and points is `d + 1` sums of real strengths. Two of those fit in one complex
# transform, and their Hermitian symmetry tells them apart again.


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def real_fourier_sum(
    transform: Transform, strengths: Float[Array, " N"], points: Float[Array, "d N"], trajectory: Float[Array, "M d"]
) -> Complex[Array, " M"]:
    """`fourier_sum` of one set of real strengths."""
    return _plain(transform, strengths, points, trajectory)


def _plain(transform: Transform, strengths: Array, points: Array, trajectory: Array) -> Complex[Array, " M"]:
    return fourier_sum(transform, strengths.astype(complex_dtype())[None], points, trajectory)[0]


def _derivative(transform: Transform, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    strengths, points, k = primals
    changes = [jnp.zeros_like(x) if isinstance(t, SymbolicZero) else t for x, t in zip(primals, tangents, strict=True)]
    lattice = transform.lattice
    if not isinstance(tangents[2], SymbolicZero) or (lattice is not None and any(lattice.centre)):
        return jax.jvp(partial(_plain, transform), primals, tuple(changes))

    mirrored = lattice and dataclasses.replace(lattice, shape=tuple(n | 1 for n in lattice.shape))
    # A point that the transform clips no longer moves the sum.
    moves = [
        jnp.where(jnp.abs(x) <= limit, strengths, 0) * dx
        for x, dx, limit in zip(points, changes[1], transform.extent, strict=True)
    ]
    rows = [changes[0], *moves, jnp.zeros_like(strengths)][:4]
    paired = jax.lax.complex(jnp.stack(rows[:2]), jnp.stack(rows[2:]))
    both = fourier_sum(dataclasses.replace(transform, lattice=mirrored), paired, points, jnp.concatenate([k, -k]))
    direct, mirror = both[:, : len(k)], both[:, len(k) :].conj()
    sums = jnp.concatenate([(direct + mirror) * 0.5, (direct - mirror) * -0.5j])
    change = sums[0] - 2j * jnp.pi * (k.T * sums[1 : len(points) + 1]).sum(0)
    return real_fourier_sum(transform, *primals), change


real_fourier_sum.defjvp(_derivative, symbolic_zeros=True)
