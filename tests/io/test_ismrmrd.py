import itertools
import logging
import shutil
import subprocess

import h5py
import ismrmrd
import nibabel
import numpy as np
import pytest

import motusjax as mj
from motusjax import io
from tests.io import scans
from tests.io.scans import OBLIQUE, cartesian_lines, header, mismatch, readout, write_raw

IMAGE = scans.slice_image()
HEADER = header(IMAGE.shape, IMAGE.grid.fov)
VOLUME = scans.body((12, 11, 10))
AFFINE = np.block([[OBLIQUE * [15, 16, 17], np.c_[[-70, -90, -60]]], [np.eye(4)[3]]])
POINTS = nibabel.affines.apply_affine(AFFINE, np.indices(VOLUME.shape).reshape(3, -1).T) * [-1, -1, 1]  # LPS
ORDERS = list(itertools.product(itertools.permutations(range(3)), itertools.product((1, -1), repeat=3)))


def write_slab(path, axes, sign=-1):
    """An off-centre slab with twofold readout oversampling, computed in patient coordinates."""
    matrix, fov, position = (8, 7, 6), np.array([200.0, 190, 180]), POINTS.mean(0) + np.array([9, -14, 11])
    k = scans.lattice((16, 7, 6), 1 / (fov * [2, 1, 1]))
    samples = scans.dense(VOLUME, (POINTS - position) @ np.transpose(axes), -sign * k).reshape(16, 7, 6)
    lines = [
        readout(
            samples[:, y, z],
            center_sample=8,
            axes=axes,
            position=position,
            counters={"kspace_encode_step_1": y, "kspace_encode_step_2": z},
        )
        for y, z in np.ndindex(7, 6)
    ]
    return write_raw(path, header(matrix, fov, oversampling=2), lines), position


def reoriented(path, order=(0, 1, 2), flips=(1, 1, 1)):
    nibabel.save(nibabel.Nifti1Image(VOLUME, AFFINE).as_reoriented(np.c_[order, flips]), path)
    return io.read_image(path)


def test_all_48_orientations_of_the_reference_with_an_oblique_off_centre_slab(tmp_path):
    raw, _ = write_slab(tmp_path / "raw.h5", OBLIQUE @ OBLIQUE)
    assert len(ORDERS) == 48
    for order, flips in ORDERS:
        reference = reoriented(tmp_path / "reference.nii", order, flips)
        assert mismatch(io.read_kspace(raw, reference, sign=-1, check=False), reference) < 1e-4


def test_all_48_orientations_of_the_slab(tmp_path):
    reference = reoriented(tmp_path / "reference.nii")
    for order, flips in ORDERS:
        raw, _ = write_slab(tmp_path / "raw.h5", np.eye(3)[list(order)] * flips)
        assert mismatch(io.read_kspace(raw, reference, sign=-1, check=False), reference) < 1e-4


@pytest.mark.parametrize("sign", [-1, 1])
def test_the_sign_of_an_off_centre_slab_is_found(tmp_path, caplog, sign):
    reference = reoriented(tmp_path / "reference.nii", (2, 0, 1), (1, -1, 1))
    with caplog.at_level(logging.INFO, "motusjax"):
        kspace = io.read_kspace(write_slab(tmp_path / "raw.h5", OBLIQUE.T, sign)[0], reference)
    assert mismatch(kspace, reference) < 1e-4
    assert f"sign {sign:+d}" in caplog.text


def test_without_a_reference_the_data_lie_in_the_scans_own_field_of_view(tmp_path):
    raw, position = write_slab(tmp_path / "raw.h5", OBLIQUE.T)
    view = io.read_field_of_view(raw)
    assert view.shape == (8, 7, 6)
    assert not view.array.any()
    np.testing.assert_allclose(view.grid.fov, (200, 190, 180))
    np.testing.assert_allclose(view.geometry.centre, position, atol=1e-4)
    np.testing.assert_allclose(view.geometry.axes, OBLIQUE.T, atol=1e-6)
    for kspace in (io.read_kspace(raw), io.read_kspace(raw, view)):
        expected = scans.dense(VOLUME, (POINTS - position) @ OBLIQUE, kspace.trajectory)
        np.testing.assert_allclose(kspace.samples[0], expected, atol=1e-4 * VOLUME.sum())


