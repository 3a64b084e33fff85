"""A digest of the inputs of a fit, by which a checkpoint knows them. It covers what a user's code computes."""

import dataclasses
import hashlib
import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._inputs.grid import Grid, bounded_grid
from .._models import BSpline, Model, is_low_rank
from .._models.base import checked_displacement, field_of, probe_grid, rest_parameters
from .._models.penalties import Penalty
from .._support.arrays import real_dtype

# They differ from run to run.
_ADDRESSES = re.compile(r"0x[0-9a-fA-F]{6,}")


def fingerprint(inputs: Any) -> str:
    digest = hashlib.sha256()
    for part in _parts(inputs):
        digest.update(_ADDRESSES.sub("", part).encode(errors="replace") + b"\0" if isinstance(part, str) else part)
    return digest.hexdigest()


def computations(model: Model, penalties: Sequence[Penalty], grid: Grid) -> list[Any]:
    """What those that are a user's compute. Their fields do not show their closures, globals or code."""
    if is_low_rank(model) and model.components is None:
        # It has no displacement before it is fitted.
        return computations(BSpline(), penalties, grid)
    found, rest = [], np.asarray(rest_parameters(model, grid), real_dtype())
    if _is_users(model):
        points = bounded_grid(grid, 4).points.reshape(-1, grid.ndim).astype(real_dtype())
        found += [rest, _traced(lambda values, at: checked_displacement(model, values, at, grid), rest, points)]

    def cost(penalty: Penalty, values: Any) -> Any:
        return penalty(field_of(model, values, grid, probe_grid(model, grid, 2)))

    return found + [_traced(partial(cost, penalty), rest) for penalty in penalties if _is_users(penalty)]


def _is_users(value: Any) -> bool:
    return type(value).__module__.partition(".")[0] != "motusjax"


def _traced(function: Callable[..., Any], parameters: np.ndarray, *others: np.ndarray) -> list[Any]:
    """The program and its constants, which are the same on any machine, as its values would not be."""
    program = jax.make_jaxpr(function)(parameters, *others)
    found = [text := str(program), *_constants(program)]
    if "callback" in text:
        # What a callback does shows only in its values.
        trial = parameters + np.random.default_rng(0).normal(0, 0.1, parameters.shape).astype(parameters.dtype)
        found.append(jax.jit(function)(trial, *others))
    return found


def _constants(program: Any) -> Iterator[Any]:
    """The text of a program leaves out the contents of its arrays."""
    equations = getattr(program, "eqns", ())
    literals = [one.val for equation in equations for one in equation.invars if hasattr(one, "val")]
    yield from (one if eqx.is_array(one) else np.asarray(one) for one in (*getattr(program, "consts", ()), *literals))
    for equation in equations:
        for inner in jax.tree.leaves(equation.params):
            yield from _constants(inner)


def _parts(value: Any) -> Iterator[Any]:
    if eqx.is_array(value):
        yield f"{value.dtype}{value.shape}"
        is_key = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
        array = np.ascontiguousarray(jax.random.key_data(value) if is_key else value)
        yield repr(array.tolist()) if array.dtype == object else array.reshape(-1).view(np.uint8).data
    elif isinstance(value, tuple | list | dict):
        yield f"{len(value)} items"
        for item in value.items() if isinstance(value, dict) else value:
            yield from _parts(item)
    elif dataclasses.is_dataclass(value) and not isinstance(value, type):
        yield type(value).__name__
        yield from _parts([getattr(value, field.name) for field in dataclasses.fields(value)])
    else:
        yield getattr(value, "__qualname__", None) or repr(value)
