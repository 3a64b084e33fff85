import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import motusjax as mj
from motusjax._cli import demo
from tests.io import results
from tests.io.scans import dense


@pytest.fixture
def result(command):
    results.rigid(status=np.array([0, 1])).save("result.h5")


@pytest.mark.parametrize("name", ["", "demo", "reconstruct", "export", "report", "info", "simulate"])
def test_help(command, name):
    outcome = command(f"{name} --help")
    assert outcome.code == 0 and outcome.out.startswith(f"usage: motusjax {name}")


def test_info_on_a_result_and_an_input(command, result):
    np.save("image.npy", np.ones((4, 5)))
    out = command("info result.h5 image.npy").out
    assert all(
        words in out for words in ("1 converged, 1 iteration limit", "10.0, -20.0, 30.0", "Frame 1: stop", "4 x 5")
    )


@pytest.mark.parametrize("line", ["info bad.h5", "report bad.h5", "export bad.h5 --format itk -o out"])
@pytest.mark.parametrize("size", [0, 3000])
def test_a_damaged_result_gets_one_line(command, result, line, size):
    Path("bad.h5").write_bytes(Path("result.h5").read_bytes()[:size])
    assert command(line).refused("bad.h5") and sorted(os.listdir()) == ["bad.h5", "result.h5"]


def test_export_warns_plainly_and_replaces_only_with_force(command, result):
    line = "export result.h5 --format transform --inverse --frames 0-1 -o a/b"
    outcome = command(line)
    assert outcome.err == "warning: The export includes frame 1 (iteration limit): check before use.\n"
    assert sorted(os.listdir("a/b")) == ["inverse-transform-0000.tfm", "inverse-transform-0001.tfm"]
    assert command(line).refused("--force") and command(line + " --force").code == 0
    os.link("result.h5", "a/b/inverse-transform-0002.tfm")
    assert command(line + " --force").refused("never overwritten")


def test_tracks_of_a_point_a_table_and_a_mask_agree(command, result):
    Path("points.csv").write_text("x,y,z\n10,-20,30\n")
    mask = np.zeros((20, 17, 14))
    mask[10, 8, 7] = 1
    np.save("mask.npy", mask)
    for source in ("--point 10 -20 30", "--points points.csv", "--mask mask.npy"):
        assert command(f"export result.h5 --format tracks {source} -o out.csv --force").code == 0
        shift = np.loadtxt("out.csv", delimiter=",", skiprows=1, usecols=(5, 6, 7))[1]
        np.testing.assert_allclose(shift, [3, -2, 4] @ results.AXES, atol=1e-3)
    assert command("export result.h5 --format rigid -o rigid.csv").code == 0
    np.testing.assert_allclose(
        np.loadtxt("rigid.csv", delimiter=",", skiprows=1, usecols=(1, 2, 3))[1], shift, atol=1e-3
    )


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("export result.h5 --format itk -o result.h5 --force", "is a file"),
        ("export result.h5 --format rigid -o result.h5 --force", "never overwritten"),
        ("export result.h5 --format rigid --inverse -o out", "--inverse does not apply"),
        ("export result.h5 --format tracks -o out", "needs one of"),
        ("export result.h5 --format itk --frames 0-99999999999 -o out", "no frame 2"),
        ("export result.h5 --format itk --frames 3-1 -o out", "list of frames"),
        ("report result.h5 -o result.h5 --force", "never overwritten"),
        ("simulate result.h5 -o out.npz", "not an image"),
        ("simulate result.h5 -o out.h5", "ends in .npz"),
        ("register", "invalid choice"),
    ],
)
def test_bad_requests(command, result, line, cause):
    assert command(line).refused(cause) and os.listdir() == ["result.h5"]


def test_report_is_named_after_the_result(command, result):
    assert command("report result.h5").code == 0 and "iteration limit" in Path("result.html").read_text("utf-8")
    assert command("report result.h5").refused("--force")


@pytest.mark.parametrize("shape", [(9, 12), (8, 7, 10)])
def test_simulate_gives_the_signal_of_each_image(shape):
    images = [mj.Image(array, (2, 3, 4)[: len(shape)]) for array in np.random.default_rng(0).random((2, *shape))]
    kspace = mj.simulate(images, undersampling=4)
    assert 3 < np.prod(shape) / len(kspace.trajectory) < 5
    expected = dense(images[1].array, images[1].grid.points.reshape(-1, len(shape)), kspace.trajectory)
    np.testing.assert_allclose(kspace.samples[1], expected, atol=1e-4)
    with pytest.raises(ValueError, match=r"Image 2 differs .* spacing"):
        mj.simulate([*images, mj.Image(images[0].array, 1)], undersampling=4)


def test_the_demo_scores_what_was_fitted_and_replaces_only_its_own_picture(command, monkeypatch):
    def no_motion(reference, kspace, model, **_):
        return results.result_of(mj.Rigid(), np.zeros((len(kspace), 6)), reference)

    monkeypatch.setattr(demo, "SHAPE", (16, 16, 16))
    monkeypatch.setattr(demo, "reconstruct", no_motion)
    Path("motusjax-demo.png").write_text("mine")
    assert command("demo").refused("--force")
    assert command("demo --force").code == 0
    outcome = command("demo")
    table = np.loadtxt(outcome.out.splitlines()[4:8])
    assert outcome.code == 0 and 15 < table[3, 1] < 21 and (table[:, 1] == table[:, 2]).all()
    with Image.open("motusjax-demo.png") as picture:
        assert np.asarray(picture).std() > 30


def process(*words, **options):
    variables = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    variables |= options.pop("variables")
    return subprocess.run([sys.executable, *words], env=variables, stderr=subprocess.PIPE, timeout=120, **options)


def test_a_closed_pipe_and_an_unwritable_cache_are_quiet(result):
    reader, writer = os.pipe()
    os.close(reader)
    unwritable = {"XDG_CACHE_HOME": str(Path("result.h5").absolute())}
    done = process("-m", "motusjax", "info", "result.h5", stdout=writer, variables=unwritable)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")


@pytest.mark.parametrize("own", [False, True])
def test_compiled_programs_are_cached_where_the_user_says(result, tmp_path, own):
    variables = {"XDG_CACHE_HOME": str(tmp_path / "user"), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    variables |= {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "own")} if own else {}
    done = process("-m", "motusjax", "export", "result.h5", "--format", "jacobian", "-o", "out", variables=variables)
    assert done.returncode == 0 and (tmp_path / "user").exists() != own
    assert list((tmp_path / ("own" if own else "user/motusjax")).iterdir())
