import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import motusjax as mj
from motusjax._core.pooling import density_weights
from tests.calibration.scenes import ARRAY, BLANK, COILS, GRID, MAPS, misfit, spokes
from tests.truth import BLOB_GRID, blobs, dense_sum, relative_error

KNOWN = mj.Coils(np.eye(COILS), MAPS)


def test_full_cartesian_data_give_the_inverse_transform_in_the_datas_units():
    rng = np.random.default_rng(0)
    place = mj.Geometry((1, 2, 3), np.eye(3))
    image = mj.Image(1e-12 * (rng.normal(size=(9, 12, 7)) + 1j * rng.normal(size=(9, 12, 7))), (4, 5, 9), place)
    samples = np.fft.fftshift(np.fft.fftn(np.fft.ifftshift(image.array))).ravel()
    found = mj.reconstruct_image(image, mj.KSpace(samples, mj.trajectories.cartesian(image.grid)), smoothness=0)
    assert relative_error(found.array, image.array) < 5e-3 and found.geometry == place


def test_radial_density_grows_with_the_radius():
    cycles = mj.trajectories.golden_angle(200, 96, 1 / 48)
    radius, found = np.linalg.norm(cycles, axis=1), density_weights(cycles, np.ones(len(cycles)))
    inner = (radius > 3) & (radius < 20)
    assert relative_error(found[inner], 0.5 * np.pi * radius[inner] / 200) < 0.15


@settings(derandomize=True, max_examples=10, deadline=None)
@given(repeats=st.lists(st.integers(1, 9), min_size=16, max_size=16))
def test_repeats_of_a_cartesian_sample_share_its_weight(repeats):
    cycles = np.repeat(np.indices((4, 4)).reshape(2, -1).T - 2.0, repeats, 0)
    np.testing.assert_allclose(density_weights(cycles, np.ones(len(cycles))), 1 / np.repeat(repeats, repeats), 1e-4)


def test_coils_fill_in_missing_spokes_and_smoothness_removes_noise():
    phantom = mj.phantoms.torso(GRID.shape, excursions=[0], phase=True)
    clean, noisy = (phantom.kspace(spokes(1, 34), sensitivities=ARRAY, noise=noise) for noise in (0, 0.5))

    def error(kspace, **options):
        found = mj.reconstruct_image(BLANK, kspace, coils=KNOWN, iterations=20, **options)
        return relative_error(found.array, phantom.reference.array)

    assert error(clean) < 0.08 and error(noisy, smoothness=0.1) < 0.7 * error(noisy, smoothness=0)


@pytest.mark.parametrize("conserve", ["brightness", "mass"])
def test_known_motion_is_undone(conserve):
    """Each frame is drawn through the exact inverse map and summed densely. Half of them are alike."""
    stretches = np.tile([[[0.2, 0.1, 9], [-0.1, 0.1, -6]], [[-0.1, 0, -7], [0.05, 0, 5]]], (3, 1, 1))
    k, samples = mj.trajectories.golden_angle(72, 64, 5.0).reshape(6, -1, 2), []
    for stretch, points in zip(stretches, k, strict=True):
        matrix = np.eye(2) + stretch[:, :2]
        frame = blobs((BLOB_GRID.points - stretch[:, 2]) @ np.linalg.inv(matrix).T)
        samples.append(
            dense_sum(frame / (np.linalg.det(matrix) if conserve == "mass" else 1), BLOB_GRID.points, points)
        )
    truth, kspace = mj.Image(blobs(BLOB_GRID.points), 5.0), mj.KSpace(samples, k)

    def error(**options):
        return relative_error(mj.reconstruct_image(truth, kspace, conserve=conserve, **options).array, truth.array)

    motion = mj.Motion(mj.Affine(), stretches, BLOB_GRID)
    assert error(motion=motion) < 0.02 and error(motion=motion, groups=2) < 0.02
    assert error(motion=motion, groups=1) > 0.2


