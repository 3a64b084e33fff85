"""L-BFGS in NumPy around a compiled objective: the steps of `quasi_newton.lbfgs`, with no loop to compile.

On a CPU that halves the time of a first call, and leaves the objective free to use threads.

Eq. 22 of the paper (docs/theory.md), with an L-BFGS Hessian.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from .outcome import FIRST_SCALE, HISTORY, MOST_RETREATS, RETREAT, Budget, Outcome

Vector = Float[np.ndarray, " n"]


def host_lbfgs(function: Callable[[Vector], tuple[Any, Vector, Any]], start: Vector, budget: Budget) -> Outcome:
    """Minimise `function`, which returns a value, its gradient and anything else. Its curvature should be about 1."""
    point, (value, gradient, aux) = start, function(start)
    if not (np.isfinite(value) and np.isfinite(gradient).all()):
        return Outcome(point, value * np.nan, aux, np.int32(0), np.True_, value * 0)
    memory, recent, stopped, done = _Memory(start), budget.first_decrease(value), False, 0
    while done < budget.iterations and not stopped:
        step, done = memory.direction(gradient), done + 1
        for _ in range(1 + MOST_RETREATS):
            new = function(point + step)
            if new[0] <= value + 1e-4 * (gradient @ step):
                break
            step = RETREAT * step
        if not (new[0] <= value and np.isfinite(new[1]).all()):
            stopped = True
            break
        memory.add(step, new[1] - gradient)
        recent = budget.recent_decrease(recent, value - new[0])
        point, (value, gradient, aux) = point + step, new
        stopped = bool(recent <= budget.threshold(value)) and not budget.is_steep(value, gradient @ gradient / 4)
    return Outcome(point, value, aux, np.int32(done), np.bool_(stopped), gradient @ gradient / 4)


class _Memory:
    """The latest steps and changes of the gradient, in the compact form of Byrd, Nocedal and Schnabel."""

    def __init__(self, like: Vector) -> None:
        self._steps, self._changes = np.empty((2, HISTORY, len(like)), like.dtype)
        self._products, self._added, self._scale = np.zeros((HISTORY, HISTORY)), 0, FIRST_SCALE

    def add(self, step: Vector, change: Vector) -> None:
        # Without a curvature condition a pair may bend the wrong way; such a pair is forgotten.
        if (curvature := float(step @ change)) > 0:
            row, self._added = self._added % HISTORY, self._added + 1
            self._steps[row], self._changes[row] = step, change
            # Only the products of a step with later changes count.
            self._products[row] = 0
            self._products[: self._added, row] = self._steps[: self._added] @ change
            self._scale = curvature / float(change @ change)

    def direction(self, gradient: Vector) -> Vector:
        count = min(self._added, HISTORY)
        steps, changes, products = self._steps[:count], self._changes[:count], self._products[:count, :count]
        shares = np.linalg.solve(products, steps @ gradient)
        scaled = self._scale * (gradient - shares.astype(gradient.dtype) @ changes)
        return (
            -scaled
            - np.linalg.solve(products.T, products.diagonal() * shares - changes @ scaled).astype(gradient.dtype)
            @ steps
        )
