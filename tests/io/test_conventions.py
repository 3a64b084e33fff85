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
