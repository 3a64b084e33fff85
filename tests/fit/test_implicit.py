"""Derivatives through the solve and the inversion, against closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import motusjax as mj
from motusjax._core.implicit import attach_derivative


@pytest.fixture(autouse=True)
def double_precision_and_quick_compilation():
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    with jax.enable_x64():
        yield
    jax.config.update("jax_disable_most_optimizations", before)


def test_a_quadratic_has_its_closed_form_and_bound_entries_stay():
    rng = np.random.default_rng(0)
    root, right = rng.normal(size=(5, 5)), rng.normal(size=5)
    hessian, free = root @ root.T + np.eye(5), np.array([True, False, True, True, True])

    def minimiser(b):
        return attach_derivative(lambda x: x @ hessian @ x / 2 - b @ x, jnp.zeros(5), jnp.asarray(free))

    expected = np.zeros((5, 5))
    expected[np.ix_(free, free)] = np.linalg.inv(hessian[np.ix_(free, free)])
    for jacobian in (jax.jacfwd, jax.jacrev):
        np.testing.assert_allclose(jax.jit(jacobian(minimiser))(right), expected, atol=1e-9)


def test_second_derivatives_hold():
    def logarithm(a):
        found = jax.lax.stop_gradient(jnp.log(a))[None]
        return attach_derivative(lambda x: (jnp.exp(x) - a * x).sum(), found, jnp.ones(1, bool))[0]

    assert jax.jit(jax.grad(jax.grad(logarithm)))(2.0) == pytest.approx(-0.25)


def test_a_singular_hessian_gives_nan_and_not_a_wrong_number():
    def minimiser(b):
        return attach_derivative(lambda x: x[0] ** 2 - b @ x, jnp.zeros(2), jnp.ones(2, bool)).sum()

    assert np.isnan(jax.jit(jax.grad(minimiser))(jnp.zeros(2))).all()


@pytest.fixture(scope="module")
def scene():
    phantom = mj.phantoms.torso((16, 16), excursions=[8, 12])
    return phantom, phantom.kspace(mj.trajectories.golden_angle(6, 8, 45.0), noise=0.01)


TIGHT = {"levels": 1, "tolerance": 1e-15, "iterations": 2000, "backend": "dense", "edges": "closed"}


@pytest.mark.slow
def test_a_spline_fit_of_several_frames_matches_finite_differences(scene):
    phantom, kspace = scene
    problem = mj.Problem(phantom.reference, kspace, mj.BSpline(count=4), penalties=mj.Bending(1.0), **TIGHT)

    def fitted(x):
        changed = problem.replace(kspace=mj.KSpace(x["samples"], x["trajectory"]), penalties=mj.Bending(x["weight"]))
        return mj.solve(changed).motion.transform(phantom.grid.points[phantom.region])

    point = {"samples": kspace.samples, "trajectory": kspace.trajectory, "weight": 1.0}
    check = mj.check_gradient(fitted, point, tolerance=1e-3, steps=np.logspace(-1.5, -4, 6), directions=1)
    assert check.passed, check
    assert (check.size > 0).all()


def test_a_rigid_fit_follows_a_shift_of_the_data_and_its_gain_is_constant(scene):
    phantom, kspace = scene
    problem = mj.Problem(phantom.reference, kspace[0], mj.Rigid(), **TIGHT)

    def fitted(change):
        samples = kspace.samples[:1] * (1 + change[2]) * jnp.exp(-2j * jnp.pi * kspace.trajectory @ change[:2])
        result = mj.solve(problem.replace(kspace=mj.KSpace(samples, kspace.trajectory)))
        return jnp.append(result.motion.parameters[0], jnp.abs(result.gain))

    expected = [[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 0]]
    np.testing.assert_allclose(jax.jit(jax.jacfwd(fitted))(jnp.zeros(3)), expected, atol=1e-7)


def test_the_inversion_matches_finite_differences(scene):
    rng, grid = np.random.default_rng(0), scene[0].grid
    point = {"parameters": rng.normal(0, 10, (2, 5, 5, 2)), "points": rng.uniform(-80, 80, (4, 2))}
    check = mj.check_gradient(
        lambda x: mj.Motion(mj.BSpline(count=5), x["parameters"], grid).inverse_transform(x["points"]), point
    )
    assert check.passed, check
    assert (check.size > 0).all()
