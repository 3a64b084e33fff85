import logging

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import motusjax as mj
from motusjax import io
from tests.io import scans

REFERENCE = mj.Image(scans.body((20, 22, 18)), 12.0)
POINTS = scans.lattice(REFERENCE.shape, 12.0)
K = scans.spokes(30, 24, 3, 1 / 25).reshape(-1, 3)
PER_MM = {
    "cycles/mm": 1,
    "rad/m": 2000 * np.pi,
    "cycles/fov": REFERENCE.grid.fov,
    "cycles/voxel": 12,
    "rad/voxel": 75.4,
}


def head_turn(points):
    return Rotation.from_rotvec(np.radians([6, -6, 5.3])).apply(points) + np.array([9, -9, 8])


def breath(points):
    """25 mm at the centre, and little at the body's wall."""
    return points + np.exp(-((points / 70) ** 2).sum(1))[:, None] * [5, 0, 24.5]


def measured(array=REFERENCE.array, motion=head_turn, coils=1, k=K):
    """With an unknown gain, surface coils, a phase that the reference lacks, and noise."""
    rng = np.random.default_rng(2)
    places = 150 * scans.spokes(coils, 2, 3, 1)[:, :1]
    maps = (1 + ((POINTS - places) ** 2).sum(-1) / 100**2) ** -1.5 if coils > 1 else 1
    phase = np.exp(1j * rng.normal(size=(coils, 3)) @ POINTS.T / 150)
    samples = scans.dense(array.ravel() * maps * phase, motion(POINTS), k)
    return 3e-7j * (samples + 0.02 * samples.std() * rng.normal(size=(*samples.shape, 2)) @ [1, 1j])[None]


@pytest.fixture
def read(tmp_path):
    def read(samples, trajectory=K, reference=REFERENCE, **options):
        np.save(tmp_path / "samples.npy", samples)
        return io.read_kspace(tmp_path / "samples.npy", reference, trajectory=trajectory, **options)

    return read


@pytest.mark.parametrize(
    ("units", "sign", "motion", "coils"),
    [
        ("cycles/mm", 1, head_turn, 1),
        ("rad/m", -1, breath, 1),
        ("cycles/fov", 1, breath, 6),
        ("cycles/voxel", -1, head_turn, 6),
        ("rad/voxel", 1, head_turn, 3),
    ],
)
def test_units_and_sign_are_found_despite_motion_and_coils(read, caplog, units, sign, motion, coils):
    with caplog.at_level(logging.INFO, "motusjax"):
        kspace = read(measured(motion=motion, coils=coils), -sign * K * PER_MM[units])
    np.testing.assert_allclose(kspace.trajectory, K, 1e-4, 1e-8)
    assert f"units {units} and sign {sign:+d}" in caplog.text


def test_frames_of_one_spoke_are_pooled(read):
    kspace = read(measured().reshape(30, 24), 12 * K.reshape(30, 24, 3))
    np.testing.assert_allclose(kspace.trajectory.reshape(-1, 3), K, atol=1e-8)


def test_a_symmetric_object_cannot_tell_the_sign(read):
    symmetric = mj.Image(REFERENCE.array + REFERENCE.array[::-1, ::-1, ::-1], 12.0)
    samples = measured(symmetric.array)
    with pytest.raises(ValueError, match=r"symmetric object or few samples: give sign \(--sign\)"):
        read(samples, reference=symmetric)
    np.testing.assert_allclose(read(samples, reference=symmetric, sign=1).trajectory, -K, atol=1e-8)


@pytest.mark.parametrize("array", [scans.body(REFERENCE.shape, seed=9) ** 2, None])
@pytest.mark.parametrize("options", [{}, {"units": "cycles/mm", "sign": -1}])
def test_data_of_something_else_are_refused(read, array, options):
    samples = np.random.default_rng(0).normal(size=len(K)) if array is None else measured(array)
    with pytest.raises(ValueError, match="another subject"):
        read(samples, **options)
    assert read(samples, units="cycles/mm", check=False).samples.shape == (1, 1, len(K))


def test_reversed_and_swapped_axes_are_named(read):
    samples = measured()
    with pytest.raises(ValueError, match=r"components taken as \(-k0, k1, k2\)"):
        read(samples, K * [-1, 1, 1], units="cycles/mm", sign=-1)
    with pytest.raises(ValueError, match=r"components taken as \(k1, k0, k2\)"):
        read(samples, K[:, [1, 0, 2]])


