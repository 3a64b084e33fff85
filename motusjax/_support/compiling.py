"""Compiling programs whose time goes into Fourier transforms, and so gain nothing from XLA's slowest passes."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .arrays import is_traced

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
