"""What every optimiser takes and returns."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._support.arrays import AnyArray


class Budget(NamedTuple):
    """When to stop. Both are traced, so that changing them compiles nothing.

    Attributes:
        iterations: The most iterations. With zero, the start is only evaluated.
        tolerance: Converged once an iteration lowers the objective by less than this share of it.
    """

    iterations: Int[AnyArray, ""]
    tolerance: Float[AnyArray, ""]

    def threshold(self, value: Float[Array, ""]) -> Float[Array, ""]:
        """The least decrease worth another iteration. It stays above rounding, for a fit that becomes exact."""
        return self.tolerance * jnp.abs(value) + (100 * jnp.finfo(value.dtype).eps) ** 2


class Outcome(NamedTuple):
    point: Float[Array, "*shape"]
    value: Float[Array, ""]
    aux: Any
    iterations: Int[Array, ""]
    converged: Bool[Array, ""]