@pytest.mark.parametrize(("options", "blamed"), [({"sign": 1}, "sign"), ({"units": "cycles/fov"}, "units")])
def test_a_wrong_option_is_named(read, options, blamed):
    with pytest.raises(ValueError, match=rf"with units cycles/mm and sign -1.*correct {blamed} "):
        read(measured(), **options)


def test_too_few_samples_need_both_options(read, caplog):
    samples = measured(k=K[:24])
    with pytest.raises(ValueError, match=r"too few samples.*--units.*--sign"):
        read(samples, K[:24])
    np.testing.assert_allclose(read(samples, K[:24], units="cycles/mm", sign=-1).trajectory, K[:24], atol=1e-8)
    assert "too few samples" in caplog.text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"units": "furlongs"}, "must be one of cycles/fov"),
        ({"sign": 0}, "-1 or \\+1"),
        ({"readouts_per_frame": 0}, "from 1 up"),
        ({"select": {"slice": 0}}, "no counters"),
        ({"trajectory": K[:, :2]}, "2D trajectory, but the reference is 3D"),
        ({"trajectory": K * np.nan}, "NaN"),
        ({"reference": None}, "--units"),
    ],
)
def test_bad_options(read, options, message):
    with pytest.raises(ValueError, match=message):
        read(np.ones(len(K)), **options)


def mirror_phantom(shift=0.0, winding=0):
    """Symmetric about one axis, and nearly so about the other."""
    x, y = np.moveaxis(scans.lattice((64, 64), 3.5).reshape(64, 64, 2) - [shift, 0], -1, 0)
    disc = lambda a, b, radius: 1 / (1 + np.exp(np.hypot(x - a, y - b) - radius))  # noqa: E731
    values = disc(0, 0, 90) - 0.8 * (disc(35, 25, 20) + disc(35, -25, 20)) + disc(-45, 0, 12)
    return mj.Image(values * np.exp(2j * np.pi * winding * x / 180), 3.5)


@pytest.mark.parametrize("sign", [-1, 1])
@pytest.mark.parametrize("vendor", ["", scans.SIEMENS])
def test_raw_data_that_the_reference_does_not_bear_out_are_read_with_a_warning(tmp_path, caplog, sign, vendor):
    reference, moved = mirror_phantom(), mirror_phantom(4.0, winding=3)
    stored = moved if sign < 0 and not vendor else mj.Image(np.roll(moved.array[::-1, ::-1], 1, (0, 1)), 3.5)
    head = scans.edited(scans.header(moved.shape, moved.grid.fov), vendor)
    kspace = io.read_kspace(scans.write_raw(tmp_path / "a.h5", head, scans.cartesian_lines(stored)), reference)
    assert scans.mismatch(kspace, moved) < 1e-3 and "does not look like" in caplog.text


def test_arrays_that_state_their_units_and_sign_are_read_with_a_warning(tmp_path, caplog):
    np.savez(tmp_path / "a.npz", samples=np.sin(np.arange(len(K)) ** 2), trajectory=K, units="cycles/mm", sign=1)
    np.testing.assert_allclose(io.read_kspace(tmp_path / "a.npz", REFERENCE).trajectory, -K, atol=1e-8)
    assert "does not look like" in caplog.text


@pytest.mark.parametrize("start", [0, 24])
def test_spokes_without_their_trajectory_do_not_pass_as_a_grid(tmp_path, caplog, start):
    image = scans.slice_image()
    blank, k = mj.Image(0 * image.array, image.spacing), scans.spokes(20, 48, 2, 1 / 18)[:, start:]
    spokes = scans.signal(image, k.reshape(-1, 2)).reshape(20, -1)
    head = scans.header(spokes.shape[::-1], image.grid.fov)
    io.read_kspace(scans.write_raw(tmp_path / "a.h5", head, scans.cartesian_lines(image)), blank, sign=-1)
    io.read_kspace(scans.write_cfl(tmp_path / "a", np.fft.fftshift(np.fft.fft2(image.array))), blank)
    assert not caplog.text

    np.save(tmp_path / "a.npy", spokes)
    for path in (tmp_path / "a.npy", scans.write_cfl(tmp_path / "a", spokes.T[None])):
        with pytest.raises(ValueError, match=r"radial spokes.*--trajectory"):
            io.read_kspace(path, blank)
    assert io.read_kspace(path, blank, check=False).samples.size == spokes.size and "radial spokes" in caplog.text
    readouts = [scans.readout(one, counters={"kspace_encode_step_1": y}) for y, one in enumerate(spokes)]
    io.read_kspace(scans.write_raw(tmp_path / "a.h5", head, readouts))
    assert "a.h5 is read as a Cartesian grid" in caplog.text
