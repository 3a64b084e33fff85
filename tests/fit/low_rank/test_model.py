import numpy as np
import pytest

import motusjax as mj
from tests.fit.low_rank import scenes

GRID = mj.Image(np.ones((8, 9, 10)), 5.0).grid
COMPONENTS = np.random.default_rng(0).normal(size=(2, 5, 5, 5, 3))


def test_displacement_is_the_weighted_sum_of_splines():
    weights = np.array([[2.0, -1.0], [0.5, 3.0]])
    found = mj.Motion(mj.LowRank(2, count=5, components=COMPONENTS), weights, GRID).displacement()
    each = mj.Motion(mj.BSpline(count=5), COMPONENTS, GRID).displacement()
    np.testing.assert_allclose(found, np.tensordot(weights, each, 1), atol=1e-5)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"rank": 0}, "rank"),
        ({"rank": 1.5}, "rank"),
        ({"smoothness": -1}, "smoothness"),
        ({"smoothness": np.nan}, "smoothness"),
        ({"spacing": 10, "count": 5}, "not both"),
        ({"rank": 3, "components": COMPONENTS}, "first axis"),
    ],
)
def test_bad_arguments(options, cause):
    with pytest.raises(ValueError, match=cause):
        mj.LowRank(**options)


def test_components_must_be_there_and_fit_the_knots():
    with pytest.raises(ValueError, match="these knots"):
        mj.Motion(mj.LowRank(2, count=6, components=COMPONENTS), np.zeros((1, 2)), GRID)
    with pytest.raises(ValueError, match="no components"):
        mj.Motion(mj.LowRank(2), np.zeros((1, 2)), GRID).transform(np.zeros((1, 3)))
    phantom, kspace = scenes.training()
    with pytest.raises(ValueError, match="no components"):
        mj.solve(mj.Problem(phantom.reference, kspace, mj.LowRank(2)))
    with pytest.raises(ValueError, match="by hand"):
        mj.choose_penalties(phantom.reference, kspace, mj.LowRank(2))
