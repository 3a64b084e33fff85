"""The compact export, respiratory bins, and the refusal of what a disk cannot hold."""

import csv
import json
import shutil

import jax.numpy as jnp
import numpy as np
import pydicom
import pytest
import SimpleITK as sitk

import motusjax as mj
from motusjax import io
from motusjax._cli import main
from tests.app.targets import scenes
from tests.io import results

PERIOD, STEP = 4.0, 0.1
TIMES = STEP * np.arange(245) + 0.73
FEET = -results.AXES[:, 2]


def vectors(path):
    return sitk.GetArrayFromImage(sitk.ReadImage(path))


def rows(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def low_rank(ndim=3, frames=5, **options):
    image, random = results.reference(ndim), np.random.default_rng(0)
    model = mj.LowRank(2, count=5, components=random.normal(0, 0.5, (2, *[5] * ndim, ndim)))
    motion = mj.Motion(model, random.normal(0, 2, (frames, 2)), image.grid, times=TIMES[:frames], **options)
    return mj.Result.from_motion(motion, image)


def breath(times=TIMES, power=4):
    """In mm. End-inhale is at whole multiples of the period."""
    return 8 * np.cos(np.pi * times / PERIOD) ** power


def translating(depths, direction=FEET, geometry=results.PLACE, **figures):
    parameters = np.c_[np.zeros((len(depths), 3)), np.outer(depths, direction)]
    return results.result_of(mj.Rigid(), parameters, results.reference(3, geometry), **figures)


@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.parametrize("tracked", [False, True])
def test_components_and_weights_rebuild_each_field(tmp_path, ndim, tracked):
    mask, shift = results.reference(ndim).array > 0.1, np.random.default_rng(1).normal(0, 3, (5, ndim))
    result = low_rank(ndim, **({"mask": mask, "shift": shift} if tracked else {}))
    *files, table = io.export(result, tmp_path, format="components", frames=[1, 3, 4])
    assert len(files) == 2 + ndim * tracked and table.name == "component-weights.csv"
    fields = io.export(result, tmp_path, format="itk")
    assert [(row["frame"], row["status"], row["time_s"]) for row in rows(table)][1:] == [
        ("3", "unchecked", "1.0300"),
        ("4", "unchecked", "1.1300"),
    ]
    for row in rows(table):
        rebuilt = sum(float(row[f"weight_{n}"]) * vectors(file) for n, file in enumerate(files))
        np.testing.assert_allclose(rebuilt, vectors(fields[int(row["frame"])]), atol=1e-5)
    component, field = sitk.ReadImage(files[-1]), sitk.ReadImage(fields[0])
    assert (component.GetOrigin(), component.GetDirection()) == (field.GetOrigin(), field.GetDirection())


def test_a_low_rank_track_of_a_region_is_the_mean_of_its_fields(tmp_path):
    region = results.reference().array > 0.05
    result = low_rank(mask=results.reference().array > 0.1, shift=np.arange(15).reshape(5, 3))
    io.write_tracks(result, tmp_path / "track.csv", mask=region)
    means = [vectors(file)[region.T].mean(0, float) for file in io.export(result, tmp_path, format="itk")]
    found = [[float(row[f"d{axis}_mm"]) for axis in "xyz"] for row in rows(tmp_path / "track.csv")]
    np.testing.assert_allclose(found, means, atol=2e-4)


@pytest.mark.parametrize(
    ("result", "options", "words"),
    [
        (results.rigid, {"format": "components"}, "Only low-rank"),
        (low_rank, {"format": "components", "inverse": True}, "no inverse"),
        (low_rank, {"format": "components", "phases": 10}, "no respiratory bins"),
        (low_rank, {"phases": 10, "amplitudes": 4}, "one of phases and amplitudes"),
        (low_rank, {"phases": 1}, "at least 2"),
        (results.rigid, {"phases": 10}, "no breaths"),
        (lambda: translating(0 * TIMES), {"amplitudes": 4}, "no breaths"),
        (lambda: translating(0.2 * TIMES), {"phases": 10}, "no breaths"),
        (lambda: translating(np.random.default_rng(0).normal(size=245)), {"phases": 10}, "no breaths"),
        (lambda: translating(breath()), {"phases": 100}, "would hold no frame"),
        (lambda: translating(breath(), status=mj.Status.OUTLIER), {"phases": 10}, "Nothing is left"),
    ],
)
def test_what_cannot_be_written_is_refused(tmp_path, result, options, words):
    with pytest.raises(ValueError, match=words):
        io.export(result(), tmp_path / "out", **{"format": "itk"} | options)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "result",
    [
        lambda: translating(breath(), times=TIMES),
        lambda: translating(breath() - 8),  # the reference is at inhale
        lambda: translating(8 - breath(TIMES + PERIOD / 2)),  # it lingers at inhale
        lambda: translating(breath(), -FEET, None),
        lambda: translating(breath(power=2), -FEET, None),
        lambda: translating(breath(power=2), FEET, None),
        lambda: translating(breath() + 0.1 * TIMES + np.random.default_rng(0).normal(0, 0.15, 245)),
    ],
)
def test_phase_zero_is_end_inhale(tmp_path, result):
    table = rows(io.export(result(), tmp_path, format="transform", phases=10)[-1])
    binned = np.array([row["bin"] != "" for row in table])
    assert (binned == ((TIMES > PERIOD) & (TIMES < 6 * PERIOD))).mean() > 0.99
    phases = np.array([float(row["phase_percent"]) for row in table if row["bin"]])
    assert np.abs((phases - 100 * TIMES[binned] / PERIOD + 50) % 100 - 50).max() < 1.5
    assert [row["bin"] for row in table if row["bin"]] == [f"{round(p / 10) % 10 * 10:02d}" for p in phases]


