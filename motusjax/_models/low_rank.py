"""A few spatial components that all frames share, each scaled by a weight that changes from frame to frame.

The model of low-rank MR-MOTUS: Huttinga et al., arXiv 2007.00488.
"""

from typing import Any, TypeGuard

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._core.arrays import AnyArray, changed, numeric, whole_number
from .._core.grid import Grid
from .bspline import BSpline, close_counts
from .field import Field
from .model import Model, Parameters, defined_in
from .penalties import Penalty

# The components that are tried if the rank is left to the data, and the fewest that are kept.
MOST_CHOSEN_RANK, LEAST_CHOSEN_RANK = 4, 2


class _DefaultRank(int):
    """Tells a rank that was left out from the same number when it is given."""


_UNNAMED = _DefaultRank(LEAST_CHOSEN_RANK)


class LowRank(Model):
    """A sum of B-spline components times weights, which `reconstruct` fits to all frames at once.

    The parameters are a frame's `(rank,)` weights in mm. Fitted components are orthogonal, move tissue by 1 mm root
    mean square for each mm of weight, come strongest first, and are signed so that their largest weight is positive.

    Args:
        rank: The number of components. If it is not given, `reconstruct` keeps as many as the data support, from 2
            to 4. A component that only fits noise is set to zero.
        spacing: The distance between knots in mm, as for `BSpline`.
        count: Instead of `spacing`, the number of splines, as for `BSpline`.
        smoothness: Smooth the weights in time over about this many frames. Zero leaves the frames' order unused.
        components: The `(rank, *counts, d)` spline coefficients. A fitted motion's model has them. A model that has
            them keeps them, and only the weights are fitted, each frame on its own.
    """

    rank: int = eqx.field(static=True)
    spacing: tuple[float, ...] | None = eqx.field(static=True)
    count: tuple[int, ...] | None = eqx.field(static=True)
    smoothness: float = eqx.field(static=True)
    components: Float[AnyArray, "rank *counts d"] | None
    _free_rank: bool = eqx.field(static=True, default=False, kw_only=True, repr=False)

    def __init__(
        self,
        rank: int = _UNNAMED,
        *,
        spacing: Any = None,
        count: Any = None,
        smoothness: float = 0,
        components: ArrayLike | None = None,
    ) -> None:
        spline = BSpline(spacing, count=count)
        self.spacing, self.count = spline.spacing, spline.count
        frames = numeric(smoothness, "smoothness", real=True)
        if frames.ndim or frames < 0:
            raise ValueError(f"smoothness must be one number of frames that is not negative, not {smoothness!r}.")
        self.smoothness = float(frames)
        self.components = None if components is None else numeric(components, "components", real=True)
        self.rank, self._free_rank = whole_number(rank, "rank"), rank is _UNNAMED and components is None
        if self.components is not None and self.components.shape[:1] != (self.rank,):
            raise ValueError(f"components has shape {self.components.shape}; its first axis must be the rank, {rank}.")

    def initial(self, grid: Grid) -> Float[np.ndarray, " rank"]:
        named = BSpline(self.spacing, count=self.count)
        expected, close = (self.rank, *named.initial(grid).shape), close_counts(named, grid) or ()
        if self.components is not None and self.components.shape not in (expected, (self.rank, *close, grid.ndim)):
            raise ValueError(
                f"components has shape {self.components.shape}, but these knots and this field of view need "
                f"{expected}: use the reference that they were fitted to."
            )
        return np.zeros(self.rank)

    def displacement(self, parameters: Parameters, points: Float[Array, "P d"], grid: Grid) -> Float[Array, "P d"]:
        return spline_of(self).displacement(_coefficients(self, parameters), points, grid)

    def default_penalties(self, grid: Grid, resolution: float) -> tuple[Penalty, ...]:
        return spline_of(self).default_penalties(grid, resolution) if self.components is None else ()

    def feature_size(self, grid: Grid) -> Float[np.ndarray, " d"]:
        return spline_of(self).feature_size(grid)

    def field_on_grid(self, parameters: Parameters, grid: Grid, at: Grid) -> Field:
        return spline_of(self).field_on_grid(_coefficients(self, parameters), grid, at)


def is_low_rank(model: Model) -> TypeGuard[LowRank]:
    """Whether the displacement is the weighted sum of the components, as it is unless a subclass says otherwise."""
    return defined_in(type(model), "displacement") is LowRank


def lacks_components(model: Model) -> TypeGuard[LowRank]:
    """Whether the frames must be fitted together, to find the components that they share."""
    return is_low_rank(model) and model.components is None


def spline_of(model: LowRank) -> BSpline:
    """The model of one component."""
    if model.components is not None and not (model.spacing or model.count):
        # A fit may have chosen closer knots than the default ones.
        return BSpline(count=model.components.shape[1:-1])
    return BSpline(model.spacing, count=model.count)


def rank_is_free(model: LowRank) -> bool:
    return model._free_rank


def with_components(model: LowRank, components: Float[AnyArray, "rank *counts d"]) -> LowRank:
    return changed(model, rank=len(components), components=components, _free_rank=False)


def _coefficients(model: LowRank, weights: Parameters) -> Float[Array, "*counts d"]:
    if model.components is None:
        raise ValueError(
            "This LowRank has no components yet: fit them with motusjax.reconstruct, then use result.motion.model. "
            "A subclass that overrides displacement must be given its components."
        )
    return jnp.tensordot(weights, jnp.asarray(model.components, weights.dtype), 1, precision="highest")
