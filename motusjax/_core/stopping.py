"""When an optimiser stops, and what it returns."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .arrays import AnyArray

# The share of the running mean of decreases that is kept each iteration: one short step is not convergence.
_MEMORY = 0.5
# A fit whose gradient still promises this share of the objective has not converged, however short its steps.
_STEEP = 0.25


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

    def is_steep(self, value: Float[Any, ""], promised: Float[Any, ""]) -> Bool[Any, ""]:
        return promised > _STEEP * abs(value) + self.threshold(value)

    def first_decrease(self, value: Float[Any, ""]) -> Float[Any, ""]:
        """Where the running mean of decreases starts, so that a few iterations are always tried."""
        return 16 * self.threshold(value)

    @staticmethod
    def recent_decrease(recent: Float[Any, ""], decrease: Float[Any, ""]) -> Float[Any, ""]:
        return _MEMORY * recent + (1 - _MEMORY) * decrease


class Outcome(NamedTuple):
    """`promised` is the further decrease that the gradient promises. `stopped` is false at the iteration limit."""

    point: Float[Any, "*shape"]
    value: Float[Any, ""]
    aux: Any
    iterations: Int[Any, ""]
    stopped: Bool[Any, ""]
    promised: Float[Any, ""]

    def stalled(self, budget: Budget, length: float) -> Bool[Any, ""]:
        """Whether no step helped although the way was downhill, by more than rounding at an anatomical `length`."""
        return self.stopped & budget.is_steep(self.value, self.promised) & (self.promised > (0.005 * length) ** 2)
