"""Damped Gauss-Newton steps, for models with few parameters."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from .arrays import squared_modulus
from .devices import varying_alike
from .stopping import Budget, Outcome

Vector = Float[Array, " n"]
_FIRST_DAMPING, _MOST_DAMPING = 1e-3, 1e5


class _Expansion(NamedTuple):
    value: Float[Array, ""]
    gradient: Vector
    curvature: Float[Array, "n n"]
    aux: Any


def levenberg_marquardt(
    residual: Callable[[Vector], tuple[Complex[Array, " m"], Any]],
    penalty: Callable[[Vector], Float[Array, ""]] | None,
    start: Vector,
    bounds: tuple[Vector, Vector] | None,
    budget: Budget,
) -> Outcome:
    """Minimise `|residual|² + penalty`, within `bounds` if given. `residual` also returns anything else."""

    @jax.jit
    def expand(point: Vector) -> _Expansion:
        def with_value(x: Vector) -> tuple[Array, tuple[Array, Any]]:
            values, aux = residual(x)
            return values, (values, aux)

        jacobian, (values, aux) = jax.jacfwd(with_value, has_aux=True)(point)
        gradient = 2 * jnp.matmul(values.conj(), jacobian, precision="highest").real
        curvature = 2 * jnp.matmul(jacobian.conj().T, jacobian, precision="highest").real
        value = squared_modulus(values).sum()
        if penalty is not None:
            value, gradient = value + penalty(point), gradient + jax.grad(penalty)(point)
            curvature += jax.hessian(penalty)(point)
        return _Expansion(value, gradient, curvature, aux)

    def step(carry: tuple[Outcome, _Expansion, Vector, Array]) -> tuple[Outcome, _Expansion, Vector, Array]:
        best, local, trial, damping = carry
        new = expand(trial)
        better = (best.iterations < 0) | ((new.value < local.value) & jnp.isfinite(new.curvature).all())
        point, local = jax.tree.map(lambda a, b: jnp.where(better, a, b), (trial, new), (best.point, local))
        damping = jnp.where(better, jnp.maximum(damping / 5, 1e-6), jnp.maximum(damping * 8, 1e-2))
        trial, promised = _propose(point, local, damping, bounds)
        promised *= 1 + damping
        stopped = (promised <= budget.threshold(local.value)) | (damping > _MOST_DAMPING) | ~jnp.isfinite(local.value)
        return Outcome(point, local.value, local.aux, best.iterations + 1, stopped, promised), local, trial, damping

    # As a blank start is evaluated by the loop's first pass, the expansion is compiled once.
    types = jax.eval_shape(expand, start)
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), types)
    start = start if bounds is None else jnp.clip(start, *bounds)
    outcome = Outcome(start, blank.value, blank.aux, jnp.asarray(-1, jnp.int32), jnp.asarray(False), blank.value)
    return jax.lax.while_loop(
        lambda carry: (carry[0].iterations < budget.iterations) & ~carry[0].stopped,
        step,
        varying_alike((outcome, blank, start, jnp.asarray(5 * _FIRST_DAMPING, start.dtype)), types),
    )[0]


def _propose(
    point: Vector, local: _Expansion, damping: Array, bounds: tuple[Vector, Vector] | None
) -> tuple[Vector, Array]:
    """The next point to try, and the decrease that the local model promises."""
    diagonal = jnp.abs(jnp.diagonal(local.curvature))
    # A parameter with no effect stays where it is, and so does one that is pressed against its bound.
    free = diagonal > 1e-12 * diagonal.max()
    if bounds is not None:
        free &= ~(((point <= bounds[0]) & (local.gradient > 0)) | ((point >= bounds[1]) & (local.gradient < 0)))
    scale = jnp.where(free, jax.lax.rsqrt(jnp.where(free, diagonal, 1)), 0)
    system = local.curvature * scale[:, None] * scale[None] + jnp.diag(jnp.where(free, damping, 1))
    change = -scale * jnp.linalg.solve(system, scale * local.gradient)
    trial = point + change if bounds is None else jnp.clip(point + change, *bounds)
    return trial, jnp.abs((local.gradient * change).sum()) / 2