class Bulge(mj.Model):
    """Not linear in its parameter."""

    def initial(self, grid):
        return np.zeros(1)

    def displacement(self, parameters, points, grid):
        return parameters[0] ** 2 * (1 + 0.2 * jnp.sin(points[:, :1] / 20)) * FEET[None].astype(points.dtype)


def breathing_motion(name, image):
    depth, random = breath(TIMES[::4]) * np.linspace(0.7, 1.3, 62), np.random.default_rng(0)
    components = FEET + random.normal(0, 0.2, (2, 5, 5, 5, 3))
    if name == "tracked":
        model, shift = mj.LowRank(2, count=5, components=components), random.normal(0, 0.1, (62, 3))
        return mj.Motion(model, np.c_[depth, np.roll(depth, 1) / 5], image.grid, mask=image.array > 0.05, shift=shift)
    model, parameters = {
        "rigid": (mj.Rigid(), np.outer(depth, [0.02, 0, 0.01, *FEET])),
        "spline": (mj.BSpline(count=5), np.multiply.outer(depth, components[0])),
        "own": (Bulge(), depth[:, None] ** 0.5),
    }[name]
    return mj.Motion(model, parameters, image.grid)


@pytest.mark.parametrize("name", ["rigid", "spline", "tracked", "own"])
def test_a_bin_holds_the_mean_of_its_frames_fields(tmp_path, name):
    result = mj.Result.from_motion(breathing_motion(name, results.reference()), results.reference())
    *files, table = io.export(result, tmp_path, format="itk", phases=4)
    assert [file.name for file in files] == [f"displacement-phase-{n}.nii.gz" for n in ("00", "25", "50", "75")]
    fields = np.stack([vectors(file) for file in io.export(result, tmp_path, format="itk")])
    for file in files:
        members = [row["bin"] == file.name[19:21] for row in rows(table)]
        np.testing.assert_allclose(vectors(file), fields[members].mean(0), atol=0.01 if name == "own" else 1e-4)


def test_flagged_frames_and_a_pause_are_in_no_bin(tmp_path):
    times = STEP * np.arange(480) + 0.73
    depths, status = breath(times) * ((times < 22) | (times > 30)), np.zeros(480)
    depths[100:103], status[100:103] = 40, [mj.Status.OUTLIER, mj.Status.POOR_FIT, mj.Status.OUTLIER]
    with pytest.warns(UserWarning, match="leave out frames 100 .outlier., 101"):
        *files, table = io.export(translating(depths, status=status, times=times), tmp_path, format="itk", phases=10)
    left_out = np.array([row["bin"] == "" for row in rows(table)])
    assert (left_out == ((np.abs(times - 26) < 6) | (times < 4) | (times > 48) | (status > 0))).all()
    assert rows(table)[101]["status"] == "poor fit"
    np.testing.assert_allclose(vectors(files[5]), 0, atol=0.01)


