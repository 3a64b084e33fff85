"""Transforms by nufftax, in pure JAX: the sums of `finufft.py` by the same method, on any platform."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.interpreters import batching
from jaxtyping import Array, Complex, Float

UPSAMPLING = 2.0


@functools.cache
def _library() -> Any:
    """nufftax 0.6, with two rules of its primitives and the placing of its kernels mended."""
    import nufftax
    from nufftax.core import spread
    from nufftax.transforms import primitives

    spread.fold_rescale = functools.partial(_in_cells, spread.fold_rescale)
    for ndim in (2, 3):
        for kind in (1, 2, 3):
            primitive = getattr(primitives, f"nufft{ndim}d{kind}_p")
            primitive.def_effectful_abstract_eval(functools.partial(_varying_as_inputs, primitive.abstract_eval))
            batching.primitive_batchers[primitive] = functools.partial(_batched, primitive, ndim, kind)
    return nufftax


def _in_cells(fold: Callable[[Array, int], Array], angles: Array, cells: int) -> Array:
    """Positions on the grid, computed once: XLA does not fuse a matrix product.

    Fused, they are rounded apart for a kernel's cells and for its weights, which moves a point on a node by a cell.
    """
    rows = jnp.stack([fold(angles, 1), angles])
    return jnp.matmul(np.diag([cells, 1]).astype(angles.dtype), rows, precision="highest")[0]


def _varying_as_inputs(rule: Callable[..., tuple], *inputs: Any, **options: Any) -> tuple:
    """nufftax declares its output the same on every device of a `shard_map`, which would mix their gradients."""
    output, effects = rule(*inputs, **options)
    if inputs[0].manual_axis_type.varying:
        output = inputs[0].update(shape=output.shape, dtype=output.dtype, weak_type=False)
    return output, effects


def _batched(primitive: Any, ndim: int, kind: int, inputs: tuple, axes: tuple, **options: Any) -> tuple[Array, int]:
    """nufftax takes one leading axis of strengths or images, and its own rule fails when `vmap` adds a second."""
    if any(axis is not None for axis in (*axes[:ndim], *axes[ndim + 1 :])):
        return jax.vmap(functools.partial(primitive.impl, **options), tuple(axes))(*inputs), 0
    values, rank = jnp.moveaxis(inputs[ndim], axes[ndim], 0), ndim if kind == 2 else 1
    sums = primitive.bind(*inputs[:ndim], values.reshape(-1, *values.shape[-rank:]), *inputs[ndim + 1 :], **options)
    return sums.reshape(*values.shape[:-rank], *sums.shape[1:]), 0


def kernel_width(accuracy: float) -> int:
    """In cells of the upsampled grid."""
    from nufftax.core.kernel import compute_kernel_params

    return compute_kernel_params(accuracy, UPSAMPLING).nspread


def type1(
    strengths: Complex[Array, "C N"], angles: Float[Array, "d N"], shape: tuple[int, ...], accuracy: float
) -> Complex[Array, "C *shape"]:
    transform = _library().nufft2d1 if len(shape) == 2 else _library().nufft3d1
    # nufftax returns the last coordinate's modes on the first axis.
    return transform(*angles[::-1], strengths, shape[::-1], eps=accuracy, isign=-1, upsampfac=UPSAMPLING)


def type2(images: Complex[Array, "C *shape"], angles: Float[Array, "d M"], accuracy: float) -> Complex[Array, "C M"]:
    transform = _library().nufft2d2 if len(angles) == 2 else _library().nufft3d2
    return transform(*angles[::-1], images, eps=accuracy, isign=-1, upsampfac=UPSAMPLING)


def type3(
    strengths: Complex[Array, "C N"],
    angles: Float[Array, "d N"],
    trajectory: Float[Array, "M d"],
    accuracy: float,
    extent: tuple[float, ...],
    band: tuple[float, ...],
) -> Complex[Array, "C M"]:
    """The grid is static, so it is sized for the widest points (`extent`, mm) and samples (`band`, cycles/mm)."""
    modes = tuple(
        _library().compute_type3_grid_size(2 * np.pi * x, k, accuracy, UPSAMPLING)
        for x, k in zip(extent, band, strict=True)
    )
    transform = _library().nufft2d3 if len(modes) == 2 else _library().nufft3d3
    return transform(*angles, strengths, *trajectory.T, modes, eps=accuracy, isign=-1, upsampfac=UPSAMPLING)
