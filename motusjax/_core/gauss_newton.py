"""Damped Gauss-Newton steps (Levenberg-Marquardt), for least-squares problems with few unknowns.

About a point `x`, the objective is modelled as `f(x + p) = f + g·p + p·H p / 2`. For `f = |r|²` with Jacobian `J`,
`g = 2 Re(Jᴴ r)` and `H = 2 Re(Jᴴ J)`. Each step solves

    (H + damping diag(H)) p = -g.

The damping falls after a step that lowers the objective. Any other step is taken back, and the damping rises
(Marquardt, SIAM J Appl Math 11:431, 1963).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from .arrays import AnyArray, squared_modulus
from .devices import varying_alike
from .stopping import Budget, Outcome

Vector = Float[Array, " n"]
Points = Float[Any, "*batch n"]
Bounds = tuple[Float[AnyArray, " n"], Float[AnyArray, " n"]]

# Steps start almost undamped, and beyond the greatest damping they are too short to matter.
_FIRST_DAMPING, _MOST_DAMPING = 1e-3, 1e5


class Quadratic(NamedTuple):
    """`f`, `g` and `H` about a point, and any other arrays that the caller wants of it."""

    value: Float[Any, "*batch"]
    gradient: Points
    curvature: Float[Any, "*batch n n"]
    aux: Any


class Iterate(NamedTuple):
    """The best `point` so far, the model about it, and the `trial` that the model proposes next.

    `promised` is the decrease that the model expects of an undamped step. `stopped` is false at the iteration limit.
    """

    point: Points
    local: Quadratic
    trial: Points
    promised: Float[Any, "*batch"]
    damping: Float[Any, "*batch"]
    iterations: Int[Any, ""]
    stopped: Bool[Any, "*batch"]


def gauss_newton(
    expand: Callable[[Points], Quadratic],
    start: Points,
    iterations: Int[AnyArray, ""] | int,
    converged: Callable[[Quadratic, Points, Float[Any, "*batch"]], Bool[Any, "*batch"] | bool],
    *,
    bounds: Bounds | None = None,
    improves: Callable[[Quadratic, Quadratic], Bool[Any, "*batch"] | bool] = lambda new, old: new.value < old.value,
    longest_step: float | None = None,
) -> Iterate:
    """Minimise from `start`. Leading axes hold independent problems, which step together until all have stopped.

    A NumPy `start` compiles nothing. A JAX one runs in `lax.while_loop`, and may be traced.

    Args:
        expand: The model about some points. It is called once for the start and once for each iteration.
        converged: Whether to stop, given the model, the step that it proposes, and the decrease that it promises.
        bounds: The least and greatest value of each unknown.
        improves: Whether to keep a step, given the models after and before it. An objective that is reweighted at
            each point needs its own test.
        longest_step: The most by which any unknown may change in one step.
    """
    xp: Any = np if isinstance(start, np.ndarray) else jnp

    def inside(point: Points) -> Points:
        return point if bounds is None else xp.minimum(xp.maximum(point, bounds[0]), bounds[1])

    def propose(point: Points, local: Quadratic, damping: Any, count: Any) -> Iterate:
        step = _damped_step(xp, point, local, damping, bounds)
        promised = abs((local.gradient * step).sum(-1)) * (1 + damping) / 2
        if longest_step is not None:
            step = step / xp.maximum(abs(step).max(-1, keepdims=True) / longest_step, 1)
        stopped = converged(local, step, promised) | (damping > _MOST_DAMPING) | ~xp.isfinite(local.value)
        return Iterate(point, local, inside(point + step), promised, damping, count, stopped)

    def advance(last: Iterate) -> Iterate:
        point, local = last.trial, expand(last.trial)
        kept = (last.iterations < 0) | (improves(local, last.local) & xp.isfinite(local.curvature).all((-2, -1)))
        damping = xp.maximum(last.damping / 5, 1e-6)
        if xp is jnp or not kept.all():
            point, local, damping = jax.tree.map(
                lambda new, old: xp.where(kept.reshape(kept.shape + (1,) * (new.ndim - kept.ndim)), new, old),
                (point, local, damping),
                (last.point, last.local, xp.maximum(last.damping * 8, 1e-2)),
            )
        return propose(point, local, damping, last.iterations + 1)

    def unfinished(last: Iterate) -> Any:
        return (last.iterations < iterations) & ~last.stopped.all()

    start = inside(start)
    damping = xp.full(start.shape[:-1], _FIRST_DAMPING, start.dtype)
    if xp is np:
        last = propose(start, expand(start), damping, 0)
        while unfinished(last):
            last = advance(last)
        return last
    # The loop's first pass replaces a blank model by that of the start, so that `expand` is compiled once.
    types = jax.eval_shape(expand, start)
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), types)
    first = Iterate(start, blank, start, blank.value, 5 * damping, jnp.asarray(-1, jnp.int32), damping < 0)
    return jax.lax.while_loop(unfinished, advance, varying_alike(first, types))


def _damped_step(xp: Any, point: Points, local: Quadratic, damping: Any, bounds: Bounds | None) -> Points:
    """Solved with the diagonal scaled to 1, as single precision needs of unknowns in different units."""
    diagonal = abs(local.curvature.diagonal(0, -2, -1))
    # An unknown with no effect stays where it is, and so does one that is pressed against its bound.
    free = diagonal > 1e-12 * diagonal.max(-1, keepdims=True)
    if bounds is not None:
        free &= xp.where(local.gradient > 0, point > bounds[0], point < bounds[1])
    scale = (free / xp.sqrt(xp.where(free, diagonal, 1)))[..., None]
    ridge = xp.eye(point.shape[-1], dtype=point.dtype) * damping[..., None, None]
    system = scale * local.curvature * scale.mT + ridge
    return -(scale * xp.linalg.solve(system, scale * local.gradient[..., None]))[..., 0]


def levenberg_marquardt(
    residual: Callable[[Vector], tuple[Complex[Array, " m"], Any]],
    penalty: Callable[[Vector], Float[Array, ""]] | None,
    start: Vector,
    bounds: Bounds | None,
    budget: Budget,
) -> Outcome:
    """`gauss_newton` on `|residual|² + penalty`, differentiated by JAX. `residual` also returns anything else."""

    @jax.jit
    def expand(point: Vector) -> Quadratic:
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
        return Quadratic(value, gradient, curvature, aux)

    def converged(local: Quadratic, _: Vector, promised: Array) -> Array:
        return promised <= budget.threshold(local.value)

    last = gauss_newton(expand, jnp.asarray(start), budget.iterations, converged, bounds=bounds)
    return Outcome(last.point, last.local.value, last.local.aux, last.iterations, last.stopped, last.promised)
