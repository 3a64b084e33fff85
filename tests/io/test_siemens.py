import tracemalloc

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import motusjax as mj
from motusjax import io
from tests.io import scans
from tests.io.scans import mismatch
from tests.io.twix import block, protocol, write_dat, write_old_dat

IMAGE = scans.slice_image()
PROTOCOL, GAINS = protocol(IMAGE.shape, IMAGE.grid.fov), np.array([[1], [2j]])
K = scans.lattice((48, 20), [0.5, 1] / IMAGE.grid.fov).reshape(48, 20, 2)


def lines(image=IMAGE, **options):
    """Twofold oversampled, and with Siemens' sign."""
    return [
        block(GAINS * scans.signal(image, -K[:, y]), Lin=y, CenterLin=10, TimeStamp=500 + 4 * y, **options)
        for y in range(20)
    ]


@pytest.mark.parametrize("old", [False, True])
def test_a_cartesian_slice_with_its_grid_noise_and_time(tmp_path, old):
    blocks = [
        block(np.ones((2, 96)), "NOISEADJSCAN", old=old),
        block(np.ones((2, 48)), "RTFEEDBACK", old=old),
        *lines(old=old),
    ]
    path = (
        write_old_dat(tmp_path / "a", PROTOCOL, blocks) if old else write_dat(tmp_path / "a", ("gre", PROTOCOL, blocks))
    )
    view = io.read_field_of_view(path)
    np.testing.assert_allclose(view.geometry.axes, [[-1, 0, 0], [0, 1, 0], [0, 0, 1]], atol=1e-6)
    for kspace in (io.read_kspace(path, view), io.read_kspace(path, IMAGE), *io.stream_kspace(path)):
        assert kspace.samples.shape == (1, 2, 960) and mismatch(kspace, IMAGE) < 1e-4
        np.testing.assert_allclose(kspace.samples[0, 1], 2j * kspace.samples[0, 0])
        np.testing.assert_allclose(kspace.noise, np.full((2, 96), 2), 2e-3)  # dwell times of 80 and 20 microseconds
        np.testing.assert_allclose(kspace.times, [0.095])
    assert view.shape[0] == 24 and np.allclose(view.grid.fov, IMAGE.grid.fov)
    assert "20 imaging, 1 noise, 1 other" in io.describe(path) and "SECRET" not in io.describe(path)


def test_an_oblique_oversampled_partial_fourier_slab_on_a_moved_table(tmp_path):
    volume = mj.Image(scans.body((10, 10, 8)), 14.0, mj.Geometry((5, -8, 40), scans.OBLIQUE))
    points = volume.geometry.centre + scans.lattice(volume.shape, 14.0) @ scans.OBLIQUE
    turn, position, table = Rotation.from_rotvec([0.5, -0.3, 1.2]), np.array([9.0, -4, 12]), np.array([0, 0, 25])
    axes, fov = turn.apply([[0, 1, 0], [1, 0, 0], [0, 0, 1]]), np.array([160, 150, 120])
    place = {"position": position, "quaternion": np.roll(turn.as_quat(), 1), "CenterLin": 2, "CenterPar": 3}
    blocks, origin = [], position + table + 15 * axes[2]  # half of a slice of 30 mm
    for y, z in np.ndindex(7, 6):
        k = np.c_[np.arange(-8, 8), np.tile([y - 2, z - 3], (16, 1))] / (fov * [2, 1.25, 1.5])
        blocks.append(block(scans.dense(volume.array, (points - origin) @ axes.T, -k), Lin=y, Par=z, **place))
    more = {"sKSpace__dPhaseOversamplingForDialog": 0.25, "sKSpace__dSliceOversamplingForDialog": 0.5}
    text = protocol((8, 10, 6), fov, meas='<ParamLong."lGlobalTablePosTra"> { 25 }', sKSpace__lImagesPerSlab=4, **more)
    path = write_dat(tmp_path / "a.dat", ("vibe", text, blocks))
    assert mismatch(io.read_kspace(path, volume, check=False), volume) < 1e-4
    assert io.read_field_of_view(path).shape == (8, 8, 4)


