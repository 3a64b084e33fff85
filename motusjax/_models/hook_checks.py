"""Checking that the hooks of a user's model agree with its two defining methods."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._inputs.grid import Grid, bounded_grid
from .._support.arrays import AnyArray, is_traced, real_dtype
from .._support.compiling import outermost
from .base import (
    Model,
    affine_map_of,
    bounds_of,
    checked_displacement,
    field_of,
    hook,
    hook_owner,
    is_affine,
    overrides,
    rest_parameters,
)
from .low_rank import is_low_rank

# Of the largest displacement. It leaves room for a shortcut that interpolates, or multiplies in low precision.
_TOLERANCE = 0.05
_MEANINGS = {"affine_map": "A - I and v of T(r) = A r + v", "field_on_grid": "the Field of the same displacement"}


def check_hooks(model: Model, grid: Grid) -> None:
    """A fit trusts the hooks in place of `displacement`, so a wrong one would give a wrong motion without a sign."""
    if is_traced(model) or not outermost() or (is_low_rank(model) and model.components is None):
        return
    kind, rest = type(model), np.asarray(rest_parameters(model, grid), real_dtype())
    _check_bounds(model, grid, rest.shape)
    size = np.asarray(hook(model, "feature_size")(grid))
    if size.shape not in ((), (grid.ndim,)) or not np.all(size > 0):
        raise ValueError(f"{kind.__name__}.feature_size gave {size}: return a length in mm, or one for each axis.")
    for name, meaning in _MEANINGS.items():
        used = is_affine(model) if name == "affine_map" else overrides(kind, name)
        if used and not hook_owner(kind, name).__module__.startswith(f"{__package__}."):
            moved = rest + np.random.default_rng(0).normal(0, 0.05, rest.shape).astype(rest.dtype)
            expected, found = (np.asarray(values) for values in _both_ways(model, moved, grid, name))
            if found.shape != expected.shape or np.abs(found - expected).max() > _TOLERANCE * np.abs(expected).max():
                raise ValueError(
                    f"{kind.__name__}.{name} disagrees with displacement, in whose place it would be fitted: "
                    f"return {meaning}, or rename it if it is not meant as that hook of Model."
                )


def _check_bounds(model: Model, grid: Grid, shape: tuple[int, ...]) -> None:
    if (bounds := bounds_of(model, grid)) is None:
        return
    name, shapes = f"{type(model).__name__}.parameter_bounds", [np.shape(limit) for limit in bounds]
    if not isinstance(bounds, tuple | list) or shapes != [shape, shape]:
        raise ValueError(
            f"{name} gave shapes {shapes}, but the parameters have {shape}: define it to return a pair of lower and "
            "upper limits in the shape of self.initial(grid), or None."
        )
    if not (np.isfinite(bounds).all() and np.less(*bounds).all()):
        raise ValueError(f"{name} must be finite, with lower below upper: give a free parameter wide limits.")


@eqx.filter_jit
def _both_ways(
    model: Model, parameters: Float[AnyArray, "*parameters"], grid: Grid, name: str
) -> tuple[Float[Array, "P d"], Float[Array, "P d"]]:
    """The displacement of a few points by `displacement`, and by the hook `name`."""
    at, values = bounded_grid(grid, 5), jnp.asarray(parameters)
    points = jnp.asarray(at.points.reshape(-1, at.ndim), real_dtype())
    expected = checked_displacement(model, values, points, grid)
    if name == "field_on_grid":
        return expected, field_of(model, values, grid, at).displacement.reshape(-1, at.ndim)
    pair = affine_map_of(model, values, grid)
    if [np.shape(part) for part in pair] != [(at.ndim, at.ndim), (at.ndim,)]:
        return expected, points[:0]
    return expected, jnp.matmul(points, pair[0].T, precision="highest") + pair[1][None]
