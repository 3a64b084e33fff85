"""Conversion and checking of the arrays that users pass in."""

import dataclasses
from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

AnyArray = jax.Array | np.ndarray
Module = TypeVar("Module")
_CHECKED_AT_ONCE = 2**20


def is_traced(*values: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def require_concrete(values: Any, message: str) -> None:
    """For work that must see the values. `message` says what to do instead."""
    if is_traced(values):
        raise TypeError(message)


def known_true(condition: Any) -> bool:
    """For a check on values that may be traced, which cannot be inspected and so pass."""
    return not is_traced(condition) and bool(condition)


def on_host(tree: Any) -> Any:
    """`tree` as NumPy arrays, unless it is traced."""
    return tree if is_traced(tree) else jax.device_get(tree)


def changed(module: Module, **changes: Any) -> Module:
    """A copy of a frozen dataclass with some fields changed, past the checks of its constructor."""
    values = {field.name: getattr(module, field.name) for field in dataclasses.fields(module)}  # type: ignore[arg-type]
    if unknown := changes.keys() - values.keys():
        raise TypeError(f"{type(module).__name__} has no field {', '.join(sorted(unknown))}.")
    copy = object.__new__(type(module))
    for name, value in (values | changes).items():
        object.__setattr__(copy, name, value)
    return copy


def real_dtype() -> np.dtype:
    """float32, or float64 when JAX has it enabled."""
    return jax.dtypes.canonicalize_dtype(np.float64)


def complex_dtype() -> np.dtype:
    return jax.dtypes.canonicalize_dtype(np.complex128)


def numeric(value: Any, name: str, *, real: bool = False) -> AnyArray:
    """`value` as a finite floating-point NumPy array. Traced values pass through, as they cannot be inspected."""
    traced = is_traced(value)
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise TypeError(f"{name} is a masked array: fill it first, for example with .filled(0).")
    try:
        array = jnp.asarray(value) if traced else np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array: pad its rows to one length.") from error
    if not (jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool):
        raise TypeError(f"{name} must be an array of numbers, not {type(value).__name__} of type {array.dtype}.")
    if jnp.issubdtype(array.dtype, jnp.complexfloating):
        if real:
            raise TypeError(f"{name} must be real, not complex: put its components on the last axis.")
        array = array.astype(np.complex64 if array.dtype.itemsize <= 8 else complex, copy=False)
    else:
        array = array.astype(np.float32 if array.dtype.itemsize <= 4 else float, copy=False)
    if not traced and not all_finite(np.asarray(array)):
        bad = np.argwhere(~np.isfinite(np.atleast_1d(array)))
        raise ValueError(
            f"{name} holds {len(bad)} NaN or infinite values, the first at index {tuple(bad[0].tolist())}: "
            "remove or replace them."
        )
    return array


def all_finite(array: np.ndarray) -> bool:
    """Without an array of as many truth values."""
    if array.size <= _CHECKED_AT_ONCE:
        return bool(np.isfinite(array).all())
    if len(array) == 1:
        return all_finite(array[0])
    count = min(-(-array.size // _CHECKED_AT_ONCE), len(array))
    return all(all_finite(part) for part in np.array_split(array, count))


def namespace(*values: Any) -> Any:
    """NumPy for concrete values, so that one-off preparation compiles nothing; `jax.numpy` for traced ones."""
    return jnp if is_traced(*values) else np


def inner(left: AnyArray, right: AnyArray) -> Any:
    """The sum of `conj(left) * right` over the last axis."""
    if isinstance(left, np.ndarray) and isinstance(right, np.ndarray):
        return np.vecdot(left, right)
    return (left.conj() * right).sum(-1)


def along_axes(array: AnyArray, matrices: Sequence[AnyArray]) -> Any:
    """Apply one `(out, in)` matrix to each leading axis. Any further axes come out first.

    Each product consumes the first axis and appends the new one, so nothing is transposed in memory.
    """
    for matrix in matrices:
        if is_traced(array, matrix):
            array = jnp.tensordot(array, matrix, (0, 1), precision="highest")
        else:
            array = (array.reshape(len(array), -1).T @ matrix.T).reshape(*array.shape[1:], -1)
    return array


def squared_modulus(values: AnyArray) -> Any:
    """Unlike `abs(values) ** 2`, differentiable at zero."""
    return values.real**2 + values.imag**2


def choice(value: Any, name: str, allowed: Sequence[Any]) -> None:
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}, not {value!r}.")


def whole_number(value: Any, name: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def non_negative_number(value: Any, name: str) -> float:
    number = numeric(value, name, real=True)
    if number.ndim or number < 0:
        raise ValueError(f"{name} must be one number that is not negative, not {value!r}.")
    return float(number)


def positive_number(value: Any, name: str) -> float:
    number = numeric(value, name, real=True)
    if number.ndim or number <= 0:
        raise ValueError(f"{name} must be one positive number, not {value!r}.")
    return float(number)


# Determinants and solves of 2x2 and 3x3 matrices, written out so that they fuse over many voxels.


Rows = Sequence[Sequence[Array]] | Array


def cofactors(m: Rows) -> list[list[Array]]:
    """`m[i][j]` is one entry, for any number of matrices."""
    if len(m) == 2:
        return [[m[1][1], -m[1][0]], [-m[0][1], m[0][0]]]
    return [[m[i - 2][j - 2] * m[i - 1][j - 1] - m[i - 2][j - 1] * m[i - 1][j - 2] for j in range(3)] for i in range(3)]


def determinant(m: Rows) -> Array:
    first, *rest = (m[0][j] * cofactor for j, cofactor in enumerate(cofactors(m)[0]))
    return sum(rest, first)


def inverse(m: Array) -> Array:
    return jnp.array(cofactors(m)).T / determinant(m)
