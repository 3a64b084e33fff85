import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import motusjax as mj


@settings(derandomize=True, max_examples=30, deadline=None)
@given(st.lists(st.integers(3, 40), min_size=1, max_size=8), st.integers(2, 3), st.integers(0, 99))
def test_straight_readouts_of_any_length_are_found(lengths, ndim, seed):
    rng = np.random.default_rng(seed)
    k = np.concatenate([rng.normal(size=ndim) + np.outer(np.arange(n), rng.normal(0, 0.01, ndim)) for n in lengths])
    assert mj.KSpace(np.ones(len(k)), k).readouts[0].tolist() == np.repeat(np.arange(len(lengths)), lengths).tolist()


def test_readouts_and_times_follow_the_frames_and_the_coils():
    kspace = mj.KSpace(
        np.ones((3, 4)), np.ones((4, 2)), readouts=[[7, 7, 2, 2], [1, 1, 1, 0], [5] * 4], times=[0, 0.2, 0.5]
    )
    part = mj.Coils(np.eye(1)).mix(kspace[[1, 0]])
    assert part.readouts.tolist() == [[0, 0, 0, 1], [0, 0, 1, 1]] and part.times.tolist() == [0.2, 0]
    assert mj.KSpace(np.ones((2, 4)), np.ones((4, 2)), readouts=2).readouts.tolist() == [[0, 0, 1, 1]] * 2
    assert jax.grad(lambda whole: whole.samples.sum())(kspace).samples.sum() == 12


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"readouts": 3}, "not a whole number of such readouts"),
        ({"readouts": 0}, "not a whole number of such readouts"),
        ({"readouts": [0, 0, 1]}, "readouts has shape"),
        ({"readouts": 1.5}, "whole numbers"),
        ({"times": [0.0]}, "each of the 2 frames"),
        ({"times": [0, np.nan]}, "NaN"),
    ],
)
def test_bad_readouts_and_times(options, message):
    with pytest.raises(ValueError, match=message):
        mj.KSpace(np.ones((2, 4)), np.ones((4, 2)), **options)
