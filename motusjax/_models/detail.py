"""What a fit asks of a model before it starts: how much detail it holds, and whether its hooks are right."""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.arrays import AnyArray, changed, is_traced, real_dtype
from .._core.devices import outermost
from .._core.grid import Grid, anatomical_length, bounded_grid
from .bspline import BSpline, close_counts, is_spline, knots_of
from .low_rank import is_low_rank, lacks_components, spline_of
from .model import (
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

# How much detail a model can hold, and how much the data support.


# In anatomical lengths: samples that resolve this much can place knots half a length apart.
_SUPPORTS_CLOSE_KNOTS = 1 / 3
# Beyond about a slice's worth of knots, closer ones cost several times the fit and gain little.
_MOST_KNOTS = 4096


def finest_resolution(model: Model, grid: Grid) -> float:
    """Detail finer than this, in mm, is not worth the voxels that it takes to model it."""
    if is_affine(model):
        return float(grid.fov.max()) / (32 if grid.ndim == 3 else 128)
    finest = min(float(np.max(hook(model, "feature_size")(grid))), anatomical_length(grid)) / 6
    # In 3D the cost grows with the cube of the resolution, and a series pins smooth components without it.
    return 5 * finest if is_low_rank(model) and grid.ndim == 3 else finest


def fitted_spline(model: Model) -> BSpline | None:
    """The splines whose coefficients a fit of `model` would find."""
    if lacks_components(model):
        return spline_of(model)
    return model if is_spline(model) else None


def check_knots(model: Model, grid: Grid) -> None:
    """Refuse knots that no data on `grid` could fix, before any work is done."""
    spline = fitted_spline(model)
    if spline is None or not (spline.spacing or spline.count):
        return
    if (closest := knots_of(spline, grid).steps.min()) < 0.45 * min(grid.spacing):
        raise ValueError(
            f"The knots are {closest:.3g} mm apart, but the reference's voxels are {min(grid.spacing):.3g} mm or "
            "more, so it holds nothing to fit them to: give a knot spacing in mm, of two voxels or more."
        )


def with_supported_knots(model: Model, grid: Grid, resolution: float) -> Model:
    """`model` with twice the default knots, if it names none and its samples resolve `resolution` mm finely enough."""
    counts = _close_counts(model, grid)
    if counts and resolution <= _SUPPORTS_CLOSE_KNOTS * anatomical_length(grid) and math.prod(counts) <= _MOST_KNOTS:
        return changed(model, count=counts)
    return model


def matching_parameters(model: Model, grid: Grid, shape: tuple[int, ...]) -> Model:
    """`model` as `reconstruct` must have resolved it, if it gave one frame parameters of that `shape`."""
    counts = _close_counts(model, grid)
    return changed(model, count=counts) if counts and shape == (*counts, grid.ndim) else model


def _close_counts(model: Model, grid: Grid) -> tuple[int, ...] | None:
    return None if (spline := fitted_spline(model)) is None else close_counts(spline, grid)


# Checking that the hooks of a user's model agree with its two defining methods.


# Of the largest displacement. It leaves room for a shortcut that interpolates, or multiplies in low precision.
_TOLERANCE = 0.05
_MEANINGS = {"affine_map": "A - I and v of T(r) = A r + v", "field_on_grid": "the Field of the same displacement"}


def check_hooks(model: Model, grid: Grid) -> None:
    """A fit trusts the hooks in place of `displacement`, so a wrong one would give a wrong motion without a sign."""
    if is_traced(model) or not outermost() or lacks_components(model):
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
