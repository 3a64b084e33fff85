"""Conversion and checking of the arrays that users pass in."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

AnyArray = jax.Array | np.ndarray


def is_traced(*values: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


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
    if not traced and not np.isfinite(array).all():
        bad = np.argwhere(~np.isfinite(np.atleast_1d(array)))
        raise ValueError(
            f"{name} holds {len(bad)} NaN or infinite values, the first at index {tuple(bad[0].tolist())}: "
            "remove or replace them."
        )
    return array
