import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import motusjax as mj
from tests.calibration.scenes import BLANK, COILS, GRID, MAPS, inhale, virtual


def gaussian(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def mixing_for(samples, noise=None, **options):
    kspace = mj.KSpace(samples, inhale()[1].trajectory, noise=noise)
    return mj.coils.calibrate(BLANK, kspace, sensitivities=MAPS, **options).mixing


@settings(derandomize=True, max_examples=10, deadline=None)
@given(seed=st.integers(0, 1000), exponent=st.integers(-15, 15))
def test_noise_comes_out_white(seed, exponent):
    rng = np.random.default_rng(seed)
    colour = 10.0**exponent * rng.uniform(0.1, 10, (COILS, 1)) * (np.eye(COILS) + 0.15 * gaussian(rng, COILS, COILS))
    mixing = mixing_for(inhale()[1].samples, colour @ gaussian(rng, COILS, 20_000), virtual_coils=COILS)
    covariance = mixing @ colour @ (mixing @ colour).conj().T
    np.testing.assert_allclose(covariance / covariance[0, 0], np.eye(COILS), atol=0.05)


@pytest.mark.parametrize("count", [1, 3, 500])
def test_a_dead_channel_and_a_short_noise_scan_are_not_amplified(count):
    noise = gaussian(np.random.default_rng(0), COILS, count)
    noise[2] = 0
    mixing = mixing_for(inhale()[1].samples, noise)
    assert not mixing[:, 2].any() and np.linalg.cond(mixing) < 20


def test_compression_finds_the_rank_of_the_array_and_loses_nothing():
    samples = gaussian(np.random.default_rng(0), COILS, 3) @ inhale()[1].samples[:, ::2]
    mixing = mixing_for(samples)
    assert mixing.shape == (3, COILS)
    np.testing.assert_allclose(np.linalg.norm(mixing @ samples), np.linalg.norm(samples), rtol=1e-5)


def test_the_uniform_coil_is_the_combination_that_is_one():
    phantom = inhale(0)[0]
    x, y = np.moveaxis(GRID.points / GRID.fov, -1, 0)
    maps = lambda _: np.stack([1 + 1.5 * x, 1j * (1 - 1.5 * x + y), 1.5 * y + 0.2])  # noqa: E731
    samples = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(maps(0) * phantom.reference.array, (1, 2))), (1, 2))
    kspace = mj.KSpace(samples.reshape(1, 3, -1), mj.trajectories.cartesian(GRID))
    for sensitivities in (None, maps(0)):
        coils = mj.coils.calibrate(phantom.reference, kspace, sensitivities=sensitivities, virtual_coils="uniform")
        seen = virtual(coils, maps(0))
        assert coils.sensitivities is None and np.abs(seen / seen.mean() - 1).max() < 0.03


def test_a_coil_that_cannot_be_uniform_is_reported_and_can_keep_its_map():
    phantom, kspace = inhale()
    two = mj.KSpace(kspace.samples[:, :2], kspace.trajectory)
    with pytest.warns(UserWarning, match="still varies by"):
        mj.coils.calibrate(phantom.reference, two, sensitivities=MAPS[:2], virtual_coils="uniform")
    coils = mj.coils.calibrate(BLANK, two, sensitivities=MAPS[:2], virtual_coils=1)
    np.testing.assert_allclose(coils.sensitivities, virtual(coils, MAPS[:2]), atol=1e-4)


@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        ({}, {"virtual_coils": 7}, "only 6"),
        ({}, {"virtual_coils": 0}, "whole number"),
        ({}, {"virtual_coils": "one"}, "'uniform'"),
        ({}, {"sensitivities": MAPS[1:]}, "sensitivities has shape"),
        ({}, {"sensitivities": 0 * MAPS}, "zero everywhere"),
        ({"samples": 0}, {}, "samples are zero"),
        ({"trajectory": 1000}, {}, "cycles/m"),
        ({"trajectory": 0.001}, {}, "too little signal"),
    ],
)
def test_bad_input_names_its_cause(change, options, cause):
    phantom, kspace = inhale()
    kspace = mj.KSpace(kspace.samples * change.get("samples", 1), kspace.trajectory * change.get("trajectory", 1))
    with pytest.raises(ValueError, match=cause):
        mj.coils.calibrate(phantom.reference, kspace, **options)


def test_the_simulated_loop_has_the_textbook_field_on_its_axis():
    # The only loop faces the centre along the second axis, 0.62 of the width away, with a radius of 0.22 of it.
    along = np.array([0.0, -50.0, -100.0])
    field = np.abs(mj.phantoms.coil_array(1, (300, 300))(np.stack([0 * along, along], -1))[0])
    expected = (66**2 + (186 - along) ** 2) ** -1.5
    np.testing.assert_allclose(field, expected / expected[0], rtol=0.02)
