"""Conjugate gradients for a few costly applications of a Hermitian operator."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Complex

Vector = Complex[np.ndarray, "*shape"]


def conjugate_gradients(
    normal: Callable[[Vector], Vector],
    residual: Vector,
    iterations: int,
    *,
    scale: np.ndarray | float = 1.0,
    enough: float = 0.0,
) -> Vector:
    """The `x` with `normal(x) = residual`.

    Args:
        normal: A Hermitian operator with no negative eigenvalue.
        residual: The right-hand side.
        iterations: The most applications of `normal`.
        scale: A diagonal preconditioner.
        enough: Stop once the scaled residual has this norm.
    """
    solution, direction, previous = np.zeros_like(residual), np.zeros_like(residual), 1.0
    for _ in range(iterations):
        scaled = scale * residual
        if np.linalg.norm(scaled) <= enough:
            break
        current = float(np.vdot(residual, scaled).real)
        direction = scaled + current / previous * direction
        response = normal(direction)
        curvature = float(np.vdot(direction, response).real)
        if not curvature > 0:
            break
        solution = solution + current / curvature * direction
        residual, previous = residual - current / curvature * response, current
    return solution
