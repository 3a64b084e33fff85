"""The fields of MRD's headers that a scanner's converter fills in."""

import math

import h5py
import ismrmrd
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import motusjax as mj
from motusjax import io
from tests.io import scans
from tests.io.scans import SIEMENS, cartesian_lines, edited, header, mismatch, nested, readout, write_raw

IMAGE = scans.slice_image()
BLANK = mj.Image(0 * IMAGE.array, IMAGE.spacing)
HEADER = header(IMAGE.shape, IMAGE.grid.fov)
RADIAL = header(IMAGE.shape, IMAGE.grid.fov, trajectory="radial")
VOLUME = mj.Image(scans.body((16, 14, 8)), (10, 11, 12))
CALIBRATION, SURFACE_COIL = ismrmrd.ACQ_IS_PARALLEL_CALIBRATION, ismrmrd.ACQ_IS_SURFACECOILCORRECTIONSCAN_DATA


@pytest.fixture
def write(tmp_path):
    return lambda head, lines: write_raw(tmp_path / "raw.h5", head, lines)


def mode(name):
    factors = nested("accelerationFactor/kspace_encoding_step_1", 2)
    return edited(HEADER, inside=nested("parallelImaging", factors + nested("calibrationMode", name)))


@pytest.mark.parametrize("head", [HEADER, mode("embedded")])
def test_calibration_lines_among_the_image_s_are_samples_but_count_for_no_frame(write, head):
    lines = [line for y, line in enumerate(cartesian_lines(IMAGE)) if y % 2 == 0 or 6 < y < 14]
    for line in lines:
        if line.idx.kspace_encode_step_1 % 2:
            line.set_flag(CALIBRATION)
    for options in ({}, {"readouts_per_frame": 10}):
        kspace = io.read_kspace(write(head, lines), IMAGE, **options)
        assert kspace.samples.shape == (1, 1, 14 * 24) and kspace.calibration is None
        assert mismatch(kspace, IMAGE) < 1e-4


@pytest.mark.parametrize(("head", "before"), [(HEADER, True), (HEADER, False), (mode("separate"), False)])
def test_a_separate_reference_scan_stays_out_of_the_samples(write, tmp_path, head, before):
    other, lines = scans.slice_image(seed=3), cartesian_lines(IMAGE)[::2]
    extra = cartesian_lines(other, flags=[CALIBRATION])[6:14]
    raw = write(head, extra + lines if before else lines + extra)
    io.write_kspace(kspace := io.read_kspace(raw, BLANK, sign=-1), tmp_path / "again.npz")
    for one in (kspace, io.read_kspace(tmp_path / "again.npz"), *io.stream_kspace(raw, BLANK, sign=-1)):
        assert (one.samples.shape, one.calibration.samples.shape) == ((1, 1, 240), (1, 1, 192))
        assert max(mismatch(one, IMAGE), mismatch(one.calibration, other)) < 1e-4


def test_a_reference_scan_of_another_contrast_and_matrix_unfolds_the_image(write, caplog):
    grid = mj.Image(np.zeros((32, 32)), 8.0).grid
    body, maps = (
        1.0 * (np.linalg.norm(grid.points / [100, 90], axis=-1) < 1),
        mj.phantoms.coil_array(6, grid.fov)(grid.points),
    )

    def lines(image, ys, width, **options):
        spectra = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(maps * image, (1, 2))), (1, 2))[
            :, 16 - width : 16 + width
        ]
        return [
            readout(spectra[..., y], center_sample=width, counters={"kspace_encode_step_1": y}, **options) for y in ys
        ]

    image, head = body * (1.5 + np.sin(grid.points[..., 1] / 25)), mode("separate").replace("<x>24<", "<x>32<")
    head = edited(
        header(grid.shape, grid.fov), inside=head[head.index("<parallelImaging>") : head.index("</encoding>")]
    )
    scan, blank = lines(image, range(0, 32, 2), 16), mj.Image(0 * body, 8.0)
    io.read_kspace(write(head, scan), blank, sign=-1)
    assert "no calibration lines" in caplog.text
    kspace = io.read_kspace(write(head, lines(9 * body, range(8, 24), 8, flags=[CALIBRATION]) + scan), blank, sign=-1)
    found, truth = np.abs(mj.reconstruct_image(blank, kspace).array), image * np.linalg.norm(maps, axis=0)
    assert np.linalg.norm(found - truth) < 0.1 * np.linalg.norm(truth)


