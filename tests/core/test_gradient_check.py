"""The gradient check passes right derivatives and catches each kind of wrong one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import motusjax as mj

POINT = np.linspace(0.3, 2.0, 12)


def sine_with_slope(factor):
    @jax.custom_jvp
    def sine(x):
        return jnp.sin(x)

    sine.defjvp(lambda primals, tangents: (sine(*primals), factor * jnp.cos(primals[0]) * tangents[0]))
    return sine


@pytest.mark.parametrize("double", [False, True])
def test_a_right_derivative_passes_with_slope_two(double):
    point = {"a": POINT.astype(np.float32), "b": 1 + 2j, "n": 3}
    with jax.enable_x64(double):
        check = mj.check_gradient(lambda x: jnp.exp(1j * x["a"]) * x["b"] ** 2, point)
    assert check
    assert check.inputs == ("a", "b")
    np.testing.assert_allclose(check.slope, 2, atol=0.1)
    assert check.difference_error.max() < (1e-9 if double else 1e-4)
    assert check.adjoint_error.max() < (1e-14 if double else 1e-5)


@settings(derandomize=True, deadline=None, max_examples=6)
@given(st.floats(-4, 0), st.integers(0, 99))
def test_a_wrong_derivative_is_caught_and_measured(exponent, seed):
    with jax.enable_x64():
        check = mj.check_gradient(sine_with_slope(1 + 10**exponent), POINT, seed=seed)
    assert not check
    assert check.slope[0] == pytest.approx(1, abs=0.1)
    assert check.difference_error[0] == pytest.approx(10**exponent / (1 + 10**exponent), rel=0.15)


def test_two_per_cent_is_caught_in_single_precision():
    assert not mj.check_gradient(lambda x: sine_with_slope(1.02)(x).sum(), POINT)


def test_the_verdict_names_the_input_at_fault_however_small_its_effect():
    with jax.enable_x64():
        check = mj.check_gradient(lambda x: x["a"] ** 2 + 1e-4 * jax.lax.stop_gradient(x["b"]), {"a": POINT, "b": 1.0})
    heading, right, wrong, fault, *_ = str(check).splitlines()
    assert "FAILED" in heading and right.startswith("a:") and wrong.startswith("b:") and "is wrong" in fault


@pytest.mark.parametrize(("factor", "right"), [(1.0, True), (1.1, False)])
def test_a_function_with_reverse_mode_alone(factor, right):
    sine = jax.custom_vjp(lambda x: jnp.sin(x))
    sine.defvjp(lambda x: (jnp.sin(x), x), lambda x, w: (factor * jnp.cos(x) * w,))
    check = mj.check_gradient(sine, POINT)
    assert check.passed == right
    assert np.isnan(check.adjoint_error).all()


def test_a_wrong_transpose_fails_the_adjoint_identity_alone():
    def halved(x):
        return jax.lax.custom_linear_solve(lambda y: 2 * y, x, lambda _, b: b / 2, lambda _, b: b / 3)

    check = mj.check_gradient(halved, POINT)
    assert check.difference_error[0] < check.tolerance < check.adjoint_error[0]
    assert not check and "Forward and reverse mode disagree" in str(check)


@pytest.mark.parametrize(
    ("function", "point"),
    [
        (lambda x: 3 * x + 1, POINT),
        (lambda x: (x**2 + x**3).sum(), np.zeros(4)),
        (jnp.log, np.array([0.01, 1.0])),
        (lambda x: jnp.ones(2), POINT),
        (lambda x: 1e-20 * jnp.sin(x / 1e20), 1e20 * POINT),
    ],
    ids=["linear", "stationary", "near the edge of its domain", "constant", "extreme scales"],
)
def test_awkward_but_right_functions_pass(function, point):
    with jax.enable_x64():
        check = mj.check_gradient(function, point)
    assert check.passed, check


def test_a_gradient_that_is_nan_in_reverse_mode_alone_fails():
    check = mj.check_gradient(lambda x: jnp.where(x > 0, jnp.sqrt(x), 0), np.array([-1.0, 1.0]))
    assert not check and "not finite" in str(check)


class Stretch(mj.Penalty):
    leaky: bool

    def __call__(self, field):
        strain = field.derivative(0)
        return field.length**2 * jnp.mean(strain * (jax.lax.stop_gradient(strain) if self.leaky else strain))


@pytest.mark.parametrize("leaky", [False, True])
def test_a_users_penalty(leaky):
    phantom = mj.phantoms.torso((12, 12), excursions=[5])
    kspace = phantom.kspace(mj.trajectories.cartesian(phantom.grid, 4))
    problem = mj.Problem(phantom.reference, kspace, mj.BSpline(count=5), penalties=Stretch(100.0, leaky))
    parameters = np.random.default_rng(0).normal(0, 3, (1, 5, 5, 2))
    assert mj.check_gradient(lambda x: mj.objective(problem, x), parameters).passed != leaky


def test_the_plot_shows_the_measured_curves(tmp_path):
    check = mj.check_gradient(lambda x: jnp.sin(x["$a_$"]), {"$a_$": POINT})
    figure = check.plot()
    figure.savefig(tmp_path / "check.png")
    np.testing.assert_array_equal(figure.axes[0].lines[0].get_ydata(), check.differences[0])
    np.testing.assert_array_equal(figure.axes[1].lines[0].get_ydata(), check.remainders[0])


@pytest.mark.parametrize(
    ("function", "point", "options", "error", "message"),
    [
        (3.0, POINT, {}, TypeError, "callable"),
        (jnp.sin, np.arange(3), {}, TypeError, "no floating-point"),
        (jnp.sin, {"a": np.array([np.nan])}, {}, ValueError, "a holds 1 NaN"),
        (jnp.argmax, POINT, {}, TypeError, "must return"),
        (jnp.log, -POINT, {}, ValueError, "not finite at this point"),
        (jnp.sin, POINT, {"steps": [0.1]}, ValueError, "steps"),
        (jnp.sin, POINT, {"tolerance": 0}, ValueError, "tolerance"),
        (jnp.sin, POINT, {"directions": 0}, ValueError, "directions"),
    ],
)
def test_bad_input(function, point, options, error, message):
    with pytest.raises(error, match=message):
        mj.check_gradient(function, point, **options)
