import io as streams

import numpy as np
import pytest

import motusjax as mj
from motusjax import io
from tests.calibration import flawed
from tests.io import scans


@pytest.mark.parametrize("start", [0, 1000, 34_559_990])
def test_ismrmrd_gives_readouts_and_seconds_also_across_midnight(tmp_path, start):
    image, lines = scans.slice_image(), []
    for frame in range(3):
        lines += scans.cartesian_lines(image, counters={"repetition": frame})[: 20 - frame]
    for index, line in enumerate(lines):
        line.acquisition_time_stamp = (start + 4 * index) % 34_560_000
    head, stream = scans.header(image.shape, image.grid.fov), streams.BytesIO()
    kspace = io.read_kspace(scans.write_raw(tmp_path / "scan.h5", head, lines), image)
    np.testing.assert_allclose(kspace.times, [0.095, 0.29, 0.475])
    assert kspace.readouts[2].tolist() == [*np.arange(18).repeat(24), *[18] * 48]
    scans.write_stream(stream, head, lines)
    frames = list(io.stream_kspace(streams.BytesIO(stream.getvalue()), image))
    np.testing.assert_allclose([frame.times[0] for frame in frames], kspace.times)

    io.write_kspace(kspace, tmp_path / "scan.npz")
    again = io.read_kspace(tmp_path / "scan.npz", image)
    np.testing.assert_array_equal(again.readouts, kspace.readouts)
    np.testing.assert_allclose(again.times, kspace.times)


def test_a_file_without_time_stamps_has_no_times(tmp_path):
    image = scans.slice_image()
    path = scans.write_raw(
        tmp_path / "scan.h5", scans.header(image.shape, image.grid.fov), scans.cartesian_lines(image)
    )
    assert io.read_kspace(path, image).times is None


@pytest.mark.parametrize("case", ["flaws", "contrast", "winding"])
def test_flaws_do_not_fool_the_check_of_units_and_sign(tmp_path, case):
    phantom, kspace = flawed.series("delay", "phase", "arms", "spikes") if case == "flaws" else flawed.series()
    reference = flawed.other_contrast(phantom.reference) if case == "contrast" else phantom.reference
    if case == "winding":
        k = mj.trajectories.cartesian(phantom.grid)
        kspace = phantom.kspace(k, sensitivities=lambda at: np.exp(4j * np.sin(at[..., 0] / 14))[None])
    np.savez(tmp_path / "scan.npz", samples=kspace.samples, trajectory=-2000 * np.pi * kspace.trajectory)
    np.testing.assert_allclose(
        io.read_kspace(tmp_path / "scan.npz", reference).trajectory, kspace.trajectory, atol=1e-7
    )
    with pytest.raises(ValueError, match="does not look like" if case == "contrast" else "swapped or reversed"):
        io.read_kspace(tmp_path / "scan.npz", mj.Image(reference.array[:, ::-1], reference.spacing))


@pytest.mark.parametrize("first", [0, 28])
def test_long_delays_and_spikes_neither_hide_the_convention_nor_change_the_samples(tmp_path, first):
    phantom, path = flawed.series()[0], flawed.radial(60)
    nominal, kept = path(np.zeros(2)), np.arange(60 * 80) % 80 >= first  # a whole or a partial echo
    samples = phantom.kspace(path(np.array([2.5, -1.5])), sensitivities=flawed.ARRAY, noise=0.01).samples[:1]
    samples = (samples * flawed.direction_phase(nominal, 80, [0.6, -0.6]))[..., kept].astype(np.complex64)
    samples[0, :, [30, 300, 700]] += 0.4 * np.abs(samples).max()
    np.savez(tmp_path / "scan.npz", samples=samples, trajectory=-1000 * nominal[kept])
    kspace = io.read_kspace(tmp_path / "scan.npz", phantom.reference)
    np.testing.assert_allclose(kspace.trajectory, nominal[kept], atol=1e-7)
    np.testing.assert_array_equal(kspace.samples, samples)
