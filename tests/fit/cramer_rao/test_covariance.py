"""Error bars against a dense Fisher matrix and against repeated noise draws."""

import numpy as np
import pytest

import motusjax as mj
from tests.fit.cramer_rao.dense_bound import REFERENCE, bound, samples

POSE, GAIN, NOISE, DRAWS = np.array([0.1, 3.0, -2.0]), 2 - 3j, 1.5, 400
# Off centre, where a shift and the gain's phase are hard to tell apart.
TRAJECTORY = np.random.default_rng(0).uniform(-0.002, 0.012, (40, 2))
CLEAN = samples(POSE, TRAJECTORY, GAIN)
TRUTH = mj.Motion(mj.Rigid(), POSE[None], REFERENCE.grid)


def problem_of(values=CLEAN, weights=None, **options):
    return mj.Problem(REFERENCE, mj.KSpace(values, TRAJECTORY, weights=weights), mj.Rigid(), levels=1, **options)


def assert_close(found, expected, tolerance):
    bars = np.sqrt(np.diag(expected))
    np.testing.assert_allclose(found / np.outer(bars, bars), expected / np.outer(bars, bars), atol=tolerance)


@pytest.mark.parametrize("backend", ["auto", "dense"])
def test_it_inverts_the_fisher_matrix_of_motion_and_gain(backend):
    found = mj.cramer_rao(problem_of(backend=backend), TRUTH, noise=NOISE)
    assert_close(found[0], bound(POSE, TRAJECTORY, NOISE, GAIN), 0.02)


def test_samples_without_weight_are_left_out():
    kept = np.arange(len(CLEAN)) % 4 > 0
    found = mj.cramer_rao(problem_of(np.where(kept, CLEAN, 99), kept * 1.0), TRUTH, noise=NOISE)
    assert_close(found[0], bound(POSE, TRAJECTORY[kept], NOISE, GAIN), 0.01)


@pytest.mark.slow
def test_weighted_error_bars_with_estimated_noise_match_the_scatter_of_fits():
    draws = np.random.default_rng(1).normal(0, NOISE / np.sqrt(2), (2, DRAWS, len(CLEAN)))
    problem = problem_of(CLEAN + draws[0] + 1j * draws[1], np.logspace(-4, 0, len(CLEAN)))
    motion = mj.solve(problem).motion
    predicted = np.mean(mj.cramer_rao(problem, motion, weighted=True), 0)
    assert_close(np.cov(motion.parameters.T), predicted, 0.2)
    assert (np.diag(predicted) > 1.5 * np.diag(bound(POSE, TRAJECTORY, NOISE, GAIN))).all()


def test_a_direction_that_the_samples_cannot_see_has_an_enormous_bar():
    line = TRAJECTORY * [1, 0]
    with pytest.warns(UserWarning, match="one plane or line"):
        problem = mj.Problem(REFERENCE, mj.KSpace(samples(POSE, line), line), mj.Rigid())
    bars = np.sqrt(np.diag(mj.cramer_rao(problem, TRUTH, noise=0.1)[0]))
    assert bars[2] > 1e4 and bars[1] < 10


def test_bad_input():
    problem, grid = problem_of(), REFERENCE.grid
    with pytest.raises(TypeError, match="Problem"):
        mj.cramer_rao(REFERENCE, TRUTH)
    with pytest.raises(TypeError, match="Motion"):
        mj.cramer_rao(problem, POSE)
    for motion, message in [
        (mj.Motion(mj.Affine(), np.zeros((1, 2, 3)), grid), "another model"),
        (mj.Motion(mj.BSpline(count=8), np.zeros((1, 8, 8, 2)), grid), "at most 64"),
        (TRUTH[[0, 0]], "2 frames"),
    ]:
        with pytest.raises(ValueError, match=message):
            mj.cramer_rao(problem, motion)
    for noise in (0, -1, [1, 2], np.nan):
        with pytest.raises(ValueError, match="noise"):
            mj.cramer_rao(problem, TRUTH, noise=noise)
