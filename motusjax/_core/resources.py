"""What a run may use of the machine, and how it shows its progress."""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax

# Running JAX work on several threads.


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


# Refusing a problem that cannot fit, before anything is allocated.


_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory_limit(device: jax.Device | None = None) -> int:
    """The bytes that a local `device` has, by default the first: an accelerator's own memory, or else the host's."""
    device = device or jax.local_devices()[0]
    own = None if device.platform == "cpu" else (device.memory_stats() or {}).get("bytes_limit")
    return own or host_memory()


def host_memory() -> int:
    """The machine's bytes, or fewer if a container limits them."""
    import psutil

    limit = psutil.virtual_memory().total
    for path in _CGROUP_LIMITS:
        try:
            limit = min(limit, int(Path(path).read_text()))
        except (OSError, ValueError):
            continue
    return limit


def require_memory(needed: float, what: str, remedy: str, limit: int | None = None) -> None:
    """Refuse to need more bytes than `limit`, which by default is the first device's."""
    if needed > 2**26 and needed > (most := limit or memory_limit()):
        raise ValueError(f"{what} needs about {needed / 1e9:.3g} GB, but the limit is {most / 1e9:.3g} GB: {remedy}.")


def progress_bar(total: int, unit: str, show: bool | None, description: str | None = None) -> Any:
    """A tqdm bar on the first host. With `show=None` it appears on a terminal only."""
    from tqdm import tqdm

    hidden = True if jax.process_index() else (None if show is None else not show)
    return tqdm(total=total, unit=unit, desc=description, disable=hidden)
