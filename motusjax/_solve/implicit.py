"""Derivatives of a minimiser by the implicit function theorem, with no memory of the iterations."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

Vector = Float[Array, " n"]


def attach_derivative(
    function: Callable[[Vector], Float[Array, ""]], minimiser: Vector, free: Bool[Array, " n"]
) -> Vector:
    """`minimiser`, now differentiable in whatever `function` closes over. Entries that are not `free` stay fixed."""

    def stationarity(point: Vector) -> Vector:
        return jnp.where(free, jax.grad(function)(jnp.where(free, point, minimiser)), point - minimiser)

    def solve_linear(hessian: Callable[[Vector], Vector], right: Vector) -> Vector:
        tolerance = float(jnp.finfo(right.dtype).eps) ** 0.5
        return jax.scipy.sparse.linalg.cg(hessian, right, tol=tolerance, maxiter=min(10 * len(right), 1000))[0]

    return jax.lax.custom_root(stationarity, minimiser, lambda _, found: found, solve_linear)