@pytest.mark.parametrize("flagged", [range(7, 13), range(5), range(20)])
def test_imaging_lines_with_the_surface_coil_flag_are_kept(write, flagged):
    lines = cartesian_lines(IMAGE)
    for y in flagged:
        lines[y].set_flag(SURFACE_COIL)
    kspace = io.read_kspace(write(HEADER, [readout(np.ones(5), flags=[SURFACE_COIL]), *lines]), IMAGE)
    assert kspace.samples.shape == (1, 1, 480) and mismatch(kspace, IMAGE) < 1e-4


def test_faulty_auxiliary_lines_do_not_spoil_the_scan(write, caplog):
    faulty = [readout(np.ones(20), flags=[flag]) for flag in (CALIBRATION, ismrmrd.ACQ_IS_PHASECORR_DATA)]
    kspace = io.read_kspace(write(HEADER, faulty + cartesian_lines(IMAGE)), IMAGE)
    assert mismatch(kspace, IMAGE) < 1e-4 and kspace.calibration is None and "leaving them out" in caplog.text


def test_a_surface_coil_prescan_that_repeats_the_image_s_lines_is_not(write):
    prescan = cartesian_lines(scans.slice_image(seed=3), flags=[SURFACE_COIL])[5:15]
    kspace = io.read_kspace(write(HEADER, prescan + cartesian_lines(IMAGE)), IMAGE)
    assert kspace.samples.shape == (1, 1, 480) and mismatch(kspace, IMAGE) < 1e-4


def test_the_table_s_move_is_added_to_the_slab_s_position(write, caplog):
    table = "".join(nested(axis, mm) for axis, mm in zip("xyz", (16, 0, -30), strict=True))
    head = edited(HEADER, nested("measurementInformation/relativeTablePosition", table))
    seen = mj.Image(np.roll(np.pad(IMAGE.array, ((4, 4), (0, 0))), -2, 0), IMAGE.spacing)  # from the isocentre
    k = scans.lattice(IMAGE.shape, 1 / IMAGE.grid.fov).reshape(24, 20, 2)
    options = {"center_sample": 12, "axes": np.eye(3), "position": (0, 0, 5)}
    raw = write(
        head, [readout(scans.signal(seen, k[:, y]), counters={"kspace_encode_step_1": y}, **options) for y in range(20)]
    )
    assert io.read_field_of_view(raw).geometry.centre == (16, 0, -25)
    assert (
        mismatch(io.read_kspace(raw, mj.Image(IMAGE.array, IMAGE.spacing, mj.Geometry((0, 0, -25), np.eye(3)))), IMAGE)
        < 1e-4
    )
    assert "table" not in "".join(r.message for r in caplog.records if r.levelname == "WARNING")
    io.read_kspace(raw, IMAGE)
    assert "table moved" in caplog.text


def test_siemens_data_have_the_other_sign_and_their_own_centre_line(write, caplog):
    lines = cartesian_lines(IMAGE)[4:]
    for line in lines:
        line.data[:] = line.data.conj()
        line.idx.kspace_encode_step_1 -= 4
        line.idx.user[5] = 6
    assert mismatch(io.read_kspace(write(edited(HEADER, SIEMENS), lines)), IMAGE) < 1e-4
    assert not caplog.text


@pytest.mark.parametrize("third", [None, "zeros", "weights", "kz"])
@pytest.mark.parametrize("partitions_first", [False, True])
def test_a_stack_of_stars(write, third, partitions_first):
    spokes, lines = scans.spokes(12, 16, 2, 0.045), []
    for i, z in sorted(np.ndindex(12, 8), key=lambda pair: pair[::-1] if partitions_first else pair):
        k = np.c_[spokes[i], np.full(16, (z - 4) / 96)]
        stored = {None: k[:, :0], "zeros": 0 * k[:, 2], "weights": np.hypot(*k[:, :2].T), "kz": k[:, 2]}[third]
        counters = {"kspace_encode_step_1": i, "kspace_encode_step_2": z}
        lines.append(readout(scans.signal(VOLUME, k), np.c_[k[:, :2], stored] * 1000, counters=counters))
    # Siemens' converter gives such a scan's partitions a centre of 0.
    limits = nested("kspace_encoding_step_2", nested("maximum", 7) + nested("center", 0))
    head = edited(header(VOLUME.shape, VOLUME.grid.fov, trajectory="radial"))
    raw = write(head.replace("<encodingLimits/>", nested("encodingLimits", limits)), lines)
    assert "kspace_encoding_step_2" in h5py.File(raw)["dataset/xml"][0].decode()
    for options in [{"sign": -1}] + [{"reference": VOLUME}] * (third is None):
        assert mismatch(io.read_kspace(raw, **options), VOLUME) < 1e-4


