"""Raw scans that are made smaller as they are read, against the same files read in full."""

import logging
import tracemalloc

import ismrmrd
import numpy as np
import psutil
import pytest

import motusjax as mj
from motusjax import io
from motusjax._cli import reconstruct as command
from motusjax._cli.dispatch import main
from motusjax.io import _raw_scan, _scan, _survey
from tests.io import scans, twix
from tests.truth import distance, relative_error

SHAPE, CHANNELS, KEPT = (32, 32), 10, 4
STILL = mj.phantoms.torso(SHAPE, excursions=[0])
GRID, BLANK = STILL.grid, mj.Image(np.zeros(SHAPE), STILL.grid.spacing)
LOOPS = mj.phantoms.coil_array(KEPT, GRID.fov)
# The channels see only KEPT combinations of the body, so that compression can keep all of its signal.
WIRING = np.random.default_rng(0).normal(size=(CHANNELS, 2 * KEPT)).view(complex)
LINES = scans.lattice((64, 32), [0.5, 1] / GRID.fov).reshape(64, 32, 2).swapaxes(0, 1)
FORMATS = ("hdf5", "stream", "siemens")


def array(points):
    return np.tensordot(WIRING, LOOPS(points), 1)


def noise(rng, *shape):
    """One channel is a hundred times as loud as the others."""
    return rng.normal(size=(*shape[:-1], 2 * shape[-1])).view(complex) * np.r_[100, np.ones(CHANNELS - 1)][:, None]


