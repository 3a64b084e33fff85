"""What a motion model is, and what follows by differentiation from its two defining methods."""

import abc
import inspect
import itertools
from collections.abc import Callable, Iterable
from functools import cache, partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._inputs.grid import Grid, anatomical_length, bounded_grid, make_grid, tiling_grid
from .._support.arrays import AnyArray, real_dtype
from .field import Axes, Field
from .leverage import free_form_factors, plain_factors
from .penalties import Penalty, tissue_penalties

Parameters = Float[Array, "*parameters"]
PointMap = Callable[[Float[Array, "P d"]], Float[Array, "P d"]]

# A model with more is taken to be a free-form deformation, which needs regularisation.
FEW_PARAMETERS = 64
# For each hook, the defining methods that it was written for. It no longer holds once one of them is overridden.
# `is_affine` decides that for `affine_map`, which stays in place because a `displacement` may be built on it.
_HOOKS = {
    "feature_size": (),
    "parameter_bounds": (),
    "field_on_grid": ("displacement",),
    "affine_map": (),
    "coarse_model": ("initial", "displacement"),
    "convert_parameters": (),
    "step_scaling": ("initial",),
}


class Model(eqx.Module):
    """A family of displacements. Subclass it and define `initial` and `displacement` to add your own.

    The other methods are optional hooks with defaults that suit any model. In all of them `grid` is the reference's
    grid. A subclass that overrides `displacement` is fitted with that, and not through its parent's shortcuts.
    """

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for hook, methods in _HOOKS.items():
            _check_signature(cls, hook)
            if any(_is_outdated(cls, hook, method) for method in methods):
                setattr(cls, hook, vars(Model)[hook])

    @abc.abstractmethod
    def initial(self, grid: Grid) -> Float[AnyArray, "*parameters"]:
        """The parameters of no motion: one real array of any shape."""

    @abc.abstractmethod
    def displacement(self, parameters: Parameters, points: Float[Array, "P d"], grid: Grid) -> Float[Array, "P d"]:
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
        if np.shape(parameters)[1:] != np.shape(self.initial(grid)):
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
    return next(parent for parent in kind.__mro__ if method in vars(parent))


def overrides(kind: type[Model], hook: str) -> bool:
    return getattr(kind, hook) is not getattr(Model, hook)


def _is_outdated(kind: type[Model], hook: str, method: str) -> bool:
    """Whether `kind` inherits `hook` from a model that uses it with another `method`."""
    return overrides(kind, hook) and any(
        issubclass(parent, Model)
        and defined_in(parent, hook) is defined_in(kind, hook)
        and defined_in(parent, method) is not defined_in(kind, method)
        and not getattr(getattr(parent, method), "__isabstractmethod__", False)
        for parent in kind.__mro__
    )


def _check_signature(kind: type[Model], hook: str) -> None:
    """A field or helper that only shares a hook's name would be called in its place."""
    names = list(inspect.signature(getattr(Model, hook)).parameters)
    takes_self = not isinstance(inspect.getattr_static(kind, hook), staticmethod | classmethod)
    is_field = any(hook in inspect.get_annotations(parent) for parent in kind.__mro__)
    try:
        inspect.signature(None if is_field else getattr(kind, hook)).bind(*names[not takes_self :])  # type: ignore[arg-type]
    except TypeError:
        raise TypeError(
            f"{kind.__name__}.{hook} hides the hook Model.{hook}({', '.join(names)}): rename it, or make it a method "
            "with those arguments."
        ) from None


def is_affine(model: Model) -> bool:
    return overrides(type(model), "affine_map") and not _is_outdated(type(model), "affine_map", "displacement")


def is_free_form(model: Model, grid: Grid) -> bool:
    return np.size(model.initial(grid)) > FEW_PARAMETERS


def require_model(value: object) -> Model:
    if not isinstance(value, Model):
        hint = f"call it, as in {value.__name__}()" if isinstance(value, type) else "use Rigid(), Affine() or BSpline()"
        raise TypeError(f"model must be an instance of motusjax.Model, not {value!r}: {hint}.")
    return value


def no_motion(model: Model, grid: Grid) -> Parameters:
    return jnp.asarray(model.initial(grid), real_dtype())


def checked_displacement(
    model: Model, parameters: Parameters, points: Float[Array, "P d"], grid: Grid
) -> Float[Array, "P d"]:
    found = model.displacement(parameters, points, grid)
    if jnp.shape(found) != points.shape:
        raise ValueError(
            f"{type(model).__name__}.displacement gave shape {jnp.shape(found)} for points of shape {points.shape}: "
            "return one vector for each point, for example with jnp.broadcast_to."
        )
    return found


def feature_counts(model: Model, grid: Grid) -> Float[np.ndarray, " d"]:
    """How many of the model's finest features span the field of view."""
    return np.maximum(np.round(grid.fov / model.feature_size(grid)), 1).astype(int)


def probe_grid(model: Model, grid: Grid, density: int) -> Grid:
    """Where penalties and folds are looked for: about `density` points across the model's finest feature."""
    if is_affine(model):
        return bounded_grid(grid, 2 * density)
    # From face to face, as the field is least constrained there.
    intervals = density * feature_counts(model, grid)
    return make_grid(intervals + 1, grid.fov / intervals, grid.low)


def grid_points(grid: Grid) -> Float[Array, "d *shape"]:
    """Built by broadcasting, so that a compiled program holds the axes and not every point."""
    return jnp.stack(jnp.meshgrid(*[axis.astype(real_dtype()) for axis in grid.axes], indexing="ij"))


def _differentiated(function: PointMap, axis: ArrayLike, points: Float[Array, "P d"]) -> Float[Array, "P d"]:
    return jax.jvp(function, (points,), (jnp.zeros_like(points).at[:, axis].set(1),))[1]