def test_a_stack_of_stars_with_its_spokes_given_apart(write):
    spokes = scans.spokes(33, 8, 2, 0.045)
    lines = [
        readout(scans.signal(VOLUME, np.c_[spoke, np.full(8, (z - 4) / 96)]), counters={"kspace_encode_step_2": z})
        for z in range(8)
        for spoke in spokes
    ]
    raw = write(header(VOLUME.shape, VOLUME.grid.fov, trajectory="radial"), lines)
    assert mismatch(io.read_kspace(raw, trajectory=spokes, units="cycles/mm", sign=-1), VOLUME) < 1e-4


@pytest.mark.parametrize(
    ("head", "change", "cause"),
    [
        (HEADER, lambda y: {"counters": {}}, "same kspace_encode_step_1"),
        (HEADER, lambda y: {"counters": {"kspace_encode_step_1": 10}}, "same kspace_encode_step_1"),
        (HEADER, lambda y: {"counters": {"kspace_encode_step_1": 9 * y}}, "far outside"),
        (HEADER, lambda y: {"counters": {"kspace_encode_step_2": y}}, "counts partitions"),
        (HEADER, lambda y: {"center_sample": 99}, "center_sample 99"),
        (HEADER, lambda y: {"flags": [53]}, "compressed"),
        (RADIAL, lambda y: {"trajectory": np.zeros((24, 2))}, "does not store it"),
        (header((24, 20, 8), (1, 1, 1)), lambda y: {}, "same kspace_encode_step_2"),
        (edited(HEADER, inside=nested("parallelImaging/multiband/multiband_factor", 2)), lambda y: {}, "multiband"),
    ],
)
def test_readouts_without_a_usable_position_are_refused(write, head, change, cause):
    usual = ({"center_sample": 12, "counters": {"kspace_encode_step_1": y}} | change(y) for y in range(20))
    with pytest.raises(ValueError, match=cause):
        io.read_kspace(write(head, [readout(np.ones(24), **options) for options in usual]), sign=-1)


def test_headers_that_understate_the_scan(write, caplog):
    """Room for a trajectory that is left at zero, and oversampling that the encoded space leaves out."""
    k = scans.lattice((48, 20), [0.5, 1] / IMAGE.grid.fov).reshape(48, 20, 2)
    lines = [
        readout(scans.signal(IMAGE, k[:, y]), np.zeros((48, 2)), center_sample=24, counters={"kspace_encode_step_1": y})
        for y in range(20)
    ]
    assert mismatch(io.read_kspace(write(HEADER, lines), sign=-1), IMAGE) < 1e-4
    assert "oversampled 2-fold" in caplog.text


def test_of_several_measurements_the_adjustment_gives_way(tmp_path):
    other, adjustment = scans.slice_image(seed=3), nested("measurementInformation/protocolName", "AdjCoilSens")
    write_raw(raw := tmp_path / "raw.h5", edited(HEADER, adjustment), cartesian_lines(other))
    write_raw(raw, HEADER, cartesian_lines(IMAGE), "dataset_1")
    assert mismatch(io.read_kspace(raw, sign=-1), IMAGE) < 1e-4
    assert mismatch(io.read_kspace(raw, sign=-1, select={"measurement": 0}), other) < 1e-4


@pytest.mark.parametrize("coils", [(), (2,)])
def test_fastmri(tmp_path, coils):
    images = np.stack([scans.slice_image(seed=3).array, IMAGE.array])
    spectra = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(np.pad(images, ((0, 0), (12, 12), (0, 0))), (1, 2))), (1, 2))
    spectra[..., :3] = spectra[..., 5] = 0
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file["ismrmrd_header"] = edited(header(IMAGE.shape, IMAGE.grid.fov, oversampling=2, centre=7), SIEMENS)
        file["kspace"] = np.stack([np.broadcast_to(one, (*coils, 48, 20)) for one in spectra]).astype(np.complex64)
        file["reconstruction_rss"] = images
    with pytest.raises(ValueError, match="more than one slice"):
        io.read_kspace(path)
    reference = io.read_image(path, frame=1)
    assert reference.grid == io.read_field_of_view(path).grid == IMAGE.grid
    for given_reference in (reference, None):
        kspace = io.read_kspace(path, given_reference, select={"slice": 1})
        assert kspace.samples.shape == (1, math.prod(coils), 48 * 16) and mismatch(kspace, IMAGE) < 1e-4