def test_a_mask_holds_tissue_still_and_weights_leave_samples_out():
    points, k = BLOB_GRID.points, mj.trajectories.cartesian(BLOB_GRID)
    spot = lambda at: np.exp(-((points - at) ** 2).sum(-1) / 12**2)  # noqa: E731
    samples = [dense_sum(spot((-45, 0)) + spot((45, shift)), points, k) for shift in (15, -20, 70)]
    kspace = mj.KSpace(samples, k, weights=np.array([[1], [1], [0]]) * np.ones(len(k)))
    motion = mj.Motion(mj.Rigid(), [[0, 0, 15], [0, 0, -20], [0, 0, 0]], BLOB_GRID)
    found = mj.reconstruct_image(mj.Image(0 * spot(0), 5.0), kspace, motion=motion, mask=points[..., 0] > 0)
    assert misfit(found.array, spot((-45, 0)) + spot((45, 0))) < 0.02


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"motion": mj.Motion(mj.Rigid(), np.zeros((3, 3)), GRID)}, "3 frames"),
        ({"motion": mj.Motion(mj.Rigid(), np.zeros((2, 3)), BLOB_GRID)}, "another field of view"),
        ({"motion": mj.Motion(mj.Rigid(), [[0, 0, 900]] * 2, GRID)}, "beyond the field of view"),
        ({"motion": np.zeros(3)}, "must be a motusjax.Motion"),
        ({"coils": MAPS}, "must come from"),
        ({"coils": KNOWN}, "6 were calibrated"),
        ({"smoothness": -1}, "not negative"),
        ({"groups": 0}, "whole number"),
        ({"start": mj.Image(np.ones((8, 8)), 1)}, "another shape"),
    ],
)
def test_bad_input_names_its_cause(options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        mj.reconstruct_image(BLANK, mj.KSpace(np.ones((2, 96)), spokes(2, 1)), **options)


@pytest.mark.parametrize("coils", [1, 2])
def test_a_trackers_shift_moves_the_body_under_the_coils(coils):
    grid = mj.Image(np.zeros((32, 32)), 5.0).grid
    k, shifts = mj.trajectories.cartesian(grid, 1), np.array([[0.0, 0], [12, -7], [-9, 4]])

    def spot(points):
        return np.exp(-((points - [10, -5]) ** 2).sum(-1) / 15**2)

    def maps(points):
        return np.stack([np.exp(side * points[..., 0] / 80) for side in ((0,), (-1, 1))[coils - 1]])

    waves = np.exp(-2j * np.pi * grid.points @ k.T)
    samples = [np.tensordot(maps(grid.points) * spot(grid.points - shift), waves, 2) for shift in shifts]
    motion = mj.Motion(mj.Rigid(), np.zeros((3, 3)), grid, shift=shifts)
    calibration = mj.Coils(np.eye(coils), maps(grid.points))
    field_of_view, kspace = mj.Image(np.zeros(grid.shape), 5.0), mj.KSpace(np.stack(samples), k)
    found = mj.reconstruct_image(field_of_view, kspace, motion=motion, coils=calibration, smoothness=0)
    assert np.abs(found.array - spot(grid.points)).max() < 0.02


@pytest.mark.slow
def test_a_loss_on_the_image_is_differentiated_in_the_motion_and_the_samples():
    shifts, k = np.array([[0.0, 0], [6, -4], [-5, 3]]), mj.trajectories.golden_angle(60, 48, 5.0).reshape(3, -1, 2)
    points, truth = BLOB_GRID.points, mj.Image(blobs(BLOB_GRID.points), 5.0)
    samples = np.stack([dense_sum(blobs(points - shift), points, own) for shift, own in zip(shifts, k, strict=True)])

    def loss(values, gain=1.0):
        motion, kspace = mj.Motion(mj.Rigid(), values, BLOB_GRID), mj.KSpace(gain * samples, k)
        found = mj.reconstruct_image(truth, kspace, motion=motion, correct=False, edges="closed", iterations=3)
        return (abs(found.array - truth.array) ** 2).sum()

    poses, step = np.c_[np.zeros(3), 0.5 * shifts], np.random.default_rng(0).normal(size=(3, 3)) * [0.002, 0.1, 0.1]
    for derivative in (jax.value_and_grad(loss), jax.jit(jax.value_and_grad(loss))):
        value, gradient = derivative(poses)
        assert np.isclose(value, loss(poses), rtol=0.01)
        assert np.isclose(np.vdot(gradient, step), (loss(poses + step) - loss(poses - step)) / 2, rtol=0.02)
    assert np.isclose(jax.grad(loss, 1)(poses, 1.2), (loss(poses, 1.25) - loss(poses, 1.15)) / 0.1, rtol=0.02)
