import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import motusjax as mj
from motusjax._calibration.navigator import gated_frames
from tests.calibration.scenes import COILS, GRID, free_breathing, with_transient


@settings(derandomize=True, max_examples=12, deadline=None)
@given(seed=st.integers(0, 1000), coils=st.sampled_from([2, 4, COILS]))
def test_the_signal_rises_with_inhalation_whatever_the_coils_and_their_drift(seed, coils):
    _, depth, kspace = free_breathing()
    rng = np.random.default_rng(seed)
    gains = rng.uniform(0.5, 2, (coils, 1)) * np.exp(2j * np.pi * rng.random((coils, 1)))
    drift = np.exp(1j * np.linspace(0, rng.uniform(-3, 3), len(kspace)))[:, None, None]
    samples = 1e-9 * drift * gains * kspace.samples[:, rng.permutation(COILS)[:coils]]
    assert np.corrcoef(mj.breathing_signal(mj.KSpace(samples, kspace.trajectory)), depth)[0, 1] > 0.85


def test_the_approach_to_steady_state_is_left_out():
    _, depth, kspace = free_breathing()
    signal = mj.breathing_signal(with_transient(kspace))
    skip = np.isnan(signal).sum()
    assert 5 <= skip <= 10 and np.corrcoef(signal[skip:], depth[skip:])[0, 1] > 0.97
    assert np.isnan(mj.breathing_signal(kspace, skip=3)).nonzero()[0].tolist() == [0, 1, 2]


def test_a_lost_frame_is_bridged():
    _, depth, kspace = free_breathing()
    weights = np.ones(kspace.samples[:, 0].shape)
    weights[20] = 0
    signal = mj.breathing_signal(mj.KSpace(kspace.samples, kspace.trajectory, weights=weights))
    assert signal[20] == pytest.approx(signal[[19, 21]].mean()) and np.corrcoef(signal, depth)[0, 1] > 0.97


def test_scans_without_a_signal_say_why():
    kspace = free_breathing()[2]
    for bad, cause in [
        (kspace[0], "readouts_per_frame"),
        (kspace[[0] * 20], "same in all frames"),
        (mj.KSpace(kspace.samples[..., :30], kspace.trajectory[:, :30]), "miss the centre"),
    ]:
        with pytest.raises(ValueError, match=cause):
            mj.breathing_signal(bad)
    with pytest.raises(ValueError, match="leaves fewer"):
        mj.breathing_signal(kspace, skip=60)


@pytest.mark.parametrize("case", ["one spoke a frame", "blind centre", "no centre"])
def test_gating_finds_exhale_from_the_centre_or_from_around_it(case):
    _, depth, kspace = free_breathing()
    samples, k = np.array(kspace.samples[:, 2:3]), np.asarray(kspace.trajectory)
    radius = np.linalg.norm(k * GRID.fov, axis=-1)
    if case == "one spoke a frame":
        kspace = mj.KSpace(kspace.samples[..., :96], k[:, :96])
    elif case == "blind centre":
        kspace = mj.KSpace(np.where(radius[:, None] < 0.1, samples[0, 0, radius[0].argmin()], samples), k)
    else:
        kspace = mj.KSpace(samples, k, weights=(radius > 1.2).astype(float))
    gated = gated_frames(kspace, GRID)
    assert len(gated) == 19 and depth[gated].max() < depth.min() + 0.2 * np.ptp(depth)
