"""What every optimiser takes and returns."""

from typing import Any, NamedTuple

from jaxtyping import Array, Bool, Float, Int

from .._arrays import AnyArray


class Budget(NamedTuple):
    """When to stop. Both are traced, so that changing them compiles nothing.

    Attributes:
        iterations: The most iterations. With zero, the start is only evaluated.
        tolerance: Converged once an iteration lowers the objective by less than the square of this, in mm.
    """

    iterations: Int[AnyArray, ""]
    tolerance: Float[AnyArray, ""]


class Outcome(NamedTuple):
    point: Float[Array, "*shape"]
    value: Float[Array, ""]
    aux: Any
    iterations: Int[Array, ""]
    converged: Bool[Array, ""]
