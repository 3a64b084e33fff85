import csv
import io
import re
import sys
from types import SimpleNamespace

import numpy as np
import pytest

import motusjax as mj
from tests.cli.conftest import command  # noqa: F401
from tests.fit.low_rank import scenes
from tests.io import results, scans

FRAMES, READING = 12, "--readouts-per-frame 4 --units cycles/mm"


def raw_scan(kspace, grid):
    samples, k = kspace.samples[:FRAMES].reshape(-1, 32), kspace.trajectory[:FRAMES].reshape(-1, 32, 2)
    head = scans.header(grid.shape, grid.fov, trajectory="radial")
    return head, [scans.readout(*spoke, center_sample=16) for spoke in zip(samples, k, strict=True)]


def table(outcome):
    assert outcome.code == 0, outcome
    return list(csv.DictReader(io.StringIO(outcome.out)))


def columns(rows, *names):
    return np.array([[float(row[name]) for name in names] for row in rows])


@pytest.fixture
def run(command):  # noqa: F811
    scenes.result().save("result.h5")
    return command


def test_a_stream_is_followed_and_each_line_comes_before_the_next_frame_is_read(run, monkeypatch):
    (phantom, kspace), stream, positions = scenes.later(), io.BytesIO(), []
    scans.write_stream(stream, *raw_scan(kspace, phantom.grid))
    stream.seek(0)
    monkeypatch.setattr(sys, "stdin", SimpleNamespace(buffer=stream, isatty=lambda: False))
    monkeypatch.setattr(sys.stdout, "flush", lambda: positions.append(stream.tell()))
    rows = table(run(f"track result.h5 {READING} --sign -1 --resolution 14 --point 8 -5"))
    assert [(row["frame"], row["status"]) for row in rows] == [(str(n), "ok") for n in range(FRAMES)]
    truth = phantom.transform([[8, -5]])[:FRAMES, 0] - [8, -5]
    assert np.abs(truth).max() > 10
    np.testing.assert_allclose(columns(rows, "point_0_dx_mm", "point_0_dy_mm"), truth, atol=1.2)
    assert len(set(positions)) > FRAMES


def test_a_file_is_followed_rigidly(run):
    phantom, kspace = mj.phantoms.torso(scenes.SHAPE, excursions=np.zeros(FRAMES)), scenes.SPOKES[:FRAMES]
    shifts = np.linspace([0, 0], [6, -3], FRAMES)
    samples = phantom.kspace(kspace).samples[:, 0] * np.exp(-2j * np.pi * (kspace * shifts[:, None]).sum(-1))
    scans.write_raw("raw.h5", *raw_scan(mj.KSpace(samples, kspace), phantom.grid))
    results.result_of(mj.Rigid(), [[0, 0, 0]], phantom.reference).save("rigid.h5")
    rows = table(run(f"track rigid.h5 raw.h5 {READING}"))
    found = columns(rows, "translation_x_mm", "translation_y_mm", "rotation_z_deg")
    np.testing.assert_allclose(found, np.c_[shifts, np.zeros(FRAMES)], atol=0.1)


def test_refusals(run):
    results.deforming(results.reference(2)).save("bspline.h5")
    scans.write_raw("raw.h5", *raw_scan(scenes.later()[1], scenes.later()[0].grid))
    assert run("track bspline.h5 raw.h5").refused("--model lowrank")
    assert run("track result.h5 missing.h5").refused("no file")
    assert run("track result.h5 raw.h5 --mask mask.npy").refused("without a mask")
    assert run("track result.h5 raw.h5 --mask-variable lung").refused("--mask: give that too")
    assert run("track result.h5 raw.h5 --point 900 0").refused("outside")
    assert run("reconstruct a.npy b.npz -o c.h5 --rank 2").refused("does not apply")


def test_reconstruct_passes_the_model_on(run, monkeypatch):
    (phantom, kspace), result, models = scenes.training(), scenes.result(), []
    np.save("reference.npy", phantom.reference.array)
    mj.io.write_kspace(kspace, "kspace.npz")
    monkeypatch.setattr(mj, "reconstruct", lambda _, __, model, **options: (models.append(model), result)[1])
    spacing = "{} {}".format(*phantom.grid.spacing)
    outcome = run(
        f"reconstruct reference.npy kspace.npz --spacing {spacing} --model lowrank --rank 3 --smoothness 2 -o o.h5"
    )
    assert models == [mj.LowRank(3, smoothness=2)] and "LowRank" in outcome.out


def test_the_report_draws_each_component_and_its_weights(tmp_path):
    image = results.reference(2, None)
    along_axes = np.broadcast_to(np.eye(2)[:, None, None], (2, 4, 4, 2))
    model = mj.LowRank(2, count=4, components=along_axes)
    mj.report(results.result_of(model, [[3, 1], [-3, 1]], image), tmp_path / "page.html")
    section = re.search('<section id="components">.*?</section>', (tmp_path / "page.html").read_text())[0]
    assert "Component 0: 3.00 mm, 90.0%" in section and section.count("<polyline") == 2
    runs = [
        re.search(r"l(\S+) (\S+?)M", path).groups() for path in re.findall('d="([^"]*)" class="component"', section)
    ]
    # Axis 0 runs to the right, and axis 1 upward.
    np.testing.assert_array_equal(np.sign(np.array(runs, float).round(2)), [[1, 0], [0, -1]])
