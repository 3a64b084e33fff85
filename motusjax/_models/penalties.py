"""Penalties on the displacement.

The data term is scaled to a squared distance, and so is each penalty, by powers of `field.length`. A weight is
then a pure number that does not depend on the image's intensity, its voxel count or the number of samples.

`Curvature` is the regulariser in Eq. 19 of the paper (docs/theory.md).
"""

import abc
import itertools
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.arrays import AnyArray, changed, known_true, namespace, numeric, real_dtype
from .._core.grid import Grid, anatomical_length
from .field import BENDING, VOLUME, Field, local_stiffness, mean_product, overall_stiffness, slopes, squared_bending

# Strains below this are penalised quadratically, which keeps total variation differentiable.
SMOOTHING_STRAIN = 0.05
# A change of strain by more than this over one anatomical length is taken for an interface.
INTERFACE_STRAIN = 0.045


def _checked_weight(value: Any) -> AnyArray:
    weight = numeric(value, "A penalty's weight", real=True)
    if weight.ndim or known_true(weight < 0):
        raise ValueError(f"A penalty's weight must be one number that is not negative, not {value!r}.")
    return weight.astype(real_dtype())


class Penalty(eqx.Module):
    """A cost on one frame's displacement. Subclass it and define `__call__` to add your own.

    Args:
        weight: The factor on the cost. It may be traced.

    Attributes:
        role: What the solver may assume of the cost, for its preconditioner and its error bars: that it acts like
            `"bending"`, `"sliding"`, `"volume"`, `"folding"` or `"variation"`. By default None, for nothing.
    """

    weight: Float[Any, ""] = eqx.field(converter=_checked_weight)
    # Not annotated at run time, where it would reorder the fields of a subclass that has one of this name.
    if TYPE_CHECKING:
        role: ClassVar[str | None]
    role = None

    @abc.abstractmethod
    def __call__(self, field: Field) -> Float[Array, ""]:
        """The cost before weighting, in mm²."""


class Curvature(Penalty):
    """The mean squared Laplacian of the displacement: the paper's penalty."""

    role = "bending"

    def __call__(self, field: Field) -> Float[Array, ""]:
        pairs = itertools.product(range(field.grid.ndim), repeat=2)
        return field.length**4 * overall_stiffness(field) * mean_product(field, [((i, i), (j, j)) for i, j in pairs])


class Bending(Penalty):
    """The mean of all squared second derivatives. Unlike curvature, it vanishes for affine motion alone."""

    role = "bending"

    def __call__(self, field: Field) -> Float[Array, ""]:
        pairs = itertools.product(range(field.grid.ndim), repeat=2)
        return field.length**4 * overall_stiffness(field) * mean_product(field, [(pair, pair) for pair in pairs])


class Sliding(Penalty):
    """Bending that gives way: quadratic where the field is smooth, logarithmic where it bends sharply.

    Organs stay stiff inside and slide along each other. It is not convex, so it needs a little `Bending` beside it.
    """

    role = "sliding"

    def __call__(self, field: Field) -> Float[Array, ""]:
        ratio = local_stiffness(field, BENDING) * squared_bending(field) * (field.length / INTERFACE_STRAIN) ** 2
        return (field.length * INTERFACE_STRAIN) ** 2 * jnp.mean(jnp.log1p(ratio))


class VolumeChange(Penalty):
    """The mean of `(det grad T - 1)²`: soft tissue hardly compresses."""

    role = "volume"

    def __call__(self, field: Field) -> Float[Array, ""]:
        return field.length**2 * jnp.mean(local_stiffness(field, VOLUME) * (field.determinant - 1) ** 2)


class Folding(Penalty):
    """A barrier that rises where `det grad T` falls below 0.4, and so keeps the motion invertible."""

    role = "folding"

    def __call__(self, field: Field) -> Float[Array, ""]:
        # Where volume is free to change, as in a ventricle, the barrier starts later and rises as high at the fold.
        onset = 0.4 * jnp.clip(local_stiffness(field, VOLUME) ** 0.25, 0.5, 1)
        return (0.4 * field.length) ** 2 * jnp.mean(jnp.maximum(1 - field.determinant / onset, 0) ** 2)


class TotalVariation(Penalty):
    """The mean norm of the displacement's gradient, smoothed near zero. It lets organs slide along each other."""

    role = "variation"

    def __call__(self, field: Field) -> Float[Array, ""]:
        squared = sum((slopes(field, axis) ** 2).sum(0) for axis in range(field.grid.ndim))
        return field.length**2 * jnp.mean(jnp.sqrt(squared + SMOOTHING_STRAIN**2) - SMOOTHING_STRAIN)


BUILT_IN_PENALTIES = (Curvature, Bending, Sliding, VolumeChange, Folding, TotalVariation)


def resolution_bending(grid: Grid, resolution: float) -> Penalty:
    """Against bends that samples of `resolution` mm cannot see. It follows the volume that one sample accounts for."""
    return Bending(0.025 * (resolution / anatomical_length(grid)) ** 3)


def tissue_penalties(grid: Grid, resolution: float) -> tuple[Penalty, ...]:
    return (resolution_bending(grid, resolution), Sliding(0.3), VolumeChange(0.1), Folding(3.0))


def rescaled(term: Penalty, factor: float) -> Penalty:
    return changed(term, weight=np.asarray(term.weight * factor, term.weight.dtype))


def total_weight(penalties: tuple[Penalty, ...], role: str) -> Float[AnyArray, ""]:
    return namespace(penalties).asarray(sum(term.weight for term in penalties if term.role == role), real_dtype())


def sliding_share(bending: Float[np.ndarray, "..."], length: float) -> Float[np.ndarray, "..."]:
    """The share of its weight with which `Sliding` still resists a field of that `squared_bending`."""
    return 1 / (1 + bending * (length / INTERFACE_STRAIN) ** 2)


def checked_penalties(penalties: Penalty | Iterable[Penalty]) -> tuple[Penalty, ...]:
    terms = tuple(penalties) if isinstance(penalties, Iterable) else (penalties,)
    for term in terms:
        if not isinstance(term, Penalty):
            raise TypeError(f"penalties must hold motusjax.Penalty objects such as Bending(0.01), not {term!r}.")
    return terms
