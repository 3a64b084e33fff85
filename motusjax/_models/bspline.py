"""Free-form deformation by cubic B-splines: Eq. 21 of the paper (docs/theory.md).

    T(r) = r + sum_j c_j prod_i B((r_i - knot_ji) / step_i)

`B` is the cubic B-spline, as in Rueckert et al., IEEE TMI 18:712, 1999.
"""

import collections
import functools
from typing import Any, NamedTuple, TypeGuard

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core import splines
from .._core.arrays import AnyArray, along_axes, namespace, numeric, real_dtype, whole_number
from .._core.grid import Grid, anatomical_length
from .field import Axes, DerivativePairs, Field
from .model import Model, Parameters, defined_in
from .penalties import Penalty, tissue_penalties

# A regular grid of cubic B-splines over a field of view, evaluated one axis at a time.


Coefficients = Float[Array, "*counts d"]


class Knots(NamedTuple):
    """`counts` splines along each axis span the field of view of `grid`."""

    counts: tuple[int, ...]
    grid: Grid

    @property
    def steps(self) -> Float[np.ndarray, " d"]:
        """The distance between knots, in mm."""
        return self.grid.fov / (np.array(self.counts) - 3)

    def displacement(self, coefficients: Coefficients, points: Float[Array, "P d"]) -> Float[Array, "P d"]:
        low, step = (values.astype(points.dtype)[None] for values in (self.grid.low, self.steps))
        return jax.vmap(functools.partial(splines.evaluate, jnp.asarray(coefficients)))((points - low) / step)

    def bases(self, at: Grid, axes: Axes = ()) -> list[Float[np.ndarray, "n count"]]:
        """For each axis, the splines at the voxels of `at`, differentiated along `axes`."""
        return [
            splines.basis((at.axes[i] - self.grid.low[i]) / step, count, axes.count(i)) / step ** axes.count(i)
            for i, (count, step) in enumerate(zip(self.counts, self.steps, strict=True))
        ]

    def field(self, coefficients: Coefficients, at: Grid) -> Field:
        @functools.cache
        def expanded(orders: tuple[int, ...]) -> Array:
            """The first `len(orders)` axes expanded. Derivatives share the products that they have in common."""
            if not orders:
                return jnp.asarray(coefficients)
            axis = len(orders) - 1
            matrix = self.bases(at, (axis,) * orders[-1])[axis].astype(real_dtype())
            return jnp.tensordot(expanded(orders[:-1]), matrix, (0, 1), precision="highest")

        def sample(axes: Axes) -> Float[Array, "d *shape"]:
            return expanded(tuple(axes.count(axis) for axis in range(at.ndim)))

        return Field(at, anatomical_length(self.grid), sample, functools.partial(self._mean_product, coefficients))

    def _mean_product(self, coefficients: Coefficients, pairs: DerivativePairs) -> Float[Array, ""]:
        terms = collections.Counter(tuple(sorted((tuple(sorted(a)), tuple(sorted(b))))) for a, b in pairs)
        repeats = np.array(list(terms.values()), coefficients.dtype)
        product = repeats.reshape(-1, *[1] * coefficients.ndim) * coefficients[None]
        for axis, (count, step) in enumerate(zip(self.counts, self.steps, strict=True)):
            orders = [(a.count(axis), b.count(axis)) for a, b in terms]
            grams = np.stack([splines.gram(count, *pair) / step ** sum(pair) for pair in orders])
            product = jnp.einsum("ti...,tij->t...j", product, grams.astype(coefficients.dtype), precision="highest")
        return (product.sum(0) * jnp.moveaxis(coefficients, -1, 0)).sum()

    def vibration_modes(self, stiffness: Float[AnyArray, ""]) -> tuple[AnyArray, tuple[AnyArray, ...]]:
        """A factor for each mode, by how strongly a bending penalty of that weight resists it, and each axis' modes."""
        from scipy.linalg import eigh

        modes, wavenumbers = [], []
        for count, step in zip(self.counts, self.steps, strict=True):
            values, vectors = eigh(splines.gram(count, 2, 2), splines.gram(count, 0, 0))
            modes.append(vectors.astype(real_dtype()))
            wavenumbers.append(np.sqrt(np.maximum(values, 0)) * (anatomical_length(self.grid) / step) ** 2)
        bending = np.square(sum(np.ix_(*wavenumbers))).astype(real_dtype())
        # Most of an image is flat, where the data resist about a tenth as much as on average.
        return ((1 + 10 * stiffness * bending) ** -0.5)[..., None], tuple(modes)


