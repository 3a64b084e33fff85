"""What a run may use of the machine, and how it shows its progress."""

import contextlib
import functools
import os
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from pathlib import Path
from types import SimpleNamespace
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


# Progress bars, and one bar for a run of many stages.


# What a bar that is opened within a stage reports its progress to, as a share of the stage.
_STAGE: ContextVar[Callable[[float], None] | None] = ContextVar("stage", default=None)


def progress_bar(total: float, unit: str, show: bool | None, description: str | None = None) -> Any:
    """A tqdm bar on the first host. With `show=None` it appears on a terminal only. Within a stage it moves that."""
    from tqdm import tqdm

    if (advance := _STAGE.get()) is not None:
        return contextlib.nullcontext(SimpleNamespace(update=lambda count=1: advance(count / total)))
    hidden = True if jax.process_index() else (None if show is None else not show)
    return tqdm(total=total, unit=unit, desc=description, disable=hidden)


class Stages:
    """One bar over stages whose relative cost is known, with the time left at the pace so far."""

    def __init__(self, show: bool | None) -> None:
        self._bar, self._began, self._done, self._total = progress_bar(1, "s", show), time.monotonic(), 0.0, 0.0
        self._bar.bar_format, self._bar.smoothing = "{desc}{percentage:3.0f}%|{bar}| {elapsed}, {remaining} left", 0

    def __enter__(self) -> "Stages":
        return self

    def __exit__(self, error: type | None, *_: Any) -> None:
        if error is None:
            self._advance(self._total - self._done)
        self._bar.close()

    def expect(self, cost: float) -> None:
        """That much more work."""
        self._total += cost

    @contextlib.contextmanager
    def stage(self, name: str, cost: float, steps: int = 1) -> Iterator[Callable[[float], None]]:
        """Gives a function to call with the number of `steps` that were taken. Further ones do not count."""
        end = self._done + cost
        self._total = max(self._total, end)
        self._bar.set_description(name)

        def advance(share: float) -> None:
            self._advance(min(share * cost, end - self._done))

        token = _STAGE.set(advance)
        try:
            yield lambda taken: advance(taken / steps)
        finally:
            _STAGE.reset(token)
        advance(1)

    def time_left(self) -> str:
        """A sentence for the log, with a space before it, or nothing while the pace is unknown."""
        if not self._done:
            return ""
        seconds = (time.monotonic() - self._began) * (self._total / self._done - 1)
        return f" About {seconds / 60:.0f} minutes are left." if seconds > 120 else f" About {seconds:.0f} s are left."

    def _advance(self, cost: float) -> None:
        self._done += cost
        self._bar.total = self._total
        self._bar.update(min(cost, self._total - self._bar.n))
