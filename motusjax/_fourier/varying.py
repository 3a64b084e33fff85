"""Keeping track, inside a caller's `jax.shard_map`, of which values differ between devices.

JAX sums the gradient of a value over the devices unless its type says that it varies between them. The NUFFT libraries
and jaxopt were written before that rule. Outside a `shard_map` nothing here has any effect.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.sharding import PartitionSpec

Tree = TypeVar("Tree")


def varying_alike(tree: Tree, *others: Any) -> Tree:
    """`tree` with every array marked to vary over each mesh axis that any array in it, or in `others`, does."""
    axes = _varying_axes((tree, others))
    if not axes:
        return tree
    return jax.tree.map(lambda x: jax.lax.pcast(x, tuple(axes - _varying_axes(x)), to="varying"), tree)


def untracked(compute: Callable[[], Tree], depends_on: Callable[[], Any]) -> Tree:
    """`compute()`, whose loops need not mark what they carry. It varies as `depends_on()` and has no derivative."""
    if not jax.sharding.get_abstract_mesh().manual_axes or not _varying_axes(like := depends_on()):
        return compute()
    # Its axes are manual already, so this only turns the check off.
    found = jax.shard_map(compute, in_specs=(), out_specs=PartitionSpec(), check_vma=False)()
    return varying_alike(jax.lax.stop_gradient(found), like)


def _varying_axes(tree: Any) -> frozenset:
    return frozenset().union(*(jax.typeof(x).manual_axis_type.varying for x in jax.tree.leaves(tree)))
