"""What a motion model is, and what follows by differentiation from its two defining methods."""

import abc
import inspect
import itertools
import logging
from collections.abc import Callable, Iterable
from functools import cache, partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._core.arrays import AnyArray, real_dtype
from .._core.grid import Grid, anatomical_length, bounded_grid, grid_points, make_grid, tiling_grid
from .field import Axes, Field, Stiffness, mean_stiffness
from .penalties import Penalty, tissue_penalties, total_weight
from .pytrees import is_array_like, ravel, unravel
from .scaling import Scaling, free_form_factors, plain_factors

Parameters = Float[Array, "*parameters"]
PointMap = Callable[[Float[Array, "P d"]], Float[Array, "P d"]]

# A model with more is taken to be a free-form deformation, which needs regularisation.
FEW_PARAMETERS = 64
# For each hook, the defining methods that it was written for. It no longer holds once one of them is overridden.
# `is_affine` decides that for `affine_map`, which stays in place because a `displacement` may be built on it.
_HOOKS: dict[str, tuple[str, ...]] = {
    "feature_size": (),
    "parameter_bounds": (),
    "field_on_grid": ("displacement",),
    "affine_map": (),
    "coarse_model": ("initial", "displacement"),
    "convert_parameters": (),
    "step_scaling": ("initial",),
}

_log = logging.getLogger("motusjax")


class Model(eqx.Module):
    """A family of displacements. Subclass it and define `initial` and `displacement` to add your own.

    The other methods are optional hooks with defaults that suit any model. In all of them `grid` is the reference's
    grid. A subclass that overrides `displacement` is fitted with that, and not through its parent's shortcuts.
    A field or helper that only shares a hook's name is left alone.
    """

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for name, methods in _HOOKS.items():
            if name in inspect.get_annotations(cls) and name not in vars(cls):
                # A field without a default, which would otherwise take the inherited method for one.
                setattr(cls, name, eqx.field())
            elif _is_hook(defined_in(cls, name), name):
                if any(_is_outdated(cls, name, method) for method in methods):
                    setattr(cls, name, vars(Model)[name])
            elif inspect.isfunction(getattr(cls, name)) and name in vars(cls):
                _log.warning("%s.%s lacks the arguments of Model.%s, so no fit calls it.", cls.__name__, name, name)

    @abc.abstractmethod
    def initial(self, grid: Grid) -> Any:
        """The parameters of no motion: a real array of any shape, or a pytree of them such as a network."""

    @abc.abstractmethod
    def displacement(self, parameters: Any, points: Float[Array, "P d"], grid: Grid) -> Float[Array, "P d"]:
        """How far each point moves, in mm. Each row of the result may depend on its own point only."""

    def default_penalties(self, grid: Grid, resolution: float) -> tuple[Penalty, ...]:
        """The penalties that apply unless others are given, for data that resolve `resolution` mm.

        A model of up to 64 parameters has none, and a larger one has those of soft tissue.
        """
        return tissue_penalties(grid, resolution) if is_free_form(self, grid) else ()

    def feature_size(self, grid: Grid) -> Float[np.ndarray, " d"] | float:
        """The size in mm of the finest detail in the displacement, such as a knot spacing. By default 18 mm.

        Penalties are sampled twice across it, and k-space is fitted down to a sixth of it.
        """
        return anatomical_length(grid)

    def parameter_bounds(self, grid: Grid) -> tuple[np.ndarray, np.ndarray] | None:
        """Lower and upper limits in the shape of the parameters, or None for no limits."""
        return None

    def field_on_grid(self, parameters: Parameters, grid: Grid, at: Grid) -> Field:
        """The displacement and its derivatives at the voxels of `at`. Most of a fit's time outside the NUFFT goes here.

        By default `displacement` is differentiated at every voxel.
        """

        def along(axes: Iterable[ArrayLike]) -> Float[Array, "d *shape"]:
            points = grid_points(at).reshape(at.ndim, -1).T
            function: PointMap = partial(checked_displacement, self, parameters, grid=grid)
            for axis in axes:
                function = partial(_differentiated, function, axis)
            return function(points).T.reshape(at.ndim, *at.shape)

        @cache
        def of_order(order: int) -> dict[Axes, Float[Array, "d *shape"]]:
            """All at once, so that `displacement` is traced and compiled once for each order."""
            every = list(itertools.combinations_with_replacement(range(at.ndim), order))
            return dict(zip(every, jax.vmap(along)(np.array(every)), strict=True))

        def sample(axes: Axes) -> Float[Array, "d *shape"]:
            # An affine displacement is too small a program for batching to pay.
            return of_order(len(axes))[axes] if axes and not is_affine(self) else along(axes)

        return Field(at, anatomical_length(grid), sample)

    def affine_map(self, parameters: Parameters) -> tuple[Float[Array, "d d"], Float[Array, " d"]]:
        """`A - I` and `v` in mm, for a model of the form `T(r) = A r + v`.

        A model that defines this is fitted from the reference's spectrum, which is far faster than moving its voxels.
        """
        raise TypeError(f"{type(self).__name__} motion has no matrix or translation: use displacement().")

    def coarse_model(self, grid: Grid, resolution: float) -> "Model":
        """What a coarse level fits instead: a model with no more detail than `resolution` mm can show."""
        return self

    def convert_parameters(self, parameters: AnyArray, source: "Model", grid: Grid) -> AnyArray:
        """The `(frames, ...)` parameters of `source`, a coarser or finer form of this model, as this model's.

        It must be linear, as it also converts changes of the parameters.
        """
        if np.shape(flattened(source, parameters, grid))[1:] != np.shape(rest_parameters(self, grid)):
            name = type(self).__name__
            raise ValueError(f"{name} and its coarse_model have parameters of other shapes: define convert_parameters.")
        return parameters

    def step_scaling(self, grid: Grid, stiffness: Float[AnyArray, ""]) -> tuple[AnyArray, tuple[AnyArray, ...]]:
        """The preconditioner of L-BFGS, under which a step of unit length should move tissue by about 1 mm.

        Args:
            grid: The reference's grid.
            stiffness: The total weight of the penalties on second derivatives, taken to be above zero.

        Returns:
            Factors on the entries of a step, and matrices that are then applied along each axis but the last, or `()`.
        """
        displacement = eqx.Partial(checked_displacement, self, grid=grid)
        if not is_free_form(self, grid):
            return plain_factors(displacement, no_motion(self, grid), bounded_grid(grid, 12)), ()
        at = tiling_grid(grid, np.maximum(2 * feature_counts(self, grid), 3))
        return free_form_factors(displacement, no_motion(self, grid), at, stiffness), ()


