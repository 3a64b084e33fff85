import numpy as np
import pytest

import motusjax as mj
from tests.truth import dense_sum, relative_error


def test_the_gaussians_closed_form_is_the_sum_over_their_picture():
    phantom, k = mj.phantoms.gaussians((32, 32, 32), symmetric=False), mj.trajectories.spiral(78, 30)
    assert relative_error(phantom.kspace(k).samples[0, 0], dense_sum(phantom.image(0), phantom.grid.points, k)) < 0.02


@pytest.mark.parametrize("shape", [(24, 28), (12, 10, 14)])
def test_the_torsos_motion_and_its_inverse_agree(shape):
    phantom = mj.phantoms.torso(shape, excursions=[[40, 10], [-10, -5]])
    points = phantom.grid.points.reshape(-1, len(shape))
    for frame, moved in enumerate(phantom.transform(points)):
        assert np.allclose(phantom._backward(frame, moved), points, atol=1e-6)
    assert (phantom.transform(points)[0] - points)[:, -1].min() < -35


def test_kspace_is_the_transform_of_each_frames_image_plus_the_stated_noise():
    phantom = mj.phantoms.torso((24, 28), excursions=[12], phase=True)
    k = mj.trajectories.cartesian(phantom.grid)
    clean = phantom.kspace(k).samples[0, 0]
    assert relative_error(clean, dense_sum(phantom.image(0), phantom.grid.points, k)) < 1e-4
    noise = np.fft.ifft(phantom.kspace(k, noise=0.1).samples[0, 0] - clean)
    assert noise.std() == pytest.approx(0.1 * np.abs(phantom.reference.array).max(), rel=0.1)


def test_a_longer_breathing_series_continues_a_shorter_one():
    assert np.array_equal(mj.phantoms.breathing(400)[:100], mj.phantoms.breathing(100))
