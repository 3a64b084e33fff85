"""Inverting `T(r) = r + displacement(r)`.

Damped Newton steps replace Eqs. 23 and 24 of the paper (docs/theory.md).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.arrays import determinant, inverse

_MOST_STEPS = 60
Point = Float[Array, " d"]


class Inversion(NamedTuple):
    """Where points came from.

    Attributes:
        points: `(frames, P, d)` positions in the reference, in mm.
        residual: `(frames, P)` distances in mm by which `T` of those positions misses the given points.
    """

    points: Float[Array, "frames P d"]
    residual: Float[Array, "frames P"]


def invert_point(displacement: Callable[[Point], Point], target: Point, tolerance: float) -> tuple[Point, Array]:
    """The point that moves to `target`, and the residual in mm. Differentiable by the implicit function theorem.

    The plain fixed-point iteration `x <- target - displacement(x)` diverges once the displacement's gradient has
    norm 1. Each step is therefore multiplied by the inverse Jacobian of `T`, which solves affine motion at once,
    and is halved whenever it fails to lower the residual.
    """

    def miss(point: Point) -> Point:
        return (point - target) + displacement(point)

    def search(miss: Callable[[Point], Point], start: Point) -> tuple[Point, Array]:
        def improve(state: tuple) -> tuple:
            count, best, residual, step = state
            trial = best - step
            jacobian, error = jax.jacfwd(lambda x: (miss(x),) * 2, has_aux=True)(trial)
            newton = jnp.where(jnp.abs(determinant(jacobian)) > 1e-3, (inverse(jacobian) * error[None]).sum(1), error)
            distance = jnp.sqrt((error**2).sum())
            better = distance < residual
            return (
                count + 1,
                jnp.where(better, trial, best),
                jnp.where(better, distance, residual),
                jnp.where(better, newton, step / 2),
            )

        first = (0, start, jnp.full((), jnp.inf, start.dtype), jnp.zeros_like(start))
        _, best, residual, _ = jax.lax.while_loop(lambda s: (s[0] < _MOST_STEPS) & (s[2] > tolerance), improve, first)
        return best, residual

    def solve_linear(apply: Callable[[Point], Point], right: Point) -> Point:
        matrix = jax.vmap(apply, out_axes=1)(jnp.eye(len(target), dtype=target.dtype))
        return (inverse(matrix) * right[None]).sum(1)

    return jax.lax.custom_root(miss, target, search, solve_linear, has_aux=True)