def stamped(count, ticks, start=1000):
    spokes = scans.spokes(count, 24, 2, 0.055)
    return [readout(scans.signal(IMAGE, k), k, acquisition_time_stamp=start + ticks * i) for i, k in enumerate(spokes)]


def test_a_scan_with_no_counter_and_no_image_gets_frames_by_duration(write):
    raw = write(RADIAL, stamped(50, 8))
    for reference in (None, BLANK):
        np.testing.assert_allclose(io.read_kspace(raw, reference, sign=-1).times, 0.09 + 0.2 * np.arange(5))
    assert len(io.read_kspace(raw, IMAGE)) == len(io.read_kspace(raw, sign=-1, frame_duration=math.inf)) == 1
    assert len(io.read_kspace(raw, IMAGE, frame_duration=0.5)) == 2
    assert len(list(io.stream_kspace(raw, IMAGE, frame_duration=0.1))) == 10
    with pytest.raises(ValueError, match="no time stamps"):
        io.read_kspace(write(RADIAL, stamped(50, 0, 0)), sign=-1, frame_duration=0.2)


@pytest.mark.parametrize(("vendor", "seconds"), [("Siemens Healthineers", 2.5), ("Philips", 1), ("KomaMRI.jl", 1e-3)])
def test_the_clock_follows_the_vendor(write, vendor, seconds):
    raw = write(edited(RADIAL, SIEMENS.replace("SIEMENS", vendor)), stamped(3, 1000))
    np.testing.assert_allclose(
        io.read_kspace(raw, units="cycles/mm", sign=-1, frame_duration=math.inf).times, [seconds]
    )


@pytest.mark.parametrize("passes", [1, 6])
def test_default_frames_all_pass_the_centre(write, passes):
    lines = [line for _ in range(passes) for line in cartesian_lines(IMAGE)]
    for index, line in enumerate(lines):
        line.acquisition_time_stamp = 1000 + 10 * index
    assert io.read_kspace(write(HEADER, lines), sign=-1).samples.shape == (passes, 1, 480)


@settings(derandomize=True, max_examples=15, deadline=None, database=None)
@given(st.integers(1, 30), st.integers(1, 60), st.sampled_from([0, 34_559_900]))
def test_frames_by_duration_keep_each_readout_in_its_interval(tmp_path_factory, ticks, frame_ticks, start):
    lines = stamped(12, ticks, start)
    for line in lines:
        line.acquisition_time_stamp %= 34_560_000
    raw = write_raw(tmp_path_factory.getbasetemp() / "timed.h5", RADIAL, lines)
    kspace = io.read_kspace(raw, units="cycles/mm", sign=-1, frame_duration=frame_ticks * 2.5e-3)
    weights = np.ones(kspace.samples[:, 0].shape) if kspace.weights is None else kspace.weights
    expected = np.unique(np.arange(12) * ticks // frame_ticks, return_counts=True)[1]
    np.testing.assert_array_equal(weights.sum(1), 24 * expected)


@pytest.mark.parametrize(("start", "times"), [(1_735_000_000, None), (40_000_000, [0, 0.002])])
def test_the_time_at_which_ge_s_data_were_converted_is_not_the_scan_s(tmp_path, caplog, start, times):
    image, vendor = scans.slice_image(), scans.nested("acquisitionSystemInformation/systemVendor", "GE MEDICAL SYSTEMS")
    frames = [
        scans.cartesian_lines(image, counters={"repetition": t}, acquisition_time_stamp=start + 2 * t) for t in (0, 1)
    ]
    head = scans.edited(scans.header(image.shape, image.grid.fov), vendor)
    found = io.read_kspace(scans.write_raw(tmp_path / "a.h5", head, frames[0] + frames[1]), sign=-1).times
    assert found is None if times is None else np.allclose(found, times)
    assert ("converted" in caplog.text) == (times is None)
