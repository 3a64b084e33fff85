"""One frame's displacement on a grid, with its exact derivatives."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.arrays import AnyArray, along_axes, determinant, namespace, real_dtype
from .._core.grid import Grid

Axes = tuple[int, ...]
DerivativePairs = Sequence[tuple[Axes, Axes]]
# Factors on the penalties against bending and against change of volume, at nodes from face to face of the image.
Stiffness = Float[AnyArray, "2 *nodes"]
BENDING, VOLUME = 0, 1


class Field:
    """What a penalty is given: one frame's displacement on a grid. Each quantity is computed when first used.

    Args:
        grid: Where the displacement is sampled.
        length: The unit in mm that makes penalty weights pure numbers: 18, or less in a small field of view.
        sample: Gives the `(d, *shape)` displacement, differentiated along a sorted tuple of axes.
        integrate: Gives the summed mean dot products of pairs of derivatives exactly. By default they are sampled.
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
        self._stiffness: Stiffness | None = None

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


def slopes(field: Field, *axes: int) -> Float[Array, "d *shape"]:
    """`field.derivative` with the components first, which is how they lie in memory."""
    return field._sample(axes)


def squared_bending(field: Field) -> Float[Array, "*shape"]:
    """The sum of all squared second derivatives, in 1/mm²."""
    pairs = itertools.combinations_with_replacement(range(field.grid.ndim), 2)
    return sum((1 + (i != j)) * (slopes(field, i, j) ** 2).sum(0) for i, j in pairs)  # type: ignore[return-value]


def mean_product(field: Field, pairs: DerivativePairs) -> Float[Array, ""]:
    """The sum over `pairs` of the mean dot product of two derivatives, each given as a tuple of axes.

    For B-splines this is exact and never touches the grid.
    """
    if field._integrate is not None:
        return field._integrate(pairs)
    return jnp.stack([(field.derivative(*a) * field.derivative(*b)).sum(-1).mean() for a, b in pairs]).sum()


def with_stiffness(field: Field, stiffness: Stiffness | None) -> Field:
    field._stiffness = stiffness
    return field


def local_stiffness(field: Field, kind: int) -> Float[AnyArray, "*shape"] | float:
    """The factor on `BENDING` or `VOLUME` at each point of a field whose grid spans the image."""
    return 1.0 if field._stiffness is None else on_shape(field._stiffness[kind], field.grid.shape)


def overall_stiffness(field: Field) -> Float[Any, ""] | float:
    return mean_stiffness(field._stiffness)


def mean_stiffness(stiffness: Stiffness | None) -> Float[AnyArray, ""] | float:
    """The geometric mean of the factors on bending, for the penalties that are integrated without a grid."""
    xp = namespace(stiffness)
    return 1.0 if stiffness is None else xp.exp(xp.log(stiffness[BENDING]).mean())


def on_shape(values: Float[AnyArray, "*nodes"], shape: tuple[int, ...]) -> Float[AnyArray, "*shape"]:
    """Interpolated linearly onto another grid from face to face."""
    return along_axes(values, [hats(*sizes) for sizes in zip(values.shape, shape, strict=True)])


def hats(nodes: int, points: int) -> Float[np.ndarray, "points nodes"]:
    distance = np.linspace(0, nodes - 1, points)[:, None] - np.arange(nodes)
    return np.maximum(1 - np.abs(distance), 0).astype(real_dtype())


CONSERVED = ("mass", "brightness")