@pytest.mark.parametrize(("images", "partitions"), [(6, 6), (5, 5), (8, 4)])
@pytest.mark.parametrize("kind", ["dat", "converted", "stack"])
def test_the_slices_of_a_slab_lie_evenly_about_its_centre(tmp_path, kind, images, partitions):
    """The scanner's image is the plain FFT of the data, here a point in slice `images // 2`."""
    fov, position, places = (80, 80, 120), np.array([0, 10, -20]), list(np.ndindex(4, partitions))
    if kind == "dat":
        text = protocol((4, 4, partitions), fov, sKSpace__lImagesPerSlab=images)
        path = write_dat(
            tmp_path / "a.dat", ("vibe", text, [block(np.ones(8), Lin=y, Par=z, position=position) for y, z in places])
        )
    else:
        head = scans.header((4, 4, partitions), fov, trajectory="radial" if kind == "stack" else "cartesian")
        head.encoding[0].reconSpace.matrixSize.z = images
        spokes = scans.spokes(4, 4, 2, 2) if kind == "stack" else [None] * 4
        counters = [{"kspace_encode_step_1": y, "kspace_encode_step_2": z} for y, z in places]
        readouts = [
            scans.readout(np.ones(4), spokes[y], axes=np.eye(3), position=position, counters=own)
            for (y, _), own in zip(places, counters, strict=True)
        ]
        path = scans.write_raw(tmp_path / "a.h5", scans.edited(head, scans.SIEMENS), readouts)
    slices = -20 + (np.arange(images) - (images - 1) / 2) * 120 / images
    view = io.read_field_of_view(path)
    np.testing.assert_allclose(view.geometry.centre[2] + view.grid.axes[2], slices, atol=1e-4)
    at_isocentre = mj.Image(np.zeros((4, 4, 8)), 10.0, mj.Geometry((0, 0, 0), np.eye(3)))
    kspace = io.read_kspace(path, at_isocentre, units="cycles/fov")
    expected = np.exp(-2j * np.pi * kspace.trajectory @ np.array([0, 10, slices[images // 2]]))
    np.testing.assert_allclose(kspace.samples[0, 0], expected, atol=1e-4)


def test_a_3d_radial_scan_has_no_partitions_to_be_shifted_by(tmp_path):
    head = scans.edited(scans.header((8, 8, 8), (80, 80, 80), trajectory="radial"), scans.SIEMENS)
    readouts = [scans.readout(np.ones(8), k, axes=np.eye(3), position=(1, 2, 3)) for k in scans.spokes(9, 8, 3, 4)]
    view = io.read_field_of_view(scans.write_raw(tmp_path / "a.h5", head, readouts))
    np.testing.assert_allclose(view.geometry.centre, [1, 2, 3])


def test_the_last_measurement_is_read_with_the_noise_of_its_adjustment(tmp_path, caplog):
    other, noise = scans.slice_image(seed=3), [block(np.ones((coils, 9)), "NOISEADJSCAN") for coils in (2, 1)]
    adjustment = ("AdjCoilSens", PROTOCOL, noise + lines(other))
    path = write_dat(tmp_path / "a.dat", adjustment, ("gre", PROTOCOL, lines()))
    kspace = io.read_kspace(path)
    assert mismatch(kspace, IMAGE) < 1e-4 and not caplog.text
    np.testing.assert_allclose(kspace.noise, np.full((2, 9), 0.5))
    write_dat(path, adjustment, ("one", PROTOCOL, lines(other)), ("two", PROTOCOL, lines()))
    assert mismatch(io.read_kspace(path), IMAGE) < 1e-4 and "several scans" in caplog.text
    assert mismatch(io.read_kspace(path, select={"measurement": 1}), other) < 1e-4
    with pytest.raises(ValueError, match="0 to 2"):
        io.read_kspace(path, select={"measurement": 3})


def test_reversed_lines_and_those_received_at_another_gain(tmp_path):
    blocks, factors = lines(), np.array([[2 - 0.5j], [3]])
    for one in blocks[8:12]:
        one.data = one.data / factors
        one.add_flag("RAWDATACORRECTION")
    for one in blocks[1::2]:
        one.data = one.data[:, ::-1].copy()
        one.add_flag("REFLECT")
    config = (
        '"dRawDataCorrectionFactorIm"> { } { { { "A" } { 9.1 } { 2.0 } { -0.5 } } { { "B" } { 9.9 } { 3.0 } { } } }'
    )
    kspace = io.read_kspace(
        write_dat(tmp_path / "a.dat", ("tse", protocol(IMAGE.shape, IMAGE.grid.fov, config=config), blocks))
    )
    assert mismatch(kspace, IMAGE) < 1e-4
    np.testing.assert_allclose(kspace.samples[0, 1], 2j * kspace.samples[0, 0], 1e-5)


def test_ramp_sampling_is_placed_as_twixtools_places_it(tmp_path):
    from twixtools.recon_helpers import calc_regrid_traj

    values = {
        "Mode": 2,
        "RampupTime": 160,
        "RampdownTime": 160,
        "FlattopTime": 240,
        "DelaySamplesTime": 32,
        "DestSamples": 48,
    }
    meas = {f"alRegrid{name}": [value] for name, value in values.items()} | {"aflRegridADCDuration": [496]}
    text = "".join(f'<Param{"Double" if "fl" in n[:3] else "Long"}."{n}"> {{ {v[0]} 0 }}\n' for n, v in meas.items())
    path = write_dat(tmp_path / "a.dat", ("epi", protocol(IMAGE.shape, IMAGE.grid.fov, meas=text), lines()))
    yaps = {"sKSpace": {"lBaseResolution": 24}, "sSliceArray": {"asSlice": [{"dReadoutFOV": 192}]}}
    theirs = calc_regrid_traj({"Meas": meas, "MeasYaps": yaps})
    np.testing.assert_allclose(-io.read_kspace(path).trajectory[:48, 0], theirs - theirs[24], atol=0.02 / 192)


def test_a_long_scan_streams_in_little_memory(tmp_path):
    samples = np.ones((32, 48))
    blocks = [block(samples, Lin=y, Rep=t, CenterLin=10) for t, y in np.ndindex(20, 20)]
    path = write_dat(tmp_path / "a.dat", ("gre", PROTOCOL, blocks))
    next(io.stream_kspace(path))
    tracemalloc.start()
    count, peak = sum(1 for _ in io.stream_kspace(path)), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert count == 20 and peak < 0.4 * path.stat().st_size


@pytest.mark.parametrize("old", [False, True])
def test_a_cut_file_gets_one_line(tmp_path, capfd, old):
    path = tmp_path / "a.dat"
    whole = (
        write_old_dat(path, PROTOCOL, lines(old=True)) if old else write_dat(path, ("gre", PROTOCOL, lines()))
    ).read_bytes()
    for content in [*(whole[:length] for length in (9, 100, 300, 10_400, len(whole) - 999)), b"1 2 3\n" * 99]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=r"a\.dat .*(truncated|not the Siemens file)"):
            io.read_kspace(path)
    assert capfd.readouterr() == ("", "")
