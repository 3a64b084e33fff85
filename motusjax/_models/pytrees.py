"""Parameters that are a pytree, as a network's are, to one flat array and back."""

import itertools
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from .._core.arrays import AnyArray, namespace, numeric


def is_array_like(value: Any) -> bool:
    """Plain lists and tuples of like arrays count as the array that they stack to, as they do for NumPy."""
    return _shape(value) is not None


def _shape(value: Any) -> tuple[int, ...] | None:
    if type(value) not in (list, tuple):
        return np.shape(value) if eqx.is_array_like(value) else None
    shapes = {_shape(item) for item in value} or {()}
    return None if len(shapes) > 1 or (shape := shapes.pop()) is None else (len(value), *shape)


def _is_fitted(leaf: Any) -> bool:
    """Whole numbers, keys and functions, such as a network's activation, stay as they are."""
    return eqx.is_inexact_array(leaf) or isinstance(leaf, float)


def ravel(tree: Any, like: Any) -> Float[AnyArray, "*frames n"]:
    """The leaves of `tree` that are fitted in `like`, end to end. They may have leading axes that those lack."""
    given = dict(jax.tree.leaves_with_path(tree))
    parts: list[AnyArray] = []
    for path, rest in jax.tree.leaves_with_path(eqx.filter(like, _is_fitted)):
        name, shape = f"parameters{jax.tree_util.keystr(path)}", np.shape(rest)
        if path not in given:
            raise ValueError(f"{name} is missing: give the structure that the model's initial() returns.")
        leaf = numeric(given[path], name, real=True)
        leading = leaf.shape[: max(leaf.ndim - len(shape), 0)]
        if leaf.shape != (*leading, *shape) or (parts and leading != parts[0].shape[:-1]):
            raise ValueError(f"{name} has shape {leaf.shape}, not the frame axis of all leaves followed by {shape}.")
        parts.append(leaf.reshape(*leading, np.size(rest)))
    if not parts:
        raise TypeError("The model's initial() holds no floating-point array: return one, or a pytree of them.")
    return namespace(parts).concatenate(parts, -1)


def unravel(flat: Float[AnyArray, "*frames n"], like: Any) -> Any:
    """The inverse of `ravel`, with None for the leaves of `like` that are not fitted."""
    leaves, structure = jax.tree.flatten(eqx.filter(like, _is_fitted))
    ends = np.cumsum([0, *map(np.size, leaves)])
    if flat.shape[-1:] != (ends[-1],):
        raise ValueError(f"parameters has shape {flat.shape}: give the structure that the model's initial() returns.")
    parts = (flat[..., first:last] for first, last in itertools.pairwise(ends))
    shaped = [part.reshape((*flat.shape[:-1], *np.shape(leaf))) for part, leaf in zip(parts, leaves, strict=True)]
    return jax.tree.unflatten(structure, shaped)