def test_a_slab_that_moves_between_readouts(tmp_path):
    reference, k = reoriented(tmp_path / "reference.nii"), scans.spokes(4, 8, 3, 0.02)
    lines = []
    for i, spoke in enumerate(k):
        axes, position = np.linalg.matrix_power(OBLIQUE, i), POINTS.mean(0) + 5 * i
        lines.append(
            readout(scans.dense(VOLUME, (POINTS - position) @ axes.T, spoke), spoke, axes=axes, position=position)
        )
    raw = write_raw(tmp_path / "raw.h5", header((8, 8, 8), (200, 200, 200), trajectory="radial"), lines)
    assert mismatch(io.read_kspace(raw, reference, units="cycles/mm", sign=-1), reference) < 1e-4


def test_only_imaging_readouts_are_samples_and_noise_is_kept(tmp_path):
    lines = cartesian_lines(IMAGE, sample_time_us=2.0)
    lines[10].set_flag(ismrmrd.ACQ_IS_PARALLEL_CALIBRATION)
    lines[10].set_flag(ismrmrd.ACQ_IS_PARALLEL_CALIBRATION_AND_IMAGING)
    kinds = "PARALLEL_CALIBRATION NAVIGATION_DATA PHASECORR_DATA HPFEEDBACK_DATA RTFEEDBACK_DATA DUMMYSCAN_DATA"
    others = [readout(np.ones((3, 5)), flags=[getattr(ismrmrd, f"ACQ_IS_{kind}")]) for kind in kinds.split()]
    noise = [
        readout(np.ones((coils, 9)), flags=[ismrmrd.ACQ_IS_NOISE_MEASUREMENT], sample_time_us=8.0) for coils in (1, 2)
    ]
    raw = write_raw(tmp_path / "raw.h5", HEADER, [*noise, *others, *lines[:5], *others, *lines[5:]])
    kspace = io.read_kspace(raw, IMAGE)
    assert kspace.samples.shape == (1, 1, 24 * 20)
    assert mismatch(kspace, IMAGE) < 1e-4
    np.testing.assert_array_equal(kspace.noise, np.full((1, 9), 2))
    assert "20 imaging, 2 noise, 12 other" in io.describe(raw)
    assert "SECRET" not in io.describe(raw)


@pytest.mark.parametrize("reversed_centre", [8, 15])
def test_partial_echoes_discarded_samples_and_reversed_lines(tmp_path, reversed_centre):
    """A reversed line's centre may be counted as stored (15), or repeat that of the forward lines (8)."""
    full, lines = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(IMAGE.array))), []
    for y in range(4, 20):
        values = np.r_[1e6, 1e6, full[6:, y], [1e6] * 4]
        fields = {"center_sample": 8, "discard_pre": 2, "discard_post": 4}
        if y % 2:
            values = values[::-1]
            fields = {"center_sample": reversed_centre, "discard_pre": 4, "discard_post": 2, "flags": [22]}
        lines.append(readout(values, counters={"kspace_encode_step_1": y - 4}, **fields))
    kspace = io.read_kspace(write_raw(tmp_path / "raw.h5", header(IMAGE.shape, IMAGE.grid.fov, centre=6), lines), IMAGE)
    assert kspace.samples.shape == (1, 1, 18 * 16)
    assert mismatch(kspace, IMAGE) < 1e-4


def test_frames_from_counters_or_a_count(tmp_path):
    images = [mj.Image(np.roll(IMAGE.array, t, 0), IMAGE.spacing) for t in range(2)]
    first, second = (cartesian_lines(image, counters={"repetition": t}) for t, image in enumerate(images))
    raw = write_raw(tmp_path / "raw.h5", HEADER, [line for pair in zip(second, first, strict=True) for line in pair])
    kspace = io.read_kspace(raw, IMAGE)
    assert (kspace.trajectory.shape, kspace.weights) == ((480, 2), None)
    assert max(mismatch(kspace, image, t) for t, image in enumerate(images)) < 1e-4

    kspace = io.read_kspace(write_raw(raw, HEADER, first), IMAGE, readouts_per_frame=8)
    assert kspace.trajectory.shape == (3, 8 * 24, 2)
    np.testing.assert_array_equal(kspace.weights.sum(1), [8 * 24, 8 * 24, 4 * 24])
    assert (kspace.trajectory[2, 4 * 24 :] == kspace.trajectory[2, 4 * 24 - 1]).all()
    assert mismatch(kspace, IMAGE, 1) < 1e-4


