import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from motusjax._operator.fourier import gridding
from tests.truth import dense_sum, relative_error


def modes(shape):
    return np.indices(shape).reshape(len(shape), -1).T - np.array(shape) // 2


@settings(derandomize=True, max_examples=8, deadline=None)
@given(st.lists(st.integers(2, 11), min_size=2, max_size=3), st.sampled_from([1e-2, 1e-3]), st.sampled_from([0, 1j]))
def test_matches_a_dense_sum_for_points_beyond_one_period(shape, accuracy, imaginary):
    rng = np.random.default_rng(0)
    cycles, strengths = rng.uniform(-1.3, 1.3, (len(shape), 300)), rng.normal(size=(300, 2)) @ [1, imaginary]
    found = jax.jit(gridding.type1, static_argnums=(2, 3))(strengths, cycles, tuple(shape), accuracy)
    assert relative_error(found.ravel(), dense_sum(strengths, cycles.T, modes(shape))) < 1.5 * accuracy


def test_the_gradient_matches_the_closed_form_also_under_vmap():
    rng, shape = np.random.default_rng(1), (6, 7, 5)
    cycles, strengths, probe = rng.uniform(-0.5, 0.5, (2, 3, 50)), rng.normal(size=50), rng.normal(size=shape)
    slopes = jax.grad(lambda c, x: (gridding.type1(c, x, shape, 1e-3).real * probe).sum(), (0, 1))
    by_strength, by_point = jax.jit(jax.vmap(slopes, (None, 0)))(strengths, cycles)
    waves = probe.reshape(-1, 1) * np.exp(-2j * np.pi * modes(shape) @ cycles[1])
    assert relative_error(by_strength[1], waves.real.sum(0)) < 2e-3
    assert relative_error(by_point[1], strengths * (-2j * np.pi * modes(shape).T @ waves).real) < 1e-2


def test_the_form_for_accelerators_adds_up_the_same():
    rng = np.random.default_rng(2)
    taps, corners = (
        list(jax.numpy.asarray(rng.normal(size=(3, 4, 40)))),
        list(jax.numpy.asarray(rng.integers(6, size=(3, 40)))),
    )
    at_once, in_turn = (add((6, 6, 6), taps, corners) for add in (gridding._added_at_once, gridding._added_in_turn))
    assert relative_error(at_once, in_turn) == pytest.approx(0, abs=1e-6)
