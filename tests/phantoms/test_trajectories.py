import numpy as np
import pytest

import motusjax as mj


@pytest.mark.parametrize("undersampling", [1, 2, 8, 64])
def test_the_cartesian_block_has_the_asked_share_even_of_a_thin_slab(undersampling):
    grid = mj.Image(np.ones((120, 140, 12)), (1.5, 1.5, 8)).grid
    k = mj.trajectories.cartesian(grid, undersampling)
    assert grid.size / len(k) == pytest.approx(undersampling, rel=0.1)
    assert np.allclose(k * grid.fov, np.round(k * grid.fov))
    assert (np.abs(k) <= 0.5 / np.array(grid.spacing) + 1e-12).all()


def test_golden_angle_spokes():
    ends = mj.trajectories.golden_angle(3, 8, 2.0).reshape(3, 8, 2)[:, 0]
    assert np.allclose(np.linalg.norm(ends, axis=1), 0.25)
    assert np.degrees(np.arccos(ends[0] @ ends[1] / 0.25**2)) == pytest.approx(111.246, abs=1e-3)


def test_any_run_of_golden_means_spokes_is_isotropic():
    ends = -2 * mj.trajectories.golden_means(200, 2, 1.0)[::2]
    assert ends[1, 2] == pytest.approx(0.4656, abs=1e-4)
    for first in (0, 77, 160):
        run = ends[first : first + 40]
        assert np.allclose(run.T @ run / 40, np.eye(3) / 3, atol=0.05)


def test_stack_of_stars_and_spiral():
    stack = mj.trajectories.stack_of_stars(3, 8, 2.0, partitions=4, thickness=50).reshape(3, 4, 8, 3)
    assert np.allclose(stack[1, :, 0, 2], [-0.04, -0.02, 0, 0.02])
    assert np.allclose(stack[:, 2, :, :2].reshape(-1, 2), mj.trajectories.golden_angle(3, 8, 2.0))
    spiral = mj.trajectories.spiral(78, 10)
    assert np.allclose(np.linalg.norm(spiral, axis=1), np.linspace(0, 0.05, 78))
    assert np.linalg.cond(spiral) < 2