def test_amplitude_bins_are_equally_full_and_start_at_the_deepest(tmp_path):
    depths = breath(np.cumsum(np.repeat([0.1, 0.4, 0.05, 0.2], 60))) * np.linspace(0.5, 1.5, 240)
    *files, table = io.export(translating(depths), tmp_path, format="itk", amplitudes=4)
    expected = np.sort(depths)[::-1].reshape(4, -1).mean(1)
    np.testing.assert_allclose([vectors(file)[0, 0, 0] for file in files], np.outer(expected, [0, 0, -1]), atol=1e-4)
    np.testing.assert_allclose([float(row["amplitude_mm"]) for row in rows(table)], depths, atol=1e-3)


def test_contours_images_and_sidecars_name_their_phase(tmp_path, capsys):
    result, centre = translating(breath(), times=TIMES), np.array(results.PLACE.centre)
    result.save(saved := str(tmp_path / "result.h5"))
    structures = scenes.write_rtstruct(tmp_path / "rs.dcm", {"GTV": scenes.sliced_ball(centre, 9)})
    common = [saved, str(structures), "--registered", "--phases", "4", "-o", str(tmp_path)]
    assert not main(["warp", *common]) and not main(["warp", *common, "--format", "rtstruct"])
    assert not main(["export", saved, "--format", "strain", "--phases", "4", "-o", str(tmp_path)])

    depth = breath()[[row["bin"] == "00" for row in rows(tmp_path / "GTV-phases.csv")]].mean()
    moved = io.read_image(tmp_path / "GTV-phase-00.nii.gz")
    np.testing.assert_allclose(scenes.centre_of(moved), centre - [0, 0, depth], atol=0.5)
    rois = pydicom.dcmread(tmp_path / "moved-structures.dcm").StructureSetROISequence
    assert [roi.ROIName for roi in rois] == [*(f"GTV phase {n}%" for n in (0, 25, 50, 75)), "GTV ITV"]
    assert rois[1].ROIDescription == "Phase 25%: mean of 50 frames"
    sidecar = json.loads((tmp_path / "strain-phase-75.json").read_text())
    assert (sidecar["Phase"], sidecar["Status"], "Time" in sidecar) == (75, "mean of 50 frames", False)
    assert main(["warp", *common]) and "--force" in capsys.readouterr().err


@pytest.fixture
def free_space(monkeypatch):
    usage = shutil.disk_usage(".")
    return lambda free: monkeypatch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=int(free)))


def test_an_export_that_the_disk_cannot_hold_is_refused_and_one_that_it_can_is_not(tmp_path, free_space):
    result = low_rank(frames=20)
    size = sum(file.stat().st_size for file in io.export(result, tmp_path / "first", format="itk"))
    free_space(0.9 * size)
    with pytest.raises(OSError, match=r"20 files .* about 1.\d+ MB.* free.*--format components.*--phases.*--frames"):
        io.export(result, tmp_path / "new" / "second", format="itk")
    assert not (tmp_path / "new").exists()
    assert len(io.export(result, tmp_path / "first", format="itk")) == 20  # in place of the earlier ones
    assert len(io.export(result, tmp_path / "compact", format="components")) == 3
    free_space(1.1 * size)
    assert len(io.export(result, tmp_path / "second", format="itk")) == 20


def test_other_writers_of_many_frames_are_refused_too(tmp_path, free_space, capsys):
    result, centre = low_rank(frames=20), np.array(results.PLACE.centre)
    result.save(tmp_path / "result.h5")
    io.write_image(scenes.painted(scenes.gaussian(centre)), tmp_path / "dose.nii.gz")
    io.write_image(ball := scenes.painted(scenes.ball(centre, 9)), tmp_path / "ball.nii.gz")
    structures = scenes.write_rtstruct(tmp_path / "rs.dcm", {"GTV": scenes.sliced_ball(centre, 9)})
    before, warp = set(tmp_path.iterdir()), ["warp", str(tmp_path / "result.h5"), "-o", str(tmp_path / "out")]
    free_space(1e5)
    assert main([*warp, str(tmp_path / "dose.nii.gz")]) and "100 kB free" in capsys.readouterr().err
    with pytest.raises(OSError, match="The contours would take"):
        io.write_structures(result, tmp_path / "moved.dcm", {"GTV": ball}, dicom=structures, registered=True)
    with pytest.raises(OSError, match="2000 rows"):
        io.write_tracks(result, tmp_path / "tracks.csv", points=np.tile(centre, (100, 1)))
    assert set(tmp_path.iterdir()) == before
    # Masks compress so well that they fit.
    assert not main([*warp, str(tmp_path / "ball.nii.gz")])
