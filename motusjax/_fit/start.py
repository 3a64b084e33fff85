"""Turning a user's starting motion into parameters of the model being fitted."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.arrays import AnyArray, along_axes, namespace, real_dtype
from .._core.grid import Grid, bounded_grid, tiling_grid
from .._core.image import Image, same_axes
from .._core.lbfgs import lbfgs
from .._core.stopping import Budget
from .._models.bspline import is_spline, knots_of
from .._models.model import (
    Model,
    Parameters,
    feature_counts,
    field_of,
    is_free_form,
    no_motion,
    preconditioner,
    rest_parameters,
)
from .._motion.motion import Motion, flat_parameters, has_field_of_view


def start_parameters(
    start: Motion | None, model: Model, grid: Grid, frames: int
) -> Float[AnyArray, " frames *parameters"]:
    """The parameters of `model` that come closest to `start`, for each frame."""
    found: AnyArray
    if start is None:
        found = np.asarray(rest_parameters(model, grid), real_dtype())[None]
    elif checked_start(start, grid, frames).grid == grid and _is_same(start.model, model):
        found = flat_parameters(start).astype(real_dtype())
    else:
        found = _converted(start, model, grid)
    return namespace(found).broadcast_to(found, (frames, *found.shape[1:]))


def check_orientation(start: Motion | None, reference: Image) -> None:
    if isinstance(start, Motion) and not same_axes(start.geometry, reference.geometry):
        raise ValueError("start belongs to a reference of another orientation: use a motion of the same reference.")


def _is_same(first: Model, second: Model) -> bool:
    return first is second or (not jax.tree.leaves(second) and bool(eqx.tree_equal(first, second)))


def checked_start(start: Motion, grid: Grid, frames: int) -> Motion:
    if not isinstance(start, Motion):
        raise TypeError(f"start must be a motusjax.Motion, such as result.motion, not {type(start).__name__}.")
    if len(start) not in (1, frames):
        raise ValueError(f"start has {len(start)} frames; it must have one, or {frames} like the k-space.")
    if not has_field_of_view(start, grid):
        raise ValueError("start has another field of view than the reference: use a motion of the same reference.")
    return start


@eqx.filter_jit
def _converted(start: Motion, model: Model, grid: Grid) -> Float[Array, " frames *parameters"]:
    free = is_spline(model) or is_free_form(model, grid)
    at = tiling_grid(grid, 2 * feature_counts(model, grid) + 6) if free else bounded_grid(grid, 16)

    def convert(parameters: Parameters) -> Parameters:
        target = field_of(start.model, parameters, start.grid, at).displacement
        if is_spline(model):
            inverses = [np.linalg.pinv(basis).astype(real_dtype()) for basis in knots_of(model, grid).bases(at)]
            return jnp.moveaxis(along_axes(target, inverses), 0, -1)
        origin, precondition = no_motion(model, grid), preconditioner(model, grid, ())

        def misfit(step: Array) -> tuple[Array, None]:
            field = field_of(model, origin + precondition(step.reshape(origin.shape)), grid, at)
            return ((field.displacement - target) ** 2).sum(-1).mean(), None

        budget = Budget(np.int32(200), real_dtype().type(1e-7))  # type: ignore[arg-type]
        return origin + precondition(lbfgs(misfit, jnp.zeros(origin.size), budget).point.reshape(origin.shape))

    return jax.lax.map(convert, jax.lax.stop_gradient(jnp.asarray(flat_parameters(start), real_dtype())))
