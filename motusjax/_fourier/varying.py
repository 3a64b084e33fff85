"""Keeping track, inside a caller's `jax.shard_map`, of which values differ between devices.

JAX sums the gradient of a value over the devices unless its type says that it varies between them, and what a loop
carries must have that type from the start. Outside a `shard_map` nothing here has any effect.
"""

from typing import Any, TypeVar

import jax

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