def test_slices_and_contrasts_are_never_mixed(tmp_path):
    other = scans.slice_image(seed=5)
    lines = cartesian_lines(other, axes=np.eye(3))
    lines += cartesian_lines(IMAGE, axes=np.eye(3), position=(0, 0, 10), counters={"slice": 1})
    raw = write_raw(tmp_path / "raw.h5", HEADER, lines)
    reference = mj.Image(IMAGE.array, IMAGE.spacing, mj.Geometry((0, 0, 10), np.eye(3)))
    with pytest.raises(ValueError, match=r"more than one slice.*--select"):
        io.read_kspace(raw)
    with pytest.raises(ValueError, match=r"10\.0 mm from the reference's"):
        io.read_kspace(raw, reference, select={"slice": 0})
    with pytest.raises(ValueError, match="no imaging readouts with"):
        io.read_kspace(raw, reference, select={"slice": 2})
    with pytest.raises(ValueError, match="2D scan, but the reference is 3D"):
        io.read_kspace(raw, mj.Image(VOLUME, 5))
    assert mismatch(io.read_kspace(raw, reference, select={"slice": 1}), IMAGE) < 1e-4


@pytest.mark.parametrize(("units", "factor"), [("cycles/voxel", IMAGE.spacing), ("cycles/fov", IMAGE.grid.fov)])
def test_a_stored_trajectory_with_density_weights(tmp_path, caplog, units, factor):
    k = scans.spokes(20, 24, 2, 0.055)
    lines = [readout(scans.signal(IMAGE, spoke), np.c_[spoke * factor, np.arange(24)]) for spoke in k]
    raw = write_raw(tmp_path / "raw.h5", header(IMAGE.shape, IMAGE.grid.fov, trajectory="radial"), lines)
    for reference in (IMAGE, None):
        caplog.clear()
        with caplog.at_level(logging.INFO, "motusjax"):
            np.testing.assert_allclose(io.read_kspace(raw, reference).trajectory, k.reshape(-1, 2), atol=1e-7)
        assert f"units {units}" in caplog.text


def test_a_trajectory_from_outside_whose_units_the_header_cannot_tell(tmp_path):
    k = scans.spokes(20, 24, 2, 0.02)
    lines = [readout(scans.signal(IMAGE, spoke)) for spoke in k]
    raw = write_raw(tmp_path / "raw.h5", header(IMAGE.shape, IMAGE.grid.fov, trajectory="radial"), lines)
    with pytest.raises(ValueError, match="does not store it"):
        io.read_kspace(raw, IMAGE)
    with pytest.raises(ValueError, match="--units"):
        io.read_kspace(raw, trajectory=k * 1000)
    with pytest.raises(ValueError, match="different scans"):
        io.read_kspace(raw, trajectory=k[:19], units="cycles/mm")
    assert mismatch(io.read_kspace(raw, trajectory=k * 1000, units="cycles/m"), IMAGE) < 1e-4


@pytest.mark.skipif(not shutil.which("ismrmrd_generate_cartesian_shepp_logan"), reason="needs ismrmrd-tools")
@pytest.mark.parametrize("options", [[], ["--k-coordinates"]])
def test_a_file_from_the_ismrmrd_tools(tmp_path, options):
    raw = tmp_path / "raw.h5"
    command = ["ismrmrd_generate_cartesian_shepp_logan", "-m", "32", "-c", "3", "-r", "2", "-n", "0", "-C", "-o", raw]
    subprocess.run([*command, *options], check=True, capture_output=True, timeout=60)
    with h5py.File(raw) as file:
        phantom, maps = (file[f"dataset/{name}"][0].view(np.complex64).T for name in ("phantom", "csm"))
    spacing = io.read_field_of_view(raw).spacing
    kspace = io.read_kspace(raw, mj.Image(phantom, spacing))
    assert (kspace.samples.shape, kspace.noise.shape) == ((2, 3, 64 * 32), (3, 64))
    expected = scans.signal(mj.Image(phantom * maps[..., 1], spacing), kspace.trajectory)
    np.testing.assert_allclose(kspace.samples[1, 1] * (64 * 32) ** 0.5, expected, atol=1e-4 * np.abs(expected).max())


def test_a_scan_behind_an_external_link_is_read(tmp_path):
    write_raw(tmp_path / "scan.h5", HEADER, cartesian_lines(IMAGE))
    with h5py.File(tmp_path / "link.h5", "w") as file:
        file["dataset"] = h5py.ExternalLink("scan.h5", "/dataset")
    assert mismatch(io.read_kspace(tmp_path / "link.h5"), IMAGE) < 1e-4