class BSpline(Model):
    """A smooth displacement on a regular grid of knots that spans the reference's field of view.

    The parameters are the `(*counts, d)` spline coefficients in mm. Outside the field of view the displacement
    is that of the nearest point inside.

    Args:
        spacing: The distance between knots in mm, one number or one for each axis, rounded so that the knots fit.
            By default 18 mm, or less in a field of view under 200 mm. `reconstruct` halves that default for a slice
            whose samples support it, unless the penalties are given.
        count: Instead of `spacing`, the number of splines, at least 4: one number or one for each axis.
    """

    spacing: tuple[float, ...] | None = eqx.field(static=True)
    count: tuple[int, ...] | None = eqx.field(static=True)

    def __init__(self, spacing: Any = None, *, count: Any = None) -> None:
        if spacing is not None and count is not None:
            raise ValueError("Give the knots' spacing or their count, not both.")
        if spacing is not None:
            spacing = tuple(numeric(spacing, "The knot spacing", real=True).ravel().tolist())
            if min(spacing, default=0) <= 0:
                raise ValueError(f"The knot spacing must be positive, in mm, not {spacing}.")
        self.spacing = spacing
        self.count = None if count is None else tuple(whole_number(n, "count", 4) for n in np.ravel(count).tolist())

    def initial(self, grid: Grid) -> Float[np.ndarray, "*counts d"]:
        return np.broadcast_to(0.0, (*knots_of(self, grid).counts, grid.ndim))

    def displacement(self, parameters: Parameters, points: Float[Array, "P d"], grid: Grid) -> Float[Array, "P d"]:
        return knots_for(self, grid, np.shape(parameters)[:-1]).displacement(parameters, points)

    def default_penalties(self, grid: Grid, resolution: float) -> tuple[Penalty, ...]:
        return tissue_penalties(grid, resolution)

    def feature_size(self, grid: Grid) -> Float[np.ndarray, " d"]:
        return knots_of(self, grid).steps

    def field_on_grid(self, parameters: Parameters, grid: Grid, at: Grid) -> Field:
        return knots_for(self, grid, np.shape(parameters)[:-1]).field(parameters, at)

    def coarse_model(self, grid: Grid, resolution: float) -> Model:
        # Still wider knots would smear an organ's motion into the wall beside it, from where it does not return.
        step = 2.2 * min(resolution, 0.9 * anatomical_length(grid))
        intervals = np.maximum(np.round(grid.fov / step), 1).astype(int)
        return BSpline(count=np.minimum(intervals + 3, knots_of(self, grid).counts))

    def convert_parameters(self, parameters: AnyArray, source: Model, grid: Grid) -> AnyArray:
        counts = zip(np.shape(parameters)[1:-1], knots_of(self, grid).counts, strict=True)
        matrices = [splines.projection(*pair).astype(real_dtype()) for pair in counts]
        xp = namespace(parameters)
        return xp.moveaxis(along_axes(xp.moveaxis(parameters, 0, -2), matrices), 1, -1)

    def step_scaling(self, grid: Grid, stiffness: Float[AnyArray, ""]) -> tuple[AnyArray, tuple[AnyArray, ...]]:
        return knots_of(self, grid).vibration_modes(stiffness)


def knots_of(spline: BSpline, grid: Grid) -> Knots:
    given = spline.count or spline.spacing or (anatomical_length(grid),)
    if len(given) not in (1, grid.ndim):
        raise ValueError(f"The knots are given for {len(given)} axes, but the reference has {grid.ndim}.")
    counts = given if spline.count else np.maximum(np.round(grid.fov / given), 1) + 3
    return Knots(tuple(int(n) for n in np.broadcast_to(counts, grid.ndim)), grid)


def close_counts(spline: BSpline, grid: Grid) -> tuple[int, ...] | None:
    """Of knots at half the default spacing, if `spline` names none. They hold any field of the default ones exactly."""
    return None if spline.spacing or spline.count else tuple(2 * n - 3 for n in knots_of(spline, grid).counts)


def knots_for(spline: BSpline, grid: Grid, counts: tuple[int, ...]) -> Knots:
    """The knots of so many coefficients: those of `spline`, or the closer ones that a fit may have chosen for it."""
    if counts not in (own := knots_of(spline, grid).counts, close_counts(spline, grid)):
        raise ValueError(
            f"There are {counts} spline coefficients, but these knots and this field of view need {own}: use the "
            "model and the reference that they were fitted with, such as result.motion.model."
        )
    return Knots(counts, grid)


def is_spline(model: Model) -> TypeGuard[BSpline]:
    """Whether the parameters are the coefficients of the displacement, as they are unless a subclass says otherwise."""
    return all(defined_in(type(model), method) is BSpline for method in ("initial", "displacement"))
