"""Transforms by jax-finufft: the CPU, and CUDA where its GPU build is installed.

Type 3 is `f_k = sum_j c_j exp(-i s_k . x_j)`. Type 1 has the `s_k` on a grid, and type 2 the `x_j` (Barnett, Magland
and af Klinteberg, SIAM J. Sci. Comput. 41, 2019).
"""

import functools
import importlib.util
import logging
import threading
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Complex, Float

# Upsampling by 1.25 shrinks a type-3 grid 17-fold in 3D, but its wider kernel loses digits to rounding.
_LOW_UPSAMPLING_REACHES = {"float32": 5e-5, "float64": 1e-8}
_PRIMING = threading.Lock()
_log = logging.getLogger("motusjax")


@functools.cache
def _library() -> Any:
    """None where jax-finufft is not installed, as on Windows, or cannot be loaded."""
    from jax._src.interpreters import batching

    # jax-finufft 1.3.1 batches with this alias of None, which JAX 0.10.2 removed.
    if not hasattr(batching, "not_mapped"):
        batching.not_mapped = None  # type: ignore[attr-defined]
    try:
        import jax_finufft.options
    except ImportError as error:
        if importlib.util.find_spec("jax_finufft") is not None:
            _log.warning("jax-finufft cannot be loaded, so the portable NUFFT is used: %s", error)
        return None
    return jax_finufft


def has_cpu() -> bool:
    return _library() is not None


@functools.cache
def has_cuda() -> bool:
    if not has_cpu():
        return False
    # jax-finufft sets this to None if its GPU build is absent, and also if the CUDA libraries do not load.
    if _library().lowering.jax_finufft_gpu is not None:
        return True
    if jax.default_backend() == "gpu" and importlib.util.find_spec("jax_finufft.jax_finufft_gpu") is not None:
        _log.warning(
            "jax-finufft's CUDA build cannot be loaded, so the portable NUFFT is used: check its CUDA version."
        )
    return False


def _options(upsampling: float, threads: int) -> Any:
    return _library().options.Opts(
        upsampfac=upsampling,
        nthreads=threads,
        # Points arrive in raster order, so sorting them buys nothing.
        spread_sort=0 if threads else 2,
        # cuFINUFFT reads only these. Left alone it upsamples by 2 and holds up to 8 grids, which is not budgeted for.
        gpu_upsampfac=upsampling,
        gpu_maxbatchsize=1,
    )


def upsampling_factor(kind: int, accuracy: float, dtype: np.dtype) -> float:
    """Of the grid of a transform of type `kind`."""
    return 1.25 if kind != 1 and accuracy >= _LOW_UPSAMPLING_REACHES[dtype.name] else 2.0


def _settings(kind: int, angles: Array, accuracy: float, threads: int) -> dict[str, Any]:
    upsampling = upsampling_factor(kind, accuracy, angles.dtype)
    with _PRIMING:
        _prime(kind, len(angles), angles.dtype, accuracy, upsampling)
    return {"iflag": -1, "eps": accuracy, "opts": _options(upsampling, threads)}


@functools.cache
def _prime(kind: int, ndim: int, dtype: np.dtype, accuracy: float, upsampling: float) -> None:
    """FINUFFT caches each kernel without a lock, so two threads that both meet a new one can crash. Meet it alone."""

    def run() -> None:
        points, options = np.zeros((ndim, 1), dtype), {"eps": accuracy, "opts": _options(upsampling, 1)}
        one = np.ones(1, np.result_type(dtype, np.complex64))
        with jax.enable_x64(dtype == np.float64):
            if kind == 3:
                _library().nufft3(one, *points, *points, **options).block_until_ready()
            else:
                _library().nufft1((2,) * ndim, one, *points, **options).block_until_ready()

    if jax.default_backend() == "cpu":
        # A new thread is outside whatever this one is tracing.
        with ThreadPoolExecutor(1) as pool:
            pool.submit(run).result()


def type1(
    strengths: Complex[Array, "C N"], angles: Float[Array, "d N"], shape: tuple[int, ...], accuracy: float, threads: int
) -> Complex[Array, "C *shape"]:
    return _library().nufft1(shape, strengths, *angles, **_settings(1, angles, accuracy, threads))


def type2(
    images: Complex[Array, "C *shape"], angles: Float[Array, "d M"], accuracy: float, threads: int
) -> Complex[Array, "C M"]:
    return _library().nufft2(images, *angles, **_settings(2, angles, accuracy, threads))


def type3(
    strengths: Complex[Array, "C N"],
    angles: Float[Array, "d N"],
    trajectory: Float[Array, "M d"],
    accuracy: float,
    threads: int,
) -> Complex[Array, "C M"]:
    return _library().nufft3(strengths, *angles, *trajectory.T, **_settings(3, angles, accuracy, threads))
