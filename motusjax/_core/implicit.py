"""Derivatives of a minimiser by the implicit function theorem, with no memory of the iterations.

At a minimum `x` of `f(x, p)` the gradient stays zero, so `dx = -H⁻¹ (d grad f / dp) dp`, with `H` the Hessian in `x`.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .conjugate_gradients import solve_exactly

Vector = Float[Array, " n"]
LinearMap = Callable[[Vector], Vector]


def attach_derivative(
    function: Callable[[Vector], Float[Array, ""]], minimiser: Vector, free: Bool[Array, " n"]
) -> Vector:
    """`minimiser`, now differentiable in whatever `function` closes over. Entries that are not `free` stay fixed.

    The derivative is NaN where the Hessian cannot be inverted.
    """

    def stationarity(point: Vector) -> Vector:
        return jnp.where(free, jax.grad(function)(jnp.where(free, point, minimiser)), point - minimiser)

    def solve_linear(hessian: LinearMap, right: Vector) -> Vector:
        return jax.lax.custom_linear_solve(hessian, right, solve_exactly, symmetric=True)

    return jax.lax.custom_root(stationarity, minimiser, lambda _, found: found, solve_linear)
