import csv
import json
import re
from pathlib import Path

import numpy as np
import pydicom
import pytest
from scipy.spatial.transform import Rotation

import motusjax as mj
from motusjax._motion.breathing import rhythm_of
from tests.app.targets import scenes
from tests.app.targets.scenes import ball, centre_of, gaussian, painted, places
from tests.cli.conftest import command  # noqa: F401
from tests.io import results

CENTRE, SHIFTS = np.array(results.PLACE.centre), np.array([[0, 0, 0], [3.0, -2, 5]])
NAME = "../<b>GTV"


@pytest.fixture
def run(command):  # noqa: F811
    scenes.shifted(SHIFTS, times=[0.25, 1.5]).save("result.h5")
    mj.io.write_image(painted(ball(CENTRE, 9)), "tumour.nii.gz")
    scenes.write_rtdose(Path("dose.dcm"), gaussian(CENTRE, 12), CENTRE - 19, 2 * np.arange(20))
    scenes.write_rtstruct(Path("rs.dcm"), {NAME: scenes.sliced_ball(CENTRE, 9), "Marker": [CENTRE[None]]})
    return command


def rows(path, **options):
    return list(csv.DictReader(Path(path).read_text().splitlines(), **options))


@pytest.mark.parametrize("source", ["tumour.nii.gz", "dose.dcm", f"rs.dcm --structure {NAME}"])
def test_each_frame_gets_a_file(run, source):
    assert run(f"warp result.h5 {source} -o out").code == 0
    moved = [mj.io.read_image(path) for path in sorted(Path("out").iterdir())]
    np.testing.assert_allclose(list(map(centre_of, moved)), CENTRE + SHIFTS, atol=0.5)
    assert run(f"warp result.h5 {source} -o out").refused("--force")
    assert "still holds 1" in run(f"warp result.h5 {source} -o out --force --frames 1").err


def test_accumulation_and_the_internal_target_volume(run):
    assert run("warp result.h5 dose.dcm --accumulate -o out").code == 0
    assert run("warp result.h5 dose.dcm dose.dcm --accumulate -o twice.nii").code == 0
    once, twice = map(mj.io.read_image, ("out/dose-accumulated.nii.gz", "twice.nii"))
    np.testing.assert_allclose(centre_of(once), CENTRE - SHIFTS.mean(0), atol=0.1)
    np.testing.assert_allclose(twice.array, 2 * once.array, atol=1e-4)

    assert run("warp result.h5 tumour.nii.gz --itv -o out").code == 0
    itv = mj.io.read_image("out/tumour-itv.nii.gz")
    assert np.mean(itv.array != ball(CENTRE, 9)(places(itv)) | ball(CENTRE + SHIFTS[1], 9)(places(itv))) < 0.003
    for _ in range(2):
        assert run(f"warp result.h5 rs.dcm --structure {NAME} --format rtstruct --itv -o itv.dcm --force").code == 0
    assert [roi.ROIName for roi in pydicom.dcmread("itv.dcm").StructureSetROISequence] == [f"{NAME} ITV"]
    np.testing.assert_allclose(centre_of(mj.io.read_structure("itv.dcm")), CENTRE + SHIFTS.mean(0), atol=0.3)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("warp result.h5 rs.dcm -o out", "--structure"),
        ("warp result.h5 tumour.nii.gz --structure GTV -o out", "no structures"),
        ("warp result.h5 tumour.nii.gz --format rtstruct -o out", "--dicom"),
        ("warp result.h5 dose.dcm --format rtstruct --dicom rs.dcm -o out", "no mask"),
        ("warp result.h5 dose.dcm --itv -o out", "no mask"),
        ("warp result.h5 dose.dcm dose.dcm -o out", "--accumulate"),
        ("warp result.h5 rs.dcm --accumulate -o out", "structure set"),
        ("warp result.h5 tumour.nii.gz --itv -o tumour.nii.gz --force", "an input"),
        ("report result.h5 --structure GTV -o out", "--target"),
        ("reconstruct tumour.nii.gz scan.npz --mask rs.dcm -o out", "--mask-structure"),
        ("export result.h5 --format bids -o out", ".tsv"),
    ],
)
def test_refusals(run, line, cause):
    assert run(line).refused(cause) and not Path("out").exists()


def test_tables_end_in_seconds(run):
    assert run(f"export result.h5 --format tracks --mask rs.dcm --structure {NAME} -o tracks.csv").code == 0
    assert run("export result.h5 --format rigid -o rigid.csv").code == 0
    for last in (rows("tracks.csv")[-1], rows("rigid.csv")[-1]):
        assert list(last.items())[-2:] == [("status", "converged"), ("time_s", "1.5000")]
    np.testing.assert_allclose([float(rows("tracks.csv")[-1][f"{a}_mm"]) for a in "xyz"], CENTRE + SHIFTS[1], atol=0.5)
    assert mj.load("result.h5").motion[1].times.tolist() == [1.5]


