"""Scans that are worked through in blocks and calibrated on an excerpt, with both limits lowered to suit small ones."""

import tracemalloc

import numpy as np
import psutil
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import motusjax as mj
from motusjax._calibration import excerpt
from motusjax._calibration.calibrate import calibrate_one_channel
from motusjax._calibration.corrections import corrected_within, find_corrupt
from motusjax._calibration.navigator import gated_frames, unsteady_frames
from motusjax._core import blocks
from motusjax._core.checks import check_kspace
from tests.calibration import flawed
from tests.calibration.scenes import ARRAY, BLANK, GRID
from tests.truth import relative_error

ALL = ("delay", "phase", "arms", "spikes")
BAND = (0.03, 0.02)


@pytest.fixture(scope="module")
def scan():
    return flawed.series(*ALL)[1]


@pytest.fixture(scope="module")
def coils(scan):
    return mj.coils.calibrate(BLANK, scan)


def as_one_frame(kspace):
    return mj.KSpace(np.hstack(list(kspace.samples))[None], kspace.trajectory.reshape(-1, 2))


def test_a_slice_of_frames_is_a_view(scan):
    assert np.shares_memory(scan[3:].samples, scan.samples) and np.shares_memory(scan[::2].trajectory, scan.trajectory)
    np.testing.assert_array_equal(scan[9:2:-3].samples, scan[[9, 6, 3]].samples)


def test_any_group_of_frames_is_mixed_as_in_the_whole_scan(scan, coils, monkeypatch):
    whole = coils.mix(scan)
    assert (whole.weights == 0).any()
    monkeypatch.setattr("motusjax._calibration.corrections.corrupt_samples", None)  # no second search
    monkeypatch.setattr(blocks, "_BLOCK_SAMPLES", 1000)
    for frames in (slice(None), [20], [44, 3, 7]):
        part = coils.mix(scan[frames])
        for name in ("samples", "trajectory", "weights", "readouts"):
            np.testing.assert_allclose(getattr(part, name), getattr(whole, name)[frames], rtol=1e-5, atol=1e-7)


def test_a_frame_that_has_changed_since_calibration_is_searched_again(scan, coils):
    samples = scan.samples.copy()
    samples[9, :, 66] += 0.1 * np.abs(samples).max()
    weights = coils.mix(mj.KSpace(samples, scan.trajectory)).weights
    assert np.flatnonzero((weights == 0).any(1)).tolist() == [3, 9, 20, 44]


@pytest.mark.parametrize("layout", ["frames", "shared", "one frame"])
@pytest.mark.parametrize("corrected", [True, False])
def test_the_band_holds_the_samples_of_the_whole_mix(scan, coils, layout, corrected, monkeypatch):
    kspace = {"frames": scan, "shared": mj.KSpace(scan.samples, scan.trajectory[0]), "one frame": as_one_frame(scan)}
    kspace, own = kspace[layout], mj.Corrections(*(getattr(coils.corrections, n) for n in ("delay", "offset", "phase")))
    coils = coils if layout == "frames" else mj.Coils(coils.mixing, coils.sensitivities, corrections=own)
    whole = coils.mix(kspace) if corrected else kspace
    monkeypatch.setattr(blocks, "_BLOCK_SAMPLES", 3000)
    monkeypatch.setattr(blocks, "_LONGEST_FRAME", 3000)
    near = corrected_within(coils if corrected else None, kspace, BAND)
    assert near.trajectory.ndim == kspace.trajectory.ndim and near.samples.shape[-1] < 0.6 * kspace.samples.shape[-1]
    for frame in range(len(kspace)):
        expected, found = whole[frame], near[frame]
        kept = blocks.is_used(expected)[0] & (np.abs(expected.trajectory) <= 1.01 * np.array(BAND)).all(-1).ravel()
        used = blocks.is_used(found)[0]
        assert relative_error(found.samples[0][:, used], expected.samples[0][:, kept]) < 1e-5
        np.testing.assert_allclose(found.trajectory.reshape(-1, 2)[used], expected.trajectory.reshape(-1, 2)[kept])
        ends = (np.diff(expected.readouts[0, kept]) != 0) | (np.diff(np.flatnonzero(kept)) > 1)
        np.testing.assert_array_equal(np.diff(found.readouts[0, used]) != 0, ends)


@pytest.mark.parametrize("layout", ["frames", "one frame"])
def test_an_excerpt_shows_the_delays_and_every_spike_is_still_found(layout, monkeypatch):
    kspace = flawed.series("delay", "phase", "spikes")[1]
    monkeypatch.setattr(excerpt, "_ENOUGH_CENTRAL", 3000)
    monkeypatch.setattr(blocks, "_BLOCK_SAMPLES", 6000)
    monkeypatch.setattr(blocks, "_LONGEST_FRAME", 12000)
    kspace = kspace if layout == "frames" else as_one_frame(kspace)
    assert excerpt.choose_excerpt(kspace, GRID, (1.0, 1.0)).of(kspace).samples.size < kspace.samples.size / 2
    found = mj.coils.calibrate(BLANK, kspace).corrections
    np.testing.assert_allclose(found.delay, np.diag([0.9, -0.4]), atol=0.05)
    assert found.corrupt_readouts.tolist() == ([n in (3, 20, 44) for n in range(48)] if layout == "frames" else [3])