def defined_in(kind: type, method: str) -> type:
    """The class whose `method` counts for `kind`."""
    return next(parent for parent in kind.__mro__ if method in vars(parent))


def hook_owner(kind: type, name: str) -> type:
    """The nearest class that defines the hook `name`, and not merely something of that name."""
    return next(parent for parent in kind.__mro__ if name in vars(parent) and _is_hook(parent, name))


def _is_hook(owner: type, name: str) -> bool:
    """Whether the member `name` of `owner` takes the hook's arguments. The names were free in the first release."""
    if name in inspect.get_annotations(owner):
        return False
    arguments = list(inspect.signature(vars(Model)[name].__get__(None, Model)).parameters)
    takes_self = not isinstance(vars(owner)[name], staticmethod | classmethod)
    try:
        inspect.signature(getattr(owner, name)).bind(*arguments[not takes_self :])
    except (TypeError, ValueError):
        return False
    return True


@cache
def _valid_owner(kind: type, name: str) -> type:
    return Model if any(_is_outdated(kind, name, method) for method in _HOOKS[name]) else hook_owner(kind, name)


def overrides(kind: type, name: str) -> bool:
    return vars(_valid_owner(kind, name))[name] is not vars(Model)[name]


def _is_outdated(kind: type, name: str, method: str) -> bool:
    """Whether `kind` inherits the hook `name` from a model that uses it with another `method`."""
    owner = hook_owner(kind, name)
    return vars(owner)[name] is not vars(Model)[name] and any(
        issubclass(parent, Model)
        and hook_owner(parent, name) is owner
        and defined_in(parent, method) is not defined_in(kind, method)
        and not getattr(getattr(parent, method), "__isabstractmethod__", False)
        for parent in kind.__mro__
    )


def hook(model: Model, name: str) -> Callable[..., Any]:
    """The hook `name` of `model`, which a field of that name does not hide."""
    return vars(_valid_owner(type(model), name))[name].__get__(model, type(model))


def is_affine(model: Model) -> bool:
    return overrides(type(model), "affine_map") and not _is_outdated(type(model), "affine_map", "displacement")


def is_free_form(model: Model, grid: Grid) -> bool:
    return np.size(rest_parameters(model, grid)) > FEW_PARAMETERS


def require_model(value: object) -> Model:
    if not isinstance(value, Model):
        hint = f"call it, as in {value.__name__}()" if isinstance(value, type) else "use Rigid(), Affine() or BSpline()"
        raise TypeError(f"model must be an instance of motusjax.Model, not {value!r}: {hint}.")
    return value


