"""L-BFGS and L-BFGS-B: by jaxopt in one program, or stepped from NumPy.

    x <- x - t H grad f(x)

This is Eq. 22 of the paper (docs/theory.md). `H` is the inverse Hessian that the latest steps and changes of the
gradient imply (Liu and Nocedal, Math. Program. 45, 1989), and `t` is shortened until Armijo's rule holds. With bounds
it is the method of Byrd, Lu, Nocedal and Zhu (SIAM J. Sci. Comput. 16, 1995).
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .devices import varying_alike, varying_axes
from .stopping import Budget, Outcome

# Of L-BFGS: the pairs remembered, the first step's length, and how and how often a step is shortened.
HISTORY, FIRST_SCALE, BACKTRACK, MOST_BACKTRACKS = 50, 0.5, 0.3, 8


# jaxopt's L-BFGS and L-BFGS-B. No other module touches jaxopt, which is no longer maintained.


Vector = Float[Array, " n"]
Function = Callable[[Vector], tuple[Float[Array, ""], Any]]


@functools.cache
def _jaxopt() -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        import jaxopt

    return jaxopt


def lbfgs(function: Function, start: Vector, budget: Budget) -> Outcome:
    """Minimise `function`, which returns a value and anything else, and whose curvature should be about 1."""
    return lbfgs_with_gradient(jax.value_and_grad(function, has_aux=True), start, budget)


def lbfgs_with_gradient(
    function: Callable[[Vector], tuple[tuple[Float[Array, ""], Any], Vector]], start: Vector, budget: Budget
) -> Outcome:
    """As `lbfgs`, for a function that returns what `jax.value_and_grad` does with `has_aux`."""
    value_and_grad = jax.jit(function)
    solver = _jaxopt().LBFGS(
        value_and_grad, value_and_grad=True, has_aux=True, linesearch_init="max", history_size=HISTORY
    )
    # Armijo's rule alone, by a Wolfe search whose curvature condition always holds: jaxopt's own Armijo search
    # compiles and evaluates the function twice.
    solver.run_ls = (
        _jaxopt()
        .BacktrackingLineSearch(
            value_and_grad,
            value_and_grad=True,
            has_aux=True,
            condition="wolfe",
            c2=1e20,
            decrease_factor=BACKTRACK,
            maxiter=MOST_BACKTRACKS,
        )
        .run
    )
    # A blank state makes the first update evaluate the start, so the function is compiled once and not twice.
    types = jax.eval_shape(solver.init_state, start)
    blank = varying_alike(jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), types), types)
    highest = jnp.asarray(jnp.finfo(start.dtype).max / 4, start.dtype)
    state = blank._replace(value=highest, gamma=jnp.asarray(FIRST_SCALE, start.dtype))

    def update(point: Vector, state: Any) -> tuple[Vector, Any]:
        point, new = solver.update(point, state)
        # Without a curvature condition a pair may bend the wrong way; such a pair is forgotten.
        return point, new._replace(
            rho_history=jnp.where(jnp.isfinite(new.rho_history), jnp.maximum(new.rho_history, 0), 0),
            gamma=jnp.where((new.gamma > 0) & (state.iter_num > 0), new.gamma, state.gamma),
        )

    return _iterate(update, start, state, budget, first=-1)


def lbfgsb(function: Function, start: Vector, bounds: tuple[Vector, Vector], budget: Budget) -> Outcome:
    """As `lbfgs`, within a box."""
    value_and_grad = jax.jit(jax.value_and_grad(function, has_aux=True))
    solver = _jaxopt().LBFGSB(value_and_grad, value_and_grad=True, has_aux=True, linesearch_init="max", maxls=15)
    # jaxopt gives NaN for a start on a bound when a parameter has no effect.
    margin = 1e-5 * (bounds[1] - bounds[0])
    start = jnp.clip(start, bounds[0] + margin, bounds[1] - margin)
    # jaxopt leaves its products at the default precision, which is bfloat16 on a TPU and TensorFloat-32 on some GPUs.
    with jax.default_matmul_precision("highest"):
        state = solver.init_state(start, bounds)
        if varying_axes(state):
            raise ValueError(
                "jaxopt's L-BFGS-B, which fits a model with bounds, cannot run in a jax.shard_map that tracks which "
                "values vary: give shard_map check_vma=False, or use optimiser='levenberg-marquardt'."
            )
        return _iterate(lambda point, state: solver.update(point, state, bounds), start, state, budget)


def _iterate(update: Callable, start: Vector, state: Any, budget: Budget, first: int = 0) -> Outcome:
    """Update until the objective stops falling, keeping the best point. Iterations are counted from `first`."""

    def step(carry: tuple[Outcome, Any, Array]) -> tuple[Outcome, Any, Array]:
        best, state, recent = carry
        point, new = update(best.point, state)
        new = jax.tree.map(lambda x, like: jnp.asarray(x, like.dtype), new, state)
        better = (new.value <= best.value) & jnp.isfinite(new.grad).all()
        threshold = budget.threshold(new.value)
        decrease = best.value - new.value
        recent = jnp.where(
            best.iterations < 0, budget.first_decrease(new.value), budget.recent_decrease(recent, decrease)
        )
        kept = jax.tree.map(lambda a, b: jnp.where(better, a, b), (point, new.value, new.aux), best[:3])
        # A start that cannot be evaluated is reported through its value.
        value = jnp.where(better | (best.iterations >= 0), kept[1], jnp.nan)
        # jaxopt's error is the norm of the gradient, less what presses on a bound.
        promised = jnp.where(better, new.error**2 / 4, best.promised).astype(value.dtype)
        stopped = ~better | ((recent <= threshold) & ~budget.is_steep(value, promised))
        return Outcome(kept[0], value, kept[2], best.iterations + 1, stopped, promised), new, recent

    state = jax.tree.map(lambda x: jnp.asarray(x, jnp.asarray(x).dtype), state)
    promised = ((state.grad**2).sum() / 4).astype(state.value.dtype)
    outcome = Outcome(start, state.value, state.aux, jnp.asarray(first, jnp.int32), jnp.asarray(False), promised)
    return jax.lax.while_loop(
        lambda carry: (carry[0].iterations < budget.iterations) & ~carry[0].stopped,
        lambda carry: varying_alike(step(carry)),
        varying_alike((outcome, state, budget.first_decrease(state.value))),
    )[0]


# L-BFGS in NumPy around a compiled objective: the steps of `lbfgs`, with no loop to compile.
# On a CPU that halves the time of a first call, and leaves the objective free to use threads.


HostVector = Float[np.ndarray, " n"]


def host_lbfgs(
    function: Callable[[HostVector], tuple[Any, HostVector, Any]], start: HostVector, budget: Budget
) -> Outcome:
    """Minimise `function`, which returns a value, its gradient and anything else. Its curvature should be about 1."""
    point, (value, gradient, aux) = start, function(start)
    if not (np.isfinite(value) and np.isfinite(gradient).all()):
        return Outcome(point, value * np.nan, aux, np.int32(0), np.True_, value * 0)
    inverse_hessian, recent, stopped, done = _InverseHessian(start), budget.first_decrease(value), False, 0
    while done < budget.iterations and not stopped:
        step, done = inverse_hessian.direction(gradient), done + 1
        for _ in range(1 + MOST_BACKTRACKS):
            new = function(point + step)
            if new[0] <= value + 1e-4 * (gradient @ step):
                break
            step = BACKTRACK * step
        if not (new[0] <= value and np.isfinite(new[1]).all()):
            stopped = True
            break
        inverse_hessian.add(step, new[1] - gradient)
        recent = budget.recent_decrease(recent, value - new[0])
        point, (value, gradient, aux) = point + step, new
        stopped = bool(recent <= budget.threshold(value)) and not budget.is_steep(value, gradient @ gradient / 4)
    return Outcome(point, value, aux, np.int32(done), np.bool_(stopped), gradient @ gradient / 4)


class _InverseHessian:
    """The latest steps and changes of the gradient, in compact form.

        H = (I - S R^-T Y^T) gamma (I - Y R^-1 S^T) + S R^-T D R^-1 S^T

    `R` is the upper triangle of `S^T Y` and `D` its diagonal (Byrd, Nocedal and Schnabel, Math. Program. 63, 1994).
    """

    def __init__(self, like: HostVector) -> None:
        self._steps, self._changes = np.empty((2, HISTORY, len(like)), like.dtype)
        self._products, self._added, self._scale = np.zeros((HISTORY, HISTORY)), 0, FIRST_SCALE

    def add(self, step: HostVector, change: HostVector) -> None:
        # Without a curvature condition a pair may bend the wrong way; such a pair is forgotten.
        if (curvature := float(step @ change)) > 0:
            row, self._added = self._added % HISTORY, self._added + 1
            self._steps[row], self._changes[row] = step, change
            # Only the products of a step with later changes count.
            self._products[row] = 0
            self._products[: self._added, row] = self._steps[: self._added] @ change
            self._scale = curvature / float(change @ change)

    def direction(self, gradient: HostVector) -> HostVector:
        count = min(self._added, HISTORY)
        steps, changes, products = self._steps[:count], self._changes[:count], self._products[:count, :count]
        shares = np.linalg.solve(products, steps @ gradient)
        scaled = self._scale * (gradient - shares.astype(gradient.dtype) @ changes)
        return (
            -scaled
            - np.linalg.solve(products.T, products.diagonal() * shares - changes @ scaled).astype(gradient.dtype)
            @ steps
        )
