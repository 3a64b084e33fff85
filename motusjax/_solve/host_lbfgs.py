"""L-BFGS in NumPy around a compiled objective: the steps of `quasi_newton.lbfgs`, with no loop to compile.

On a CPU that halves the time of a first call, and leaves the objective free to use threads.
"""

import collections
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
        return Outcome(point, value * np.nan, aux, np.int32(0), np.True_)
    pairs: collections.deque[tuple[Vector, Vector, float]] = collections.deque(maxlen=HISTORY)
    scale, recent, converged, done = FIRST_SCALE, budget.first_decrease(value), False, 0
    while done < budget.iterations and not converged:
        step, done = _direction(gradient, pairs, scale), done + 1
        for _ in range(1 + MOST_RETREATS):
            new = function(point + step)
            if new[0] <= value + 1e-4 * (gradient @ step):
                break
            step = RETREAT * step
        if not (new[0] <= value and np.isfinite(new[1]).all()):
            converged = True
            break
        # Without a curvature condition a pair may bend the wrong way; such a pair is forgotten.
        if (curvature := float(step @ (change := new[1] - gradient))) > 0:
            pairs.append((step, change, 1 / curvature))
            scale = curvature / float(change @ change)
        recent = budget.recent_decrease(recent, value - new[0])
        point, (value, gradient, aux) = point + step, new
        converged = bool(recent <= budget.threshold(value))
    return Outcome(point, value, aux, np.int32(done), np.bool_(converged))


def _direction(gradient: Vector, pairs: collections.deque[tuple[Vector, Vector, float]], scale: float) -> Vector:
    direction, shares = -gradient, []
    for step, change, inverse in reversed(pairs):
        shares.append(inverse * (step @ direction))
        direction -= shares[-1] * change
    direction *= scale
    for (step, change, inverse), share in zip(pairs, reversed(shares), strict=True):
        direction += (share - inverse * (change @ direction)) * step
    return direction
