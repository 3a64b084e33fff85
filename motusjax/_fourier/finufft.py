"""Transforms by jax-finufft: the CPU, and CUDA where its GPU build is installed."""

import functools
import importlib.util
from typing import Any

from jaxtyping import Array, Complex, Float

# Upsampling by 1.25 shrinks a type-3 grid 17-fold in 3D, but its wider kernel loses digits to rounding.
_LOW_UPSAMPLING_REACHES = {"float32": 5e-5, "float64": 1e-8}


@functools.cache
def _library() -> Any:
    from jax._src.interpreters import batching

    # jax-finufft 1.3.1 batches with this alias of None, which JAX 0.10.2 removed.
    if not hasattr(batching, "not_mapped"):
        batching.not_mapped = None  # type: ignore[attr-defined]
    import jax_finufft.options

    return jax_finufft


@functools.cache
def has_cuda() -> bool:
    return importlib.util.find_spec("jax_finufft.jax_finufft_gpu") is not None


def _options(upsampling: float, threads: int) -> Any:
    # Points arrive in raster order, so sorting them buys nothing.
    return _library().options.Opts(upsampfac=upsampling, nthreads=threads, spread_sort=0 if threads == 1 else 2)


def _upsampling(accuracy: float, dtype: Any) -> float:
    return 1.25 if accuracy >= _LOW_UPSAMPLING_REACHES[dtype.name] else 2.0


def type1(
    strengths: Complex[Array, "C N"], angles: Float[Array, "d N"], shape: tuple[int, ...], accuracy: float, threads: int
) -> Complex[Array, "C *shape"]:
    return _library().nufft1(shape, strengths, *angles, iflag=-1, eps=accuracy, opts=_options(2.0, threads))


def type2(
    images: Complex[Array, "C *shape"], angles: Float[Array, "d M"], accuracy: float, threads: int
) -> Complex[Array, "C M"]:
    options = _options(_upsampling(accuracy, angles.dtype), threads)
    return _library().nufft2(images, *angles, iflag=-1, eps=accuracy, opts=options)


def type3(
    strengths: Complex[Array, "C N"],
    angles: Float[Array, "d N"],
    trajectory: Float[Array, "M d"],
    accuracy: float,
    threads: int,
) -> Complex[Array, "C M"]:
    options = _options(_upsampling(accuracy, angles.dtype), threads)
    return _library().nufft3(strengths, *angles, *trajectory.T, iflag=-1, eps=accuracy, opts=options)
