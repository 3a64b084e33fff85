"""Preconditioned conjugate gradients (Hestenes and Stiefel, 1952), for NumPy and traced arrays.

For `A x = b` with residual `r`, preconditioner `M` and `rho = r' M r`, a step takes the direction
`p = M r + (rho / rho_before) p`, and adds `rho / (p' A p)` times it to `x`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from .arrays import is_traced, namespace
from .devices import varying_alike

Vector = Inexact[Any, "*shape"]
LinearMap = Callable[[Vector], Vector]
# Of a solve to the working precision: its most steps, and the relative residual beyond which the matrix is too near
# singular for the answer to mean anything.
_MOST_STEPS, _WORST_RESIDUAL = 2000, 0.01


class _State(NamedTuple):
    solution: Vector
    residual: Vector
    direction: Vector
    rho: Float[Any, ""]


def _start(right: Vector) -> _State:
    xp = namespace(right)
    state = _State(xp.zeros_like(right), right, xp.zeros_like(right), xp.ones((), right.real.dtype))
    return state if xp is np else varying_alike(state)


def _step(normal: LinearMap, state: _State, scale: Any, allowed: Callable[[Any], Any]) -> _State:
    """A step whose curvature is not `allowed` changes nothing, and leaves a `rho` of zero."""
    xp, scaled = namespace(state), scale * state.residual
    rho = xp.vdot(state.residual, scaled).real
    direction = scaled + rho / xp.where(state.rho > 0, state.rho, 1) * state.direction
    response = normal(direction)
    curvature = xp.vdot(direction, response).real
    usable = allowed(curvature)
    rho = xp.where(usable, rho, 0)
    length = rho / xp.where(usable, curvature, 1)
    return _State(state.solution + length * direction, state.residual - length * response, direction, rho)


def conjugate_gradients(
    normal: LinearMap, right: Vector, iterations: int, *, scale: Any = 1.0, enough: Any = 0.0
) -> Vector:
    """A few steps towards the `x` with `normal(x) = right`. If traced, it is differentiated through those steps.

    Args:
        normal: A Hermitian operator with no negative eigenvalue.
        right: The right-hand side.
        iterations: The most applications of `normal`.
        scale: A diagonal preconditioner.
        enough: Stop once the scaled residual has this norm.
    """

    def unfinished(state: _State) -> Any:
        return (state.rho > 0) & (namespace(state, scale).linalg.norm(scale * state.residual) > enough)

    def step(_: Any, state: _State) -> _State:
        return _step(normal, state, scale, lambda curvature: (curvature > 0) & unfinished(state))

    state = _start(right)
    if is_traced(right):
        # Each step is computed again for the gradient, so memory holds only the vectors between them.
        return jax.lax.fori_loop(0, iterations, jax.checkpoint(step), state).solution
    for count in range(iterations):
        if not unfinished(state):
            break
        state = step(count, state)
    return state.solution


def solve_exactly(normal: LinearMap, right: Float[Array, " n"]) -> Float[Array, " n"]:
    """To the working precision in one `while_loop`, or NaN. JAX's own `cg` does not say whether it converged."""
    # Scaled, so that the squares of a tiny cotangent do not underflow.
    largest = jnp.abs(right).max()
    right = right / jnp.where(largest > 0, largest, 1)
    first = (right**2).sum()
    goal, most = jnp.finfo(right.dtype).eps ** 1.25 * first, min(20 * len(right), _MOST_STEPS)
    _, state = jax.lax.while_loop(
        lambda carry: (carry[0] < most) & ((carry[1].residual ** 2).sum() > goal),
        lambda carry: (carry[0] + 1, _step(normal, carry[1], 1.0, lambda curvature: curvature != 0)),
        (0, _start(right)),
    )
    return jnp.where((state.residual**2).sum() <= _WORST_RESIDUAL**2 * first, state.solution * largest, jnp.nan)
