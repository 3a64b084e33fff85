"""The one operator behind every fit, against `signal` and against the sum written out."""

import jax
import numpy as np
import pytest

import motusjax as mj
from motusjax._fit.problem import prepare
from tests.truth import dense_sum, relative_error


def scene(ndim, lattice):
    grid = mj.Image(np.ones((22, 24, 20)[:ndim]), 10.0).grid
    spots = [np.exp(-(((grid.points - at[:ndim]) / 24) ** 2).sum(-1)) for at in ([-25, 10, 20], [30, -20, -15])]
    k = (
        mj.trajectories.cartesian(grid, 3**ndim)
        if lattice
        else np.random.default_rng(0).uniform(-0.02, 0.02, (90, ndim))
    )
    return mj.Image(spots[0] + (0.7 if lattice else 0.7j) * spots[1], 10.0), k


def maps(points):
    return np.stack(
        [np.exp(1j * points[..., 0] / 70) / (1 + ((points - side) ** 2).sum(-1) / 150**2) for side in (-130, 130)]
    )


def predicted(problem, parameters):
    prepared = prepare(problem)
    operator, k = prepared.operators[-1], problem.kspace.trajectory.astype(np.float32)
    return jax.jit(lambda p: operator.at(k)(problem.model, p)[0])(parameters.astype(np.float32)) * prepared.scale


def posed(model, grid):
    sizes = np.r_[[0.1] * (2 * grid.ndim - 3), [8] * grid.ndim] if isinstance(model, mj.Rigid) else 4
    return mj.Motion(model, sizes * np.random.default_rng(1).normal(size=(1, *model.initial(grid).shape)), grid)


@pytest.mark.parametrize(
    ("ndim", "lattice", "backend"),
    [(2, False, "portable"), (2, True, "auto"), (3, False, "auto"), (2, True, "finufft"), (3, False, "finufft")],
)
@pytest.mark.parametrize("model", [mj.Rigid(), mj.BSpline(count=5)], ids=["rigid", "bspline"])
def test_coils_and_a_mask_match_a_dense_sum(ndim, lattice, backend, model):
    (image, k), options = scene(ndim, lattice), {"conserve": "mass", "levels": 1, "accuracy": 1e-4, "backend": backend}
    options["optimiser"] = "lbfgs"  # With "finufft", the maps are taken at the moved points.
    points, motion = image.grid.points.reshape(-1, ndim), posed(model, image.grid)
    mask, moved = 0.5 + 0.4 * np.tanh(points[:, 0] / 80), np.asarray(motion.transform(points))[0]
    parts = [(image.array.ravel() * share * maps(at), at) for share, at in ((mask, moved), (1 - mask, points))]
    expected = sum(np.stack([dense_sum(coil, at, k) for coil in seen]) for seen, at in parts)
    arrays = {"mask": mask.reshape(image.shape), "sensitivities": maps(image.grid.points)}
    problem = mj.Problem(image, mj.KSpace(expected[None], k), model, **arrays, **options)
    assert relative_error(predicted(problem, motion.parameters[0]), expected) < 3e-3


@pytest.mark.parametrize("conserve", ["mass", "brightness"])
def test_one_uniform_coil_is_the_public_signal(conserve):
    image, k = scene(2, False)
    motion = posed(mj.BSpline(count=5), image.grid)
    expected = np.asarray(mj.signal(image, motion.displacement()[0], k, conserve=conserve, backend="finufft"))
    problem = mj.Problem(image, mj.KSpace(expected, k), motion.model, conserve=conserve, levels=1, accuracy=1e-4)
    assert relative_error(predicted(problem, motion.parameters[0])[0], expected) < 3e-3


def test_the_gradient_with_coils_matches_finite_differences():
    (image, k), model = scene(2, False), mj.BSpline(count=5)
    points, start = image.grid.points, posed(model, image.grid).parameters
    kspace = mj.KSpace([[dense_sum(image.array * coil, points, k) for coil in maps(points)]], k)
    problem = mj.Problem(image, kspace, model, sensitivities=maps(points), penalties=(), levels=1, accuracy=1e-5)
    slope, step = jax.grad(lambda p: mj.objective(problem, p)[0])(start), 0.02 * start[:, ::-1]
    change = mj.objective(problem, start + step) - mj.objective(problem, start - step)
    assert float((slope * step).sum()) == pytest.approx(float(change[0]) / 2, rel=0.01)
