"""How much detail a model can hold, and how much the data support."""

import math

import numpy as np

from .._inputs.grid import Grid, anatomical_length
from .._support.arrays import changed
from .base import Model, hook, is_affine
from .bspline import BSpline, close_counts, is_spline, knots_of
from .low_rank import is_low_rank, spline_of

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
    if is_low_rank(model):
        return spline_of(model) if model.components is None else None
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
