"""A designed trajectory keeps its limits and lowers an independently computed error."""

import numpy as np
import pytest

import motusjax as mj
from tests.fit.cramer_rao.dense_bound import REFERENCE, bound, moved, slopes

_TIME = np.linspace(0, 1, 20)[:, None]
START = 0.004 * _TIME * np.hstack([np.cos(9 * _TIME), np.sin(9 * _TIME)])
POSES = mj.Motion(mj.Rigid(), [[0.1, 2, 0], [-0.1, 0, 3]], REFERENCE.grid)
LIMITS = {"max_step": 0.002, "resolution": 60.0}


def expected_error(trajectory):
    pose = np.array([0.04, -3.0, 1.0])
    moves = slopes(moved, pose)
    squares = np.einsum("pdi,ij,pdj->p", moves, bound(pose, trajectory, 1.0), moves)
    return np.sqrt(np.average(squares, weights=REFERENCE.array.ravel()))


def test_it_keeps_the_limits_and_lowers_the_error_at_another_pose():
    found = mj.design_trajectory(REFERENCE, START, POSES, fixed=3, iterations=100, **LIMITS)
    np.testing.assert_allclose(found[:3], START[:3], rtol=1e-6)
    assert np.linalg.norm(np.diff(found, axis=0), axis=1).max() <= 0.002 * (1 + 1e-5)
    assert np.linalg.norm(found, axis=1).max() <= 0.5 / 60 * (1 + 1e-5)
    assert expected_error(found) < 0.5 * expected_error(START)


@pytest.mark.parametrize(
    ("start", "changes", "message"),
    [
        (START, {"max_step": 0.001}, "takes a step"),
        (START, {"resolution": 200.0}, "start reaches"),
        (START, {"resolution": 5.0}, "voxel size"),
        (START, {"fixed": 20}, "free to move"),
        (START, {"fixed": 0}, "fixed"),
        (START[:2], {}, "cannot fix"),
        (START[None], {}, "shape"),
        (np.zeros((20, 3)), {}, "components"),
        (np.zeros((20, 2)), {}, "no information"),
    ],
)
def test_bad_input(start, changes, message):
    with pytest.raises(ValueError, match=message):
        mj.design_trajectory(REFERENCE, start, POSES, **{**LIMITS, "fixed": 3, "iterations": 100, **changes})
