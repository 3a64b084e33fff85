"""What every optimiser takes and returns."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._support.arrays import AnyArray

# Of L-BFGS: the pairs remembered, the first step's length, and how and how often a step is shortened.
HISTORY, FIRST_SCALE, RETREAT, MOST_RETREATS = 50, 0.5, 0.3, 8
# The share of the running mean of decreases that is kept each iteration: one short step is not convergence.
_MEMORY = 0.5


class Budget(NamedTuple):
    """When to stop. Both are traced, so that changing them compiles nothing.

    Attributes:
        iterations: The most iterations. With zero, the start is only evaluated.
        tolerance: Converged once an iteration lowers the objective by less than this share of it.
    """

    iterations: Int[AnyArray, ""]
    tolerance: Float[AnyArray, ""]

    def threshold(self, value: Float[Any, ""]) -> Float[Any, ""]:
        """The least decrease worth another iteration. It stays above rounding, for a fit that becomes exact."""
        return self.tolerance * abs(value) + (100 * np.finfo(value.dtype).eps) ** 2

    def first_decrease(self, value: Float[Any, ""]) -> Float[Any, ""]:
        """Where the running mean of decreases starts, so that a few iterations are always tried."""
        return 16 * self.threshold(value)

    @staticmethod
    def recent_decrease(recent: Float[Any, ""], decrease: Float[Any, ""]) -> Float[Any, ""]:
        return _MEMORY * recent + (1 - _MEMORY) * decrease


class Outcome(NamedTuple):
    point: Float[Any, "*shape"]
    value: Float[Any, ""]
    aux: Any
    iterations: Int[Any, ""]
    converged: Bool[Any, ""]
