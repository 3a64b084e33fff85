"""Sharing out the few motion states that stand for a whole series."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._solve.devices import map_frames
from .._support.compiling import on_device, quick_jit
from .._support.threads import cpu_cores, run_on_threads


class Workers(NamedTuple):
    """The devices, or None for the default one, and the states that each takes at once under `vmap`."""

    devices: tuple[jax.Device, ...] | None = None
    batch_size: int = 1

    @property
    def chunk(self) -> int:
        return self.batch_size * len(self.devices or (None,))

    @property
    def threads(self) -> int:
        # Programs that span devices must be started in one order.
        return cpu_cores() if self.devices is None and jax.default_backend() == "cpu" else 1

    def placed(self, tree: Any) -> Any:
        """`tree` on the default device, so that calls do not copy it. Several devices take it from the host."""
        return on_device(tree) if self.devices is None else tree

    def each(self, function: Callable[[Any, Any], Any], shared: Any, items: Any, store: Callable[..., None]) -> None:
        """`store(rows, results)` for each chunk of `items`, where `function(shared, item)` is compiled once."""
        count, shared = len(jax.tree.leaves(items)[0]), self.placed(shared)

        def run(first: int) -> None:
            rows = np.minimum(np.arange(first, first + self.chunk), count - 1)
            found = _compiled(function, shared, jax.tree.map(lambda x: x[rows], items), self.devices)
            store(slice(first, first + self.chunk), np.asarray(found)[: count - first])

        run_on_threads(run, range(0, count, self.chunk), self.threads)

    def traced(self, function: Callable[[Any, Any], Any], shared: Any, items: Any) -> Any:
        """`function(shared, item)` for each item under `jit`, one chunk after another."""
        count = len(jax.tree.leaves(items)[0])
        size = min(self.chunk, count)
        rows = np.minimum(np.arange(count + -count % size), count - 1).reshape(-1, size)
        chunks = jax.tree.map(lambda x: jnp.asarray(x)[rows], items)
        found = jax.lax.map(lambda chunk: map_frames(function, shared, chunk, self.devices), chunks)
        return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], found)


_compiled = quick_jit(map_frames)
