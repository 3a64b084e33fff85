"""What a motion model is, and what follows by differentiation from its two defining methods."""

import abc
from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._inputs.grid import Grid, anatomical_length, bounded_grid, make_grid, tiling_grid
from .._support.arrays import AnyArray, real_dtype
from .field import Axes, Field
from .penalties import Penalty, tissue_penalties

Parameters = Float[Array, "*parameters"]
PointMap = Callable[[Float[Array, "P d"]], Float[Array, "P d"]]

# A model with more is taken to be a free-form deformation, which needs regularisation.
FEW_PARAMETERS = 64
# For each defining method, the hooks that stand in for it, and so no longer hold in a subclass that overrides it.
_SHORTCUTS = ("field_on_grid", "affine_map", "coarse_model", "convert_parameters")
_RELYING_ON = {"displacement": _SHORTCUTS, "initial": ("coarse_model", "convert_parameters", "step_scaling")}


class Model(eqx.Module):
    """A family of displacements. Subclass it and define `initial` and `displacement` to add your own.

    The other methods are optional hooks with defaults that suit any model. In all of them `grid` is the reference's
    grid. A subclass that overrides `displacement` loses its parent's shortcuts to it, so that the override is fitted.
    """

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for method, hooks in _RELYING_ON.items():
            for hook in hooks:
                if defined_in(cls, hook) is not Model and _depth(cls, method) < _depth(cls, hook):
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

        def sample(axes: Axes) -> Float[Array, "d *shape"]:
            points = grid_points(at).reshape(at.ndim, -1).T
            function: PointMap = partial(checked_displacement, self, parameters, grid=grid)
            for axis in axes:
                function = partial(_differentiated, function, axis)
            return function(points).T.reshape(at.ndim, *at.shape)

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
        return parameters

    def step_scaling(self, grid: Grid, stiffness: Float[AnyArray, ""]) -> tuple[AnyArray, tuple[AnyArray, ...]]:
        """The preconditioner of L-BFGS, under which a step of unit length should move tissue by about 1 mm.

        Args:
            grid: The reference's grid.
            stiffness: The total weight of the penalties on second derivatives.

        Returns:
            Factors on the entries of a step, and matrices that are then applied along each axis but the last, or `()`.
        """
        return _leverage_factors(self, grid), ()


def defined_in(kind: type, method: str) -> type:
    return kind.__mro__[_depth(kind, method)]


def _depth(kind: type, method: str) -> int:
    return next(depth for depth, parent in enumerate(kind.__mro__) if method in vars(parent))


def is_affine(model: Model) -> bool:
    kind = type(model)
    return vars(defined_in(kind, "affine_map"))["affine_map"] is not vars(Model)["affine_map"]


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


def _differentiated(function: PointMap, axis: int, points: Float[Array, "P d"]) -> Float[Array, "P d"]:
    return jax.jvp(function, (points,), (jnp.zeros_like(points).at[:, axis].set(1),))[1]


@eqx.filter_jit
def _leverage_factors(model: Model, grid: Grid) -> Parameters:
    """One over the root mean square displacement that a unit of each parameter gives."""
    free = is_free_form(model, grid)
    at = tiling_grid(grid, 2 * feature_counts(model, grid)) if free else bounded_grid(grid, 12)
    points = grid_points(at).reshape(at.ndim, -1).T
    _, pull_back = jax.vjp(lambda p: checked_displacement(model, p, points, grid), no_motion(model, grid))
    # Random probes estimate each parameter's leverage without a Jacobian, whatever the number of parameters.
    probes = jax.random.rademacher(jax.random.key(0), (32, *points.shape), real_dtype())
    leverage = jax.lax.stop_gradient(jnp.sqrt((jax.lax.map(pull_back, probes)[0] ** 2).mean(0) / at.size))
    active = leverage > 1e-6 * leverage.max()
    if not free:
        return 1 / jnp.where(active, leverage, 1)
    # A parameter that does little at rest, as in a network's hidden layers or at the rim of a grid, may soon do more.
    typical = jnp.exp(jnp.log(jnp.where(active, leverage, 1)).sum() / jnp.maximum(active.sum(), 1))
    return 1 / jnp.maximum(leverage, typical)