# The library works on one array of parameters. The functions below stand between it and a model's own methods, which
# may take a pytree.


def rest_parameters(model: Model, grid: Grid) -> Float[AnyArray, "*parameters"]:
    """`initial` as one array."""
    rest = model.initial(grid)
    return rest if is_array_like(rest) else ravel(rest, rest)


def flattened(model: Model, parameters: Any, grid: Grid) -> Float[AnyArray, "*frames_and_parameters"]:
    """Parameters as one array. Any leading axes of a pytree's leaves stay in front."""
    if eqx.is_array(parameters) or is_array_like(rest := model.initial(grid)):
        return parameters
    return ravel(parameters, rest)


def structured(model: Model, parameters: Any, grid: Grid) -> Any:
    """Parameters in the structure of `initial`, with None for its leaves that are not fitted."""
    rest = model.initial(grid)
    return parameters if is_array_like(rest) else unravel(flattened(model, parameters, grid), rest)


def as_given(model: Model, parameters: Any, grid: Grid) -> Any:
    """Parameters as the model's own methods take them."""
    rest = model.initial(grid)
    return parameters if is_array_like(rest) else eqx.combine(structured(model, parameters, grid), rest)


def field_of(model: Model, parameters: Parameters, grid: Grid, at: Grid) -> Field:
    return hook(model, "field_on_grid")(as_given(model, parameters, grid), grid, at)


def affine_map_of(model: Model, parameters: Parameters, grid: Grid) -> tuple[Float[Array, "d d"], Float[Array, " d"]]:
    return hook(model, "affine_map")(as_given(model, parameters, grid))


def bounds_of(model: Model, grid: Grid) -> Any:
    """The pair of limits, each as one array, or None."""
    bounds = hook(model, "parameter_bounds")(grid)
    return bounds if not isinstance(bounds, tuple | list) else tuple(flattened(model, limit, grid) for limit in bounds)


def converted(model: Model, parameters: AnyArray, source: Model, grid: Grid) -> AnyArray:
    """The `(frames, ...)` parameters of `source` as those of `model`."""
    found = hook(model, "convert_parameters")(structured(source, parameters, grid), source, grid)
    return flattened(model, found, grid)


def no_motion(model: Model, grid: Grid) -> Parameters:
    return jnp.asarray(rest_parameters(model, grid), real_dtype())


def checked_displacement(
    model: Model, parameters: Parameters, points: Float[Array, "P d"], grid: Grid
) -> Float[Array, "P d"]:
    found = model.displacement(as_given(model, parameters, grid), points, grid)
    if jnp.shape(found) != points.shape:
        raise ValueError(
            f"{type(model).__name__}.displacement gave shape {jnp.shape(found)} for points of shape {points.shape}: "
            "return one vector for each point, for example with jnp.broadcast_to."
        )
    return found


def feature_counts(model: Model, grid: Grid) -> Float[np.ndarray, " d"]:
    """How many of the model's finest features span the field of view."""
    return np.maximum(np.round(grid.fov / hook(model, "feature_size")(grid)), 1).astype(int)


def probe_grid(model: Model, grid: Grid, density: int) -> Grid:
    """Where penalties and folds are looked for: about `density` points across the model's finest feature."""
    if is_affine(model):
        return bounded_grid(grid, 2 * density)
    # From face to face, as the field is least constrained there.
    intervals = density * feature_counts(model, grid)
    return make_grid(intervals + 1, grid.fov / intervals, grid.low)


def _differentiated(function: PointMap, axis: ArrayLike, points: Float[Array, "P d"]) -> Float[Array, "P d"]:
    # Past the barrier, XLA cannot fold the same direction at every point into one large constant.
    direction = jax.lax.optimization_barrier(jax.nn.one_hot(axis, points.shape[1], dtype=points.dtype))
    return jax.jvp(function, (points,), (jnp.broadcast_to(direction, points.shape),))[1]


# Even with no penalty, smooth steps should come first.
_LEAST_STIFFNESS = 0.01


def preconditioner(
    model: Model, grid: Grid, penalties: tuple[Penalty, ...], stiffness: Stiffness | None = None
) -> Scaling:
    # Sliding has given way over much of a real field.
    weight = total_weight(penalties, "bending") + 0.2 * total_weight(penalties, "sliding") + _LEAST_STIFFNESS
    weight = weight * mean_stiffness(stiffness)
    factors, modes = hook(model, "step_scaling")(grid, weight)
    if len(modes) and bounds_of(model, grid) is not None:
        # Only a diagonal map takes a box of bounds to a box.
        factors, modes = Model.step_scaling(model, grid, weight)
    return Scaling(flattened(model, factors, grid), tuple(modes))
