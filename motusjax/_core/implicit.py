"""Derivatives of a minimiser by the implicit function theorem, with no memory of the iterations."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

Vector = Float[Array, " n"]
LinearMap = Callable[[Vector], Vector]

_MOST_STEPS = 2000
# Beyond this relative residual the Hessian is too near singular for the derivative to mean anything.
_WORST_RESIDUAL = 0.01


def attach_derivative(
    function: Callable[[Vector], Float[Array, ""]], minimiser: Vector, free: Bool[Array, " n"]
) -> Vector:
    """`minimiser`, now differentiable in whatever `function` closes over. Entries that are not `free` stay fixed.

    The derivative is NaN where the Hessian cannot be inverted.
    """

    def stationarity(point: Vector) -> Vector:
        return jnp.where(free, jax.grad(function)(jnp.where(free, point, minimiser)), point - minimiser)

    def solve_linear(hessian: LinearMap, right: Vector) -> Vector:
        return jax.lax.custom_linear_solve(hessian, right, _conjugate_gradients, symmetric=True)

    return jax.lax.custom_root(stationarity, minimiser, lambda _, found: found, solve_linear)


def _conjugate_gradients(hessian: LinearMap, right: Vector) -> Vector:
    """Written out because JAX's own does not say whether it converged, and compiles the Hessian twice."""
    # Scaled, so that the squares of a tiny cotangent do not underflow.
    largest = jnp.abs(right).max()
    right = right / jnp.where(largest > 0, largest, 1)
    first = (right**2).sum()
    goal, most = jnp.finfo(right.dtype).eps ** 1.25 * first, min(20 * len(right), _MOST_STEPS)

    def step(state: tuple) -> tuple:
        count, power, solution, residual, direction = state
        image = hessian(direction)
        length = power / (direction * image).sum()
        residual = residual - length * image
        left = (residual**2).sum()
        return count + 1, left, solution + length * direction, residual, residual + left / power * direction

    start = (0, first, jnp.zeros_like(right), right, right)
    _, power, solution, _, _ = jax.lax.while_loop(lambda s: (s[0] < most) & (s[1] > goal), step, start)
    return jnp.where(power <= _WORST_RESIDUAL**2 * first, solution * largest, jnp.nan)
