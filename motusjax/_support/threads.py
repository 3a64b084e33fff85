"""Running JAX work on several threads."""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax


def cpu_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """For small products between other threaded work, which BLAS's idle threads would slow severalfold."""
    with _thread_pools().limit(limits=1, user_api="blas"):
        yield


@functools.cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401  SciPy's own BLAS must be loaded to be found.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def run_on_threads(function: Callable[[Any], Any], items: Sequence[Any], workers: int) -> list[Any]:
    """`function` of each item. After an error or Ctrl-C, items that have started finish and no others start."""
    if workers == 1 or len(items) == 1:
        return [function(item) for item in items]
    double, device = jax.enable_x64.value, jax.default_device.value

    def run(item: Any) -> Any:
        # JAX's context managers hold for one thread only.
        with jax.enable_x64(double), jax.default_device(device):
            return function(item)

    pool = ThreadPoolExecutor(workers)
    try:
        return list(pool.map(run, items))
    finally:
        pool.shutdown(cancel_futures=True)
