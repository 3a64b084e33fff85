"""The public operator against dense sums, its own adjoint and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import motusjax as mj
from tests.truth import dense_sum, relative_error

GRID = mj.Image(np.zeros((20, 24)), (6.0, 5.0)).grid
POINTS = GRID.points
IMAGE = np.exp(-((POINTS - [8, -10]) ** 2).sum(-1) / 16**2) + 0.5j * np.exp(-((POINTS + 12) ** 2).sum(-1) / 12**2)
SPOKES = mj.trajectories.golden_angle(12, 16, 8.0).reshape(3, -1, 2)
STRETCHES = np.array([[[0.0, 0, 0], [0, 0, 0]], [[0.1, 0.05, 4], [-0.1, 0, -3]], [[-0.1, 0, -5], [0.05, 0.1, 2]]])


def maps(points):
    return np.stack([np.exp(side * (points[..., 0] / 120 + 1j * points[..., 1] / 70)) for side in (-1, 1)])


def stretched(values, **options):
    return mj.Motion(mj.Affine(), values, GRID, **options)


@pytest.mark.parametrize("backend", ["auto", "finufft", "portable"])
@pytest.mark.parametrize("trajectory", [SPOKES, mj.trajectories.cartesian(GRID, 4)], ids=["spokes", "shared lattice"])
def test_it_is_the_dense_sum_and_has_its_adjoint(trajectory, backend):
    shift, mask = np.array([[0.0, 0], [2, 1], [-3, 4]]), POINTS[..., 0] > -10
    encoding = mj.Encoding(GRID, trajectory, maps(POINTS), backend=backend)
    motion, expected = stretched(STRETCHES, shift=shift, mask=mask), []
    for stretch, offset, k in zip(
        STRETCHES, shift, np.broadcast_to(trajectory, (3, *trajectory.shape[-2:])), strict=True
    ):
        moved = POINTS + mask[..., None] * (POINTS @ stretch[:, :2].T + stretch[:, 2]) + offset
        strengths = IMAGE * np.where(mask, np.linalg.det(np.eye(2) + stretch[:, :2]), 1)
        expected.append([dense_sum(strengths * coil, moved, k) for coil in maps(moved)])
    found = encoding(IMAGE, motion)
    assert relative_error(found, np.array(expected)) < 5e-3
    traced = jax.jit(lambda operator: operator(IMAGE, motion))(encoding)
    assert relative_error(traced, np.array(expected)) < 1e-3
    samples = np.random.default_rng(0).normal(size=found.shape) + found / np.abs(found).mean()
    assert np.isclose(np.vdot(samples, found), np.vdot(encoding.adjoint(samples, motion), IMAGE), rtol=1e-3)


def test_at_rest_it_is_the_fourier_transform():
    found = mj.Encoding(GRID, mj.trajectories.cartesian(GRID))(mj.Image(IMAGE, GRID.spacing))
    assert relative_error(found, np.fft.fftshift(np.fft.fftn(np.fft.ifftshift(IMAGE))).reshape(1, 1, -1)) < 1e-3


def test_it_is_the_operator_that_a_fit_runs():
    samples = mj.Encoding(GRID, SPOKES, maps(POINTS))(IMAGE, stretched(STRETCHES))
    reference, kspace = mj.Image(IMAGE, GRID.spacing), mj.KSpace(samples, SPOKES)
    problem = mj.Problem(reference, kspace, mj.Affine(), sensitivities=maps(POINTS), edges="closed")
    assert mj.objective(problem, STRETCHES).max() < 0.05**2 < 1 < mj.objective(problem, 0 * STRETCHES).max()


@pytest.mark.slow
def test_it_is_differentiable_and_batched_in_all_its_inputs():
    def samples(inputs):
        image, stretches, sensitivities, k = inputs
        return mj.Encoding(GRID, k / 100, sensitivities)(image, stretched(stretches / np.array([10, 10, 1])))

    with jax.enable_x64():
        point = (IMAGE, STRETCHES * [10, 10, 1] + 0.1, maps(POINTS), 100 * SPOKES)
        check = mj.check_gradient(jax.jit(samples), point)
        assert check.passed, check
        batch = jax.tree.map(lambda array: jnp.stack([array, 0.9 * array]), point)
        assert relative_error(jax.vmap(samples)(batch)[0], samples(point)) < 1e-8


def test_what_is_out_of_bounds_is_refused_or_not_a_number():
    far = STRETCHES + np.array([0, 0, 60])[:, None, None] * [0, 0, 1]
    with pytest.raises(ValueError, match="raise reach"):
        mj.Encoding(GRID, SPOKES, reach=30)(IMAGE, stretched(far))
    traced = jax.jit(lambda values, k: mj.Encoding(GRID, k)(IMAGE, stretched(values)))
    assert np.isfinite(traced(far, SPOKES)).all((1, 2)).tolist() == [True, True, False]
    assert np.isfinite(traced(STRETCHES, SPOKES * [[[2]], [[1]], [[1]]])).all((1, 2)).tolist() == [False, True, True]


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: mj.Encoding(IMAGE, SPOKES), "image.grid"),
        (lambda: mj.Encoding(GRID, 1000 * SPOKES), "far beyond"),
        (lambda: mj.Encoding(GRID, SPOKES, IMAGE), "coils followed by"),
        (lambda: mj.Encoding(GRID, SPOKES)(IMAGE.T), "must have"),
        (lambda: mj.Encoding(GRID, SPOKES)(IMAGE, stretched(STRETCHES[:2])), "2 frames"),
        (lambda: mj.Encoding(GRID, SPOKES).adjoint(np.ones((3, 2, 64))), r"need \(3, 1, 64\)"),
    ],
)
def test_bad_input_names_its_cause(call, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        call()