def written(path, kind, samples, quiet, per_frame, points=None):
    """`samples` are `(readouts, channels, n)`, of Cartesian lines unless they have `points` in cycles/mm."""
    steps = [(n // per_frame, n % per_frame) for n in range(len(samples))]
    if kind == "siemens":
        blocks = [twix.block(line, Rep=t, Lin=y, CenterLin=16) for line, (t, y) in zip(samples, steps, strict=True)]
        # Siemens' noise readouts last 7.68 ms, which gives these the lines' dwell time.
        return twix.write_dat(
            path, ("gre", twix.protocol(SHAPE, GRID.fov), [twix.block(quiet, "NOISEADJSCAN"), *blocks])
        )
    lines = [scans.readout(quiet, flags=[ismrmrd.ACQ_IS_NOISE_MEASUREMENT])]
    for n, (t, y) in enumerate(steps):
        counters, k = {"repetition": t, "kspace_encode_step_1": y}, None if points is None else points[n]
        lines.append(scans.readout(samples[n], k, center_sample=samples.shape[2] // 2, counters=counters))
    head = scans.header(SHAPE, GRID.fov, **({"oversampling": 2} if points is None else {"trajectory": "radial"}))
    if kind == "hdf5":
        return scans.write_raw(path, head, lines)
    with path.open("wb") as stream:
        scans.write_stream(stream, head, lines)
    return path


def cartesian(path, kind="hdf5", repeats=1):
    """The file, and its samples without noise."""
    k, rng = LINES.reshape(-1, 2), np.random.default_rng(1)
    clean = STILL.kspace(k, sensitivities=array).samples
    clean = np.tile(clean, (repeats, 1, 1)) / np.abs(clean).max()
    lines = clean.reshape(-1, CHANNELS, 32, 64).swapaxes(1, 2).reshape(-1, CHANNELS, 64)
    return written(path, kind, lines + 1e-4 * noise(rng, *lines.shape), 1e-4 * noise(rng, CHANNELS, 384), 32), clean


def radial(path, frames=40, spokes=8, delay=0.0):
    phantom = mj.phantoms.torso(SHAPE, excursions=mj.phantoms.breathing(frames, frames_per_breath=11))
    k = mj.trajectories.golden_angle(frames * spokes, 64, max(GRID.spacing)).reshape(-1, 64, 2)
    true, rng = (k + delay * (k[:, 1:2] - k[:, :1])).reshape(frames, -1, 2), np.random.default_rng(2)
    clean = phantom.kspace(true, sensitivities=array).samples
    lines = clean.reshape(frames, CHANNELS, spokes, 64).swapaxes(1, 2).reshape(-1, CHANNELS, 64) / np.abs(clean).max()
    lines = lines + 1e-4 * noise(rng, *lines.shape)
    return written(path, "hdf5", lines, 1e-4 * noise(rng, CHANNELS, 384), spokes, k), phantom


def read(path, reference=BLANK, **options):
    return io.read_kspace(path, reference, sign=-1, **options)


@pytest.mark.parametrize("kind", FORMATS)
def test_the_signal_is_kept_and_the_calibration_takes_the_file_s_channels(tmp_path, kind, monkeypatch):
    monkeypatch.setattr(_survey, "_SURVEY_BYTES", 2**18)  # a quarter of the file
    path, clean = cartesian(tmp_path / "scan", kind, repeats=6)
    whole, small = read(path), read(path, compress=KEPT)
    assert small.samples.shape == (6, KEPT, 2048) and whole.samples.shape == (6, CHANNELS, 2048)
    np.testing.assert_array_equal(small.noise, whole.noise)
    coils = mj.coils.calibrate(BLANK, small, virtual_coils=KEPT, correct=False)
    assert coils.mixing.shape == (KEPT, CHANNELS)
    assert relative_error(coils.mix(small).samples, coils.mix(whole).samples) < 1e-5
    # The signal-to-noise ratio of the virtual coils, against that of all channels under their true covariance.
    levels = np.r_[100, np.ones(CHANNELS - 1)]
    kept = np.linalg.pinv(coils.mixing * levels) @ coils.mixing @ clean[0]
    assert np.linalg.norm(kept) > 0.99 * np.linalg.norm(clean[0] / levels[:, None])


def test_the_channels_are_chosen_from_the_whole_scan_and_from_the_selected_slice(tmp_path, monkeypatch):
    monkeypatch.setattr(_survey, "_SURVEY_BYTES", 2**14)
    rng = np.random.default_rng(0)
    lines = []
    for t, own in ((t, own) for t in range(200) for own in range(3)):
        # Each slice lies under one channel, and the first half of the scan has no signal.
        samples = rng.normal(size=(6, 64)) + 100 * (t >= 100) * np.eye(6)[own, :, None]
        counters = {"slice": own, "repetition": t // 20, "kspace_encode_step_1": t % 20}
        lines.append(scans.readout(samples, center_sample=32, counters=counters))
    path = scans.write_raw(tmp_path / "scan.h5", scans.header((64, 20), GRID.fov), lines)
    small = read(path, None, select={"slice": 2}, compress=2)
    assert np.abs(small.samples[-1, 0]).mean() == pytest.approx(100, rel=0.01)


def test_samples_beyond_the_band_are_dropped(tmp_path):
    path, coarse = radial(tmp_path / "scan.h5", 4)[0], mj.Image(np.zeros((16, 16)), 2 * np.array(GRID.spacing))
    whole, small = (read(path, coarse, units="cycles/mm", compress=n) for n in (None, CHANNELS))
    assert small.samples.shape[-1] < 0.7 * whole.samples.shape[-1]
    for frame in range(4):
        inside = [(np.abs(one.trajectory[frame] * coarse.spacing) <= 0.5).all(1) for one in (whole, small)]
        inside[1] &= small.weights[frame] > 0
        np.testing.assert_array_equal(small.samples[frame][:, inside[1]], whole.samples[frame][:, inside[0]])


def test_a_trajectory_beyond_the_header_s_own_band_is_left_for_the_fit_to_warn_of(tmp_path):
    k = mj.trajectories.golden_angle(32, 64, max(GRID.spacing)).reshape(32, 64, 2)
    path = written(tmp_path / "scan.h5", "hdf5", np.ones((32, CHANNELS, 64)), np.ones((CHANNELS, 8)), 32, 2.2 * k)
    assert read(path, units="cycles/mm", compress=KEPT).samples.shape[-1] == 2048


def test_given_maps_are_those_of_the_file_s_channels(tmp_path):
    path, maps = cartesian(tmp_path / "scan.h5")[0], array(GRID.points)
    small = read(path, compress=KEPT)
    coils = mj.coils.calibrate(BLANK, small, sensitivities=maps)
    assert relative_error(coils.sensitivities, np.tensordot(coils.mixing, maps, 1)) < 1e-5
    with pytest.raises(ValueError, match=r"need \(4, 32, 32\)"):
        mj.Problem(STILL.reference, small, mj.Rigid(), sensitivities=maps)


def test_a_calibration_that_needs_the_lost_channels_is_refused(tmp_path):
    path = cartesian(tmp_path / "scan.h5")[0]
    with pytest.raises(ValueError, match="read it without compress"):
        mj.coils.calibrate(BLANK, read(path), virtual_coils=6).mix(read(path, compress=KEPT))


def test_a_compressed_scan_is_written_with_its_own_noise(tmp_path):
    small = read(cartesian(tmp_path / "scan.h5")[0], compress=KEPT)
    io.write_kspace(small, tmp_path / "small.npz")
    again = io.read_kspace(tmp_path / "small.npz", BLANK)
    covariance = np.cov(again.noise)
    np.testing.assert_array_equal(again.samples, small.samples)
    np.testing.assert_allclose(covariance / covariance[0, 0], np.eye(KEPT), atol=0.05)
    with pytest.raises(ValueError, match=r"NumPy file.*leave out compress"):
        io.read_kspace(tmp_path / "small.npz", BLANK, compress=2)


@pytest.mark.parametrize("value", [True, 1, 2.5])
def test_compress_is_a_number_of_channels(value):
    with pytest.raises(ValueError, match=r"compress .* must be a whole number of at least 2"):
        io.read_kspace("scan.h5", compress=value)


@pytest.mark.parametrize("kind", FORMATS)
def test_the_whole_scan_is_never_in_memory(tmp_path, kind, monkeypatch):
    monkeypatch.setattr(_survey, "_SURVEY_BYTES", 2**18)
    monkeypatch.setattr("motusjax.io._formats.mrd._PIECE", 8)
    path, clean = cartesian(tmp_path / "scan", kind, repeats=60)
    read(path, compress=2)
    tracemalloc.start()
    read(path, compress=2, readouts_per_frame=32)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    # This counts the frames and the array that they move to, whose pages the system gives only as the frames go.
    assert peak < 0.7 * clean.nbytes


@pytest.mark.parametrize("kind", FORMATS)
def test_a_scan_that_cannot_fit_is_refused_before_it_is_read(tmp_path, kind, monkeypatch):
    path, actual = cartesian(tmp_path / "scan", kind, repeats=8)[0], psutil.virtual_memory()
    monkeypatch.setattr(_survey, "_SURVEY_BYTES", 2**18)
    # Bytes count a hundredfold, as no limit applies to a few megabytes.
    monkeypatch.setattr(_survey, "require_memory", lambda n, *rest: _scan.require_memory(100 * n, *rest[:2]))
    monkeypatch.setattr(_survey, "host_memory", lambda: path.stat().st_size)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: actual._replace(total=100 * path.stat().st_size))
    with monkeypatch.context() as patch, pytest.raises(ValueError, match=r"needs about 0.[12]\d* GB.*--compress"):
        patch.setattr(_raw_scan._Reader, "lines", None)
        read(path)
    assert len(read(path, compress=KEPT)) == 8 and len(read(path, select={"repetition": 3})) == 1


def test_the_command_compresses_a_large_scan_and_its_result_serves_the_whole_file(
    tmp_path, monkeypatch, caplog, capsys
):
    (path, phantom), out = radial(tmp_path / "scan.h5", delay=0.5), tmp_path / "result.h5"
    monkeypatch.setattr(command, "_LARGE_SCAN", 1000)
    monkeypatch.setattr(command, "MOST_KEPT", KEPT)
    monkeypatch.setattr("motusjax._cli.cache.enable", lambda: None)
    reading = ["--units", "cycles/mm", "--sign", "-1"]
    with caplog.at_level(logging.INFO, "motusjax"):
        assert not main(["reconstruct", str(path), "-o", str(out), "--rank", "1", "--rounds", "1", *reading])
    assert "compressing its 10 channels to 4" in caplog.text + capsys.readouterr().err
    result, whole = mj.load(out), read(path, units="cycles/mm")
    assert result.coils.mixing.shape[1] == CHANNELS
    np.testing.assert_allclose(result.corrections.delay, 0.5 * np.eye(2), atol=0.05)
    assert result.problem(whole).kspace.coils == len(result.coils.mixing)
    tracker, points = mj.Tracker(result), GRID.points[phantom.region]
    estimates = [tracker.update(frame.samples, frame.trajectory) for frame in (whole[t] for t in range(12))]
    assert not any(estimate.flagged for estimate in estimates)
    tracked = np.concatenate([estimate.motion.transform(points) for estimate in estimates])
    assert distance(tracked, result.motion.transform(points)[:12]) < 0.5
    assert not main(["track", str(out), str(path), *reading])
    assert capsys.readouterr().out.count(",ok,") >= 38


@pytest.mark.parametrize("scale", [1e-20, 1e20])
def test_the_scale_of_the_samples_does_not_matter(tmp_path, scale):
    rng = np.random.default_rng(0)
    lines = STILL.kspace(LINES.reshape(-1, 2), sensitivities=array).samples.reshape(CHANNELS, 32, 64).swapaxes(0, 1)
    quiet, found = noise(rng, CHANNELS, 384), []
    for factor in (1, scale):
        path = written(tmp_path / "scan.h5", "hdf5", factor * lines, factor * quiet, 32)
        # With an image as the reference, the sign is found from the samples.
        kspace = io.read_kspace(path, STILL.reference, compress=KEPT)
        found.append(np.abs(kspace.samples.astype(complex)) / factor)
        np.testing.assert_allclose(kspace.trajectory, LINES.reshape(-1, 2), atol=1e-7)
    assert relative_error(*found) < 1e-4


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_spokes_that_are_read_as_a_grid_are_noticed_at_any_scale(tmp_path, scale, caplog):
    lines = scale * np.ones((32, CHANNELS, 1)) * np.exp(-((np.arange(64) / 4 - 8) ** 2))
    read(written(tmp_path / "scan.h5", "hdf5", lines, scale * np.ones((CHANNELS, 8)), 32))
    assert "all its lines peak alike" in caplog.text
