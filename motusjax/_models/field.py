"""One frame's displacement on a grid, with its exact derivatives."""

import functools
from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._inputs.grid import Grid
from .._support.small_matrices import determinant

Axes = tuple[int, ...]
DerivativePairs = Sequence[tuple[Axes, Axes]]


class Field:
    """What a penalty is given: one frame's displacement on a grid. Each quantity is computed when first used.

    Attributes:
        grid: Where the displacement is sampled.
        length: The unit in mm that makes penalty weights pure numbers: 18, or less in a small field of view.
    """

    def __init__(
        self,
        grid: Grid,
        length: float,
        sample: Callable[[Axes], Float[Array, "d *shape"]],
        integrate: Callable[[DerivativePairs], Float[Array, ""]] | None = None,
    ) -> None:
        self.grid, self.length = grid, length
        self._sample, self._integrate = functools.cache(sample), integrate

    @property
    def displacement(self) -> Float[Array, "*shape d"]:
        """The displacement in mm."""
        return self.derivative()

    def derivative(self, *axes: int) -> Float[Array, "*shape d"]:
        """The displacement differentiated once along each of `axes`, which may repeat."""
        return jnp.moveaxis(self._sample(tuple(sorted(axes))), 0, -1)

    @functools.cached_property
    def determinant(self) -> Float[Array, "*shape"]:
        """The local change of volume, `det grad T`."""
        axes = range(self.grid.ndim)
        return determinant([[self._sample((j,))[i] + float(i == j) for j in axes] for i in axes])

    def _mean_product(self, pairs: DerivativePairs) -> Float[Array, ""]:
        """The sum over `pairs` of the mean dot product of two derivatives, each given as a tuple of axes.

        For B-splines this is exact and never touches the grid.
        """
        if self._integrate is not None:
            return self._integrate(pairs)
        return jnp.stack([(self.derivative(*a) * self.derivative(*b)).sum(-1).mean() for a, b in pairs]).sum()
