"""A regular grid of cubic B-splines over a field of view, evaluated one axis at a time."""

import collections
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._inputs.grid import Grid, anatomical_length
from .._support import splines
from .._support.arrays import AnyArray, real_dtype
from .field import Axes, DerivativePairs, Field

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
