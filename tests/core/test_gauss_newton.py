import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import least_squares

from motusjax._core.gauss_newton import Quadratic, gauss_newton

# Rosenbrock's valley, whose minimum is at (a, a²), for three values of a.
FLOORS, STARTS = np.array([1.0, -0.5, 2.0]), np.array([[-1.2, 1.0], [0.0, 0.0], [3.0, -1.0]])


def residual(point, floor, xp=np):
    return xp.stack([10 * (point[..., 1] - point[..., 0] ** 2), floor - point[..., 0]], -1)


def minimise(start, floor, iterations=100, **options):
    xp = start.__array_namespace__()

    def expand(point):
        values = residual(point, floor, xp)
        jacobian = xp.asarray([[0.0, 10], [-1, 0]]) + point[..., :1, None] * xp.asarray([[-20.0, 0], [0, 0]])
        gradient = 2 * (values[..., None] * jacobian).sum(-2)
        return Quadratic((values**2).sum(-1), gradient, 2 * jacobian.mT @ jacobian, values)

    return gauss_newton(expand, start, iterations, lambda local, step, promised: promised < 1e-10, **options)


@pytest.mark.parametrize("bounds", [None, (np.array([-2.0, -2.0]), np.array([0.5, 5.0]))])
def test_numpy_batches_and_traced_problems_find_what_scipy_does(bounds):
    limits = bounds or (-np.inf, np.inf)
    expected = [
        least_squares(residual, np.clip(start, *limits), bounds=limits, args=(floor,), gtol=1e-14).x
        for start, floor in zip(STARTS, FLOORS, strict=True)
    ]
    traced = jax.jit(jax.vmap(lambda start, floor: minimise(start, floor, bounds=bounds)))
    for found in (minimise(STARTS, FLOORS, bounds=bounds), traced(jnp.asarray(STARTS), jnp.asarray(FLOORS))):
        assert found.stopped.all()
        np.testing.assert_allclose(found.point, expected, atol=2e-3)
        np.testing.assert_allclose(found.local.aux, residual(np.asarray(found.point), FLOORS), atol=1e-4)


def test_no_problem_of_a_batch_ever_gets_worse():
    values = [minimise(STARTS, FLOORS, count).local.value for count in range(12)]
    assert (np.diff(values, axis=0) <= 0).all() and (np.diff(values, axis=0)[:, 0] == 0).any()


def test_steps_are_cut_to_the_longest():
    found = minimise(STARTS[2], FLOORS[2], 3, improves=lambda *_: True, longest_step=0.1)
    assert found.point[1] == pytest.approx(STARTS[2, 1] + 0.3) and not found.stopped
