import numpy as np
import pytest

import motusjax as mj
from motusjax._core.pooling import bin_frames, held_out, mirrored_cells


@pytest.mark.parametrize("period", [1, 2, 3, 8, 10, 16, 25])
def test_every_phase_of_a_breath_has_its_share_held_out(period):
    np.testing.assert_allclose(held_out(np.arange(200 * period)).reshape(200, period).mean(0), 0.1, atol=0.02)


@pytest.mark.parametrize("shape", [(32, 32), (12, 12, 12)])
def test_cells_are_held_out_with_their_mirror_images_and_the_centre_is_kept(shape):
    grid = mj.Image(np.ones(shape), [2.0] * len(shape)).grid
    k = np.asarray(mj.trajectories.cartesian(grid))
    held = held_out(mirrored_cells(k, grid))
    assert held.mean() == pytest.approx(0.1, abs=0.02) and not held[~k.any(1)].any()
    np.testing.assert_array_equal(held, held_out(mirrored_cells(-k, grid)))
    first, second = (held_out(mirrored_cells(k, grid), 0.15, seed) for seed in (0, 1))
    assert first.mean() == pytest.approx(0.15, abs=0.02) and (first != second).any()


def test_bins_find_clusters_and_stop_at_the_spread_asked_for():
    rng = np.random.default_rng(0)
    cluster = np.arange(60) % 4
    states = np.array([[-9, 1], [-9, -1], [9, 2], [9, -2]])[cluster] + 0.01 * rng.normal(size=(60, 2))
    for labels in (bin_frames(states, 4, np.ones(60)), bin_frames(states, 20, np.ones(60), spread=0.1)):
        np.testing.assert_array_equal(labels[:, None] == labels, cluster[:, None] == cluster)


def test_frames_of_no_weight_get_no_bin_of_their_own():
    states, weights = np.array([[0.0], [0], [1], [1], [100]]), np.array([1.0, 1, 1, 1, 0])
    labels = bin_frames(states, 3, weights)
    assert labels[0] == labels[1] != labels[2] == labels[3] == labels[4]
    assert not bin_frames(states, 3, 0 * weights).any()