def test_head_motion_has_its_framewise_displacement(command):  # noqa: F811
    angles = np.array([[0, 0, 0], [0.02, -0.03, 0.04], [0, 0, 0], [0, 0, 0]])
    turns = Rotation.from_euler("xyz", angles).as_rotvec() @ results.AXES.T * np.linalg.det(results.AXES)
    poses = np.c_[turns, np.outer([0, 1, 0, 0], [1, -2, 0.5]) @ results.AXES.T]
    results.result_of(mj.Rigid(), poses, results.reference(), status=np.array([0, 0, 3, 0])).save("head.h5")
    assert "frame 2 (no signal)" in command("export head.h5 --format bids -o head.tsv").err
    table = rows("head.tsv", delimiter="\t")
    np.testing.assert_allclose(np.array(list(table[1].values())[:7], float), [1, -2, 0.5, *angles[1], 8], atol=1e-4)
    assert [table[n]["framewise_displacement"] for n in (0, 2, 3)] == ["n/a"] * 3 and table[2]["rot_x"] == "n/a"
    assert list(json.loads(Path("head.json").read_text())) == list(table[0])


def test_the_report_outlines_a_target_and_measures_its_path(run):
    times = 0.4 * np.arange(40)
    shifts = np.outer(4 * np.cos(2 * np.pi * times / 4), [0, 0, 1]) + np.outer(times / 60, [3, 0, 0])
    shifts[7], status = 25, 2 * (np.arange(40) == 7)
    scenes.shifted(shifts, results.reference(3, mj.Geometry(CENTRE, np.eye(3))), times=times, status=status).save(
        "r.h5"
    )
    assert run(f"report r.h5 --target rs.dcm --structure {NAME} --structure marker").code == 0
    page = Path("r.html").read_text()
    assert NAME not in page and "<h3>../&lt;b&gt;GTV</h3>" in page and "<h3>Marker</h3>" in page and "time, s" in page
    assert "left 0.8, posterior 0.0, superior 8.0" in page and "4.00 s" in page and "left +3.0" in page
    assert "Left out: frame 7 (poor fit)" in page
    # In the coronal picture of 60 x 56 mm, whose voxel [10, 7] is the centre, up is superior.
    frames = json.loads(re.search('<script id="frames".*?>(.*?)</script>', page)[1])["frames"]
    outline = np.array(frames[5]["planes"][1]["target"].split("Z")[0][1:].split(), float).reshape(-1, 2)
    np.testing.assert_allclose(np.linalg.norm(outline - [31.5 + 0.1, 26 + 4], axis=1), 9, atol=0.5)


@pytest.mark.slow
@pytest.mark.parametrize("target", ["tumour.nii.gz", "points.csv", "mask.npy"])
def test_any_kind_of_target_is_followed(run, target):
    Path("points.csv").write_text("x,y,z\n10,-20,30\n")
    np.save("mask.npy", ball(CENTRE, 9)(places(results.reference())))
    assert run(f"report result.h5 --target {target}").code == 0
    page = Path("result.html").read_text()
    assert "left 10.0, posterior -20.0, superior 30.0" in page and "left 3.0, posterior 2.0, superior 5.0" in page


@pytest.mark.parametrize("seed", range(5))
def test_irregular_breathing_has_a_period_and_noise_has_none(seed):
    random, times = np.random.default_rng(seed), 0.16 * np.arange(1500)
    path = mj.phantoms.breathing(1500, frames_per_breath=25, seed=seed) + random.normal(0, 0.4, (1500, 2))
    assert rhythm_of(times, path).period == pytest.approx(4, abs=0.2)
    # Breaths that deepen, about a baseline that sinks by 2 mm a minute.
    deepening = (10 + times / 20) * np.sin(np.pi * times / 4) ** 4 - times / 30 + random.normal(0, 0.2, 1500)
    assert 60 * rhythm_of(times, deepening[:, None]).drift[0] == pytest.approx(-2, abs=0.1)
    assert rhythm_of(times, random.normal(size=(1500, 3))).period is None


def test_the_accumulated_dose_as_an_rtdose(run):
    for output in ("total.nii", "total.dcm", "total.dcm --force", "out --format rtdose"):
        assert run(f"warp result.h5 dose.dcm --accumulate -o {output}").code == 0
    for path in ("total.dcm", "out/dose-accumulated.dcm"):
        np.testing.assert_allclose(mj.io.read_image(path).array, mj.io.read_image("total.nii").array, atol=60 / 1e5)
        assert pydicom.dcmread(path).FrameOfReferenceUID == scenes.FRAME
    assert run("warp result.h5 total.nii --accumulate -o again.dcm").refused("--dicom")
    assert run("warp result.h5 total.nii --accumulate -o again.dcm --dicom rs.dcm").code == 0
    assert run("warp result.h5 dose.dcm --format rtdose -o new").refused("--accumulate")
    assert re.search(r"dose units\W+GY", run("info again.dcm").out)
