import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import motusjax as mj
from motusjax._fit.low_rank.response import Polynomial, needed_degrees
from motusjax._fit.tracker.setup import expansion_of, set_up
from tests.truth import dense_sum, relative_error


@settings(derandomize=True, max_examples=25, deadline=None)
@given(st.lists(st.floats(0.01, 4), min_size=1, max_size=3))
def test_polynomial_follows_a_plane_wave_and_its_slopes(phases):
    phases, rank = np.array(phases), len(phases)
    polynomial = Polynomial(np.full(rank, 1.0), np.full(rank, 5.0), needed_degrees(phases, 1e-4, 2000))
    coefficients = polynomial.from_nodes @ np.exp(1j * polynomial.nodes @ phases / 2)
    weights = np.random.default_rng(0).uniform(1, 5, (20, rank))
    expected = np.exp(1j * weights @ phases / 2)[:, None] * np.r_[1, 0.5j * phases]
    np.testing.assert_allclose(coefficients @ polynomial(weights), expected, atol=0.02)


def test_too_many_terms_are_declined():
    assert needed_degrees(np.full(8, 3.0), 0.03, 400) is None
    assert needed_degrees(np.array([1e4]), 0.03, 400) is None


def test_table_and_exact_model_match_a_dense_sum_in_3d_with_coils_and_a_mask():
    rng, grid = np.random.default_rng(0), mj.Image(np.ones((20, 22, 24)), 10.0).grid
    points = grid.points.reshape(-1, 3)
    spots = [np.exp(-(((points - at) / 24) ** 2).sum(1)) for at in ([-25, 10, 20], [30, -20, -15])]
    image = spots[0] + 1j * spots[1]
    mask = 0.5 + 0.4 * np.tanh(points[:, 0] / 80)

    def maps(at):
        return np.stack([1 + at[:, 0] / 300, 1j + at[:, 2] / 200])

    model = mj.LowRank(2, count=4, components=rng.normal(size=(2, 4, 4, 4, 3)) + 1)
    setup = set_up(
        mj.Image(image.reshape(grid.shape), 10.0),
        mj.Motion(model, [[-2, -1], [4, 1]], grid),
        None,
        25,
        mj.Coils(np.eye(2), maps(points).reshape(2, *grid.shape)),
        {"mask": mask.reshape(grid.shape), "conserve": "mass"},
    )
    k, weights = rng.uniform(-0.016, 0.016, (50, 3)), np.array([3.0, -0.7])

    # The weights, and a shift of the whole body under the maps.
    weights = np.r_[weights, 4.0, -3, 2]

    def signal(values):
        moved, shift = np.asarray(mj.Motion(model, values[None, :2], grid).transform(points))[0], values[2:]
        parts = ((image * mask, moved + shift), (image * (1 - mask), points + shift))
        return sum(np.ravel([dense_sum(part * seen, at, k) for seen in maps(at)]) for part, at in parts)

    expected = [signal(weights), *((signal(weights + e) - signal(weights - e)) / 0.2 for e in 0.1 * np.eye(5))]
    assert setup.fast is not setup.exact
    for response, slack in ((setup.fast, 0.04), (setup.exact, 0.02)):
        found = expansion_of(setup, response, k[None])(weights[None])[0].reshape(6, -1)
        found = found * np.vdot(found[0], expected[0]) / np.vdot(found[0], found[0])
        assert relative_error(found[0], expected[0]) == pytest.approx(0, abs=0.005)
        assert relative_error(found[1:3], np.array(expected[1:3])) < slack
        assert relative_error(found[3:], np.array(expected[3:])) < slack