def test_spirals_are_not_cut_short_of_their_strongest_gradient(monkeypatch):
    monkeypatch.setattr(excerpt, "_MOST_SAMPLES", 100)
    for path, uncut in ((flawed.spiral(), True), (flawed.radial(20), False)):
        k = path(np.zeros(2))
        kspace = mj.KSpace(np.ones(len(k)), k)
        assert (excerpt.choose_excerpt(kspace, GRID, BAND).of(kspace).samples.size == len(k)) == uncut


def long_scan(repeats):
    k = flawed.radial(768)(0).reshape(8, -1, 2).astype(np.float32)
    few = mj.phantoms.torso(GRID.shape, excursions=np.arange(8)).kspace(k, sensitivities=ARRAY, noise=0.01)
    return mj.KSpace(np.tile(few.samples.astype(np.complex64), (repeats, 1, 1)), np.tile(k, (repeats, 1, 1)))


def test_memory_does_not_grow_with_the_scan(monkeypatch):
    monkeypatch.setattr(excerpt, "_ENOUGH_CENTRAL", 20_000)
    monkeypatch.setattr(blocks, "_BLOCK_SAMPLES", 2**15)
    sizes, peaks = [], []
    for kspace in (long_scan(4), long_scan(4), long_scan(24)):
        tracemalloc.start()
        check_kspace(kspace, GRID)
        mj.coils.calibrate(BLANK, kspace[unsteady_frames(kspace) :])
        mj.breathing_signal(kspace)
        peaks.append(tracemalloc.get_traced_memory()[1])
        sizes.append(kspace.samples.nbytes)
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 0.1 * (sizes[2] - sizes[1])


def test_a_calibration_that_cannot_fit_is_refused(monkeypatch):
    kspace, actual = long_scan(24), psutil.virtual_memory()
    monkeypatch.setattr(psutil, "virtual_memory", lambda: actual._replace(total=int(1.1 * kspace.samples.nbytes)))
    with pytest.raises(ValueError, match=r"calibration needs about .* GB.*compress="):
        mj.coils.calibrate(BLANK, kspace)


@pytest.mark.filterwarnings("error")
@settings(derandomize=True, max_examples=2, deadline=None, phases=[Phase.generate])
@given(st.integers(0, 30))
@pytest.mark.parametrize("sign", [-1, 1])
def test_the_scale_of_the_samples_does_not_matter(sign, exponent):
    # From 1e-20 to 1e20, in powers of two, which round alike: all that can differ is what overflows or underflows.
    plain, scale = flawed.series(*ALL)[1], np.float32(2.0 ** (sign * (67 - exponent)))
    noise = np.random.default_rng(0).normal(size=(plain.coils, 400)).view(complex).astype(np.complex64)
    found = []
    for factor in (np.float32(1), scale):
        kspace = mj.KSpace(plain.samples.astype(np.complex64) * factor, plain.trajectory, noise=noise * factor)
        coils, one = mj.coils.calibrate(BLANK, kspace), mj.KSpace(kspace.samples[:, 0], kspace.trajectory)
        mixed = coils.mix(kspace)
        # Each virtual coil has an arbitrary phase.
        found.append([np.abs(coils.mixing), np.abs(coils.sensitivities), np.abs(mixed.samples / factor), mixed.weights])
        found[-1] += [coils.corrections.delay, calibrate_one_channel(BLANK, one).corrections.delay]
        found[-1] += [np.abs(mj.coils.calibrate(flawed.series(*ALL)[0].reference, kspace[:12]).sensitivities)]
        found[-1] += [mj.breathing_signal(kspace), gated_frames(kspace, GRID), gated_frames(one, GRID)]
    for own, expected in zip(*found, strict=True):
        assert relative_error(own, expected) < 1e-4


def test_a_short_last_frame_is_no_burst_of_noise():
    kspace = flawed.series(spokes=40, frames=6)[1]
    weights = np.ones(kspace.samples[:, 0].shape)
    weights[-1, 80:] = 0
    # Noise alone, as at the edge of a stack of partitions.
    samples = kspace.samples.copy()
    samples[-1] = np.random.default_rng(0).normal(size=samples[-1].shape) * np.abs(samples[0, :, :8]).mean()
    padded = mj.KSpace(samples * weights[:, None], kspace.trajectory, weights=weights)
    assert not find_corrupt(mj.Corrections(), padded, None).any()
