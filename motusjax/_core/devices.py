"""Compiling programs, and running them over frames on one device or many."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .arrays import is_traced
from .resources import cpu_cores, run_on_threads


def has_accelerator() -> bool:
    """Whether JAX computes on a GPU or TPU, where work left to NumPy keeps the device waiting."""
    return _platform() != "cpu"


def _platform() -> str:
    return jax.default_backend()


def repeatable_jit(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """`jax.jit` for concrete arrays, with the same bits in every run. A GPU otherwise picks kernels by timing them."""
    return jax.jit(function, compiler_options={"xla_gpu_autotune_level": 0}, **options)


# Compiling programs whose time goes into Fourier transforms, and so gain nothing from XLA's slowest passes.


# Together these halve the time to compile for a CPU. Their names come and go between versions of JAX.
_CPU_OPTIONS = {
    "xla_llvm_disable_expensive_passes": True,
    "xla_backend_optimization_level": 1,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
}


def quick_jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """`equinox.filter_jit`, with the quick options where they apply: on a CPU, and outside any other `jit`."""
    plain = eqx.filter_jit(function)
    quick = functools.cache(lambda: eqx.filter_jit(function, compiler_options=_known_options()))  # type: ignore[call-overload]

    @functools.wraps(function)
    def compiled(*arguments: Any) -> Any:
        applies = jax.default_backend() == "cpu" and outermost() and not is_traced(arguments)
        return (quick() if applies else plain)(*arguments)

    return compiled


def bound(function: Callable[[Any, Any], Any], fixed: Any) -> Callable[[Any], Any]:
    """`function(fixed, array)` compiled for the CPU, for a loop whose calls should not take `fixed` apart each time."""
    leaves, structure = jax.tree.flatten(fixed)
    arrays = [jax.device_put(leaf) if eqx.is_array(leaf) else None for leaf in leaves]
    others = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
    return functools.partial(_joined(function, structure, others), arrays)


@functools.lru_cache(maxsize=64)
def _joined(function: Callable[[Any, Any], Any], structure: Any, others: tuple) -> Callable[[list, Any], Any]:
    def call(arrays: list, argument: Any) -> Any:
        leaves = [other if array is None else array for array, other in zip(arrays, others, strict=True)]
        return function(jax.tree.unflatten(structure, leaves), argument)

    return jax.jit(call, compiler_options=_known_options())


def outermost() -> bool:
    """Whether no `jit` is tracing the caller. Under one, even a constant is traced."""
    return not is_traced(jax.device_put(np.float32(0)))


def on_device(tree: Any) -> Any:
    """`tree` with its arrays copied to the device once, and not again at every call."""
    return jax.tree.map(lambda leaf: jax.device_put(leaf) if eqx.is_array(leaf) else leaf, tree)


@functools.cache
def _known_options() -> dict[str, Any]:
    def accepted(options: dict[str, Any]) -> bool:
        try:
            jax.jit(lambda x: x).lower(0.0).compile(options)
        except (RuntimeError, ValueError):
            return False
        return True

    if accepted(_CPU_OPTIONS):
        return _CPU_OPTIONS
    return {name: value for name, value in _CPU_OPTIONS.items() if accepted({name: value})}


# Keeping track, inside a caller's `jax.shard_map`, of which values differ between devices.
# JAX sums the gradient of a value over the devices unless its type says that it varies between them, and what a loop
# carries must have that type from the start. Outside a `shard_map` nothing here has any effect.


Tree = TypeVar("Tree")


def varying_axes(tree: Any) -> frozenset:
    """The axes of the mesh over which any array of `tree` varies."""
    return frozenset().union(*(jax.typeof(x).manual_axis_type.varying for x in jax.tree.leaves(tree)))


def varying_alike(tree: Tree, *others: Any) -> Tree:
    """`tree` with every array marked to vary over each axis that any array in it, or in `others`, does."""
    axes = varying_axes((tree, others))
    if not axes:
        return tree
    return jax.tree.map(lambda x: jax.lax.pcast(x, tuple(axes - varying_axes(x)), to="varying"), tree)


# Mapping a function over frames, on one device or many.


def map_frames(
    function: Callable[[Any, Any], Any], shared: Any, frames: Any, devices: Sequence[jax.Device] | None
) -> Any:
    """`function(shared, frame)` for each frame along the first axis of `frames`, vectorised. Call it under `jit`.

    With several devices each takes its share of the frames and runs its own loops. Every device, on every host,
    ends up with the whole result.
    """
    if devices is None or len(devices) == 1:
        return _vectorised(function, shared, frames)
    count = len(jax.tree.leaves(frames)[0])
    if count % len(devices):
        repeated = np.minimum(np.arange(count + -count % len(devices)), count - 1)
        frames = jax.tree.map(lambda x: jnp.asarray(x)[repeated], frames)
    mesh, whole, split = Mesh(np.array(devices), ("frames",)), PartitionSpec(), PartitionSpec("frames")
    arrays, rest = eqx.partition(shared, eqx.is_array)
    # jax-finufft does not track which values vary between devices, and its gradients are wrong if JAX relies on that.
    results = jax.shard_map(
        lambda arrays, frames: _vectorised(function, eqx.combine(arrays, rest), frames),
        mesh=mesh,
        in_specs=(whole, split),
        out_specs=split,
        check_vma=False,
    )(arrays, frames)
    return jax.tree.map(lambda x: jax.lax.with_sharding_constraint(x, NamedSharding(mesh, whole))[:count], results)


def _vectorised(function: Callable[[Any, Any], Any], shared: Any, frames: Any) -> Any:
    if len(jax.tree.leaves(frames)[0]) > 1:
        return jax.vmap(lambda frame: function(shared, frame))(frames)
    # A batched loop masks every update, which a single frame need not pay for.
    return jax.tree.map(lambda x: x[None], function(shared, jax.tree.map(lambda x: x[0], frames)))


@contextlib.contextmanager
def placed_on(devices: Sequence[jax.Device]) -> Iterator[None]:
    elsewhere = len(devices) == 1 and devices[0] != jax.local_devices()[0]
    with jax.default_device(devices[0]) if elsewhere else contextlib.nullcontext():
        yield


# Sharing out the few motion states that stand for a whole series.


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
        return cpu_cores() if self.devices is None and not has_accelerator() else 1

    def for_items(self, count: int, most: int) -> "Workers":
        """With batches of up to `most`, and as even as `count` items allow."""
        each = -(-count // len(self.devices or (None,)))
        return self._replace(batch_size=-(-each // -(-each // most)))

    def placed(self, tree: Any) -> Any:
        """`tree` on the default device, so that calls do not copy it. Several devices take it from the host."""
        return on_device(tree) if self.devices is None else tree

    def each(self, function: Callable[[Any, Any], Any], shared: Any, items: Any, store: Callable[..., None]) -> None:
        """`store(rows, results)` for each chunk of `items`, where `function(shared, item)` is compiled once."""
        count, shared = len(jax.tree.leaves(items)[0]), self.placed(shared)
        size = min(self.chunk, count)

        def run(first: int) -> None:
            rows = np.minimum(np.arange(first, first + size), count - 1)
            found = _compiled(function, shared, jax.tree.map(lambda x: x[rows], items), self.devices)
            store(slice(first, first + size), np.asarray(found)[: count - first])

        run_on_threads(run, range(0, count, size), self.threads)

    def traced(self, function: Callable[[Any, Any], Any], shared: Any, items: Any) -> Any:
        """`function(shared, item)` for each item under `jit`, one chunk after another."""
        count = len(jax.tree.leaves(items)[0])
        size = min(self.chunk, count)
        rows = np.minimum(np.arange(count + -count % size), count - 1).reshape(-1, size)
        chunks = jax.tree.map(lambda x: jnp.asarray(x)[rows], items)
        found = jax.lax.map(lambda chunk: map_frames(function, shared, chunk, self.devices), chunks)
        return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], found)


_compiled = quick_jit(map_frames)
