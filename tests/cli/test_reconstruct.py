import os
from pathlib import Path

import jax
import numpy as np
import pytest
import SimpleITK as sitk

import motusjax as mj
from motusjax._fit import batches
from tests.io import results
from tests.io.scans import body
from tests.io.test_registration import write_series

SHIFTS = np.array([[0, 0], [1, -2], [2, 1]])
FIT = "reconstruct series.npy k.npz --spacing 5 --frame 0 --model rigid -o out.h5"


@pytest.fixture
def scan(command):
    image = np.pad(body((26, 26)), 3)
    np.save("series.npy", [np.roll(image, shift, (0, 1)) for shift in SHIFTS])
    assert "3 frames of 256 samples" in command("simulate series.npy --spacing 5 --undersampling 4 -o k.npz").out
    return image


@pytest.fixture
def calls(monkeypatch):
    """Records what the command asks of the library, in place of fitting."""
    seen = []

    def record(reference, kspace, model, **options):
        seen.append(options | {"reference": reference, "kspace": kspace, "model": model})
        return results.rigid()

    monkeypatch.setattr(mj, "reconstruct", record)
    return seen


@pytest.fixture
def fitted(monkeypatch):
    """Counts the frames that are fitted, with Ctrl-C pressed at the second."""
    count, fit = [], batches.fit_frames

    def interrupted(*arguments):
        count.append(1)
        if len(count) == 2:
            raise KeyboardInterrupt
        return fit(*arguments)

    monkeypatch.setattr(batches, "cpu_cores", lambda: 1)
    monkeypatch.setattr(batches, "fit_frames", interrupted)
    return count


def test_an_interrupted_run_resumes_and_finds_the_motion(command, scan, fitted):
    stopped = command(FIT)
    assert stopped.code == 130 and "same command to resume" in stopped.err and not Path("out.h5").exists()
    assert command(FIT + " --iterations 7").refused("start afresh with --force")
    done = command(FIT + " --force")
    assert done.code == 0 and "3 converged" in done.out and len(fitted) == 4
    np.testing.assert_allclose(mj.load("out.h5").motion.translation, 5 * SHIFTS, atol=0.05)
    assert sorted(os.listdir()) == ["k.npz", "out.h5", "series.npy"]


def test_force_drops_the_checkpoint_of_other_inputs(command, scan, fitted):
    assert command(FIT + " --iterations 7").code == 130
    next(Path("out.h5.checkpoint").glob("*.npz")).write_text("cut")
    assert command(FIT + " --iterations 7").refused("is damaged: delete it")
    assert command(FIT + " --force").code == 0 and len(fitted) == 5


def test_a_folder_that_is_no_checkpoint_is_kept(command, scan):
    Path("out.h5.checkpoint").mkdir()
    Path("out.h5.checkpoint/notes.txt").write_text("mine")
    assert command(FIT + " --force").refused("holds other files")
    assert Path("out.h5.checkpoint/notes.txt").read_text() == "mine"


def test_options_reach_the_library(command, scan, calls):
    with np.load("k.npz") as file:
        np.savez("all.npz", a=scan, b=scan > 0, c=np.ones((1, 32, 32)), d=file["samples"])
        np.save("t.npy", file["trajectory"] * 1000)
    results.rigid().save("start.h5")
    outcome = command(
        "reconstruct all.npz --reference-variable a --spacing 5 5 --variable d all.npz --trajectory t.npy --no-check "
        "--units cycles/m --sign -1 --mask all.npz --mask-variable b --sensitivities all.npz "
        "--sensitivities-variable c --start start.h5 --knot-spacing 20 30 --penalty curvature=0.5 "
        "--penalty volume-change=2 "
        "--conserve mass --edges open --resolution 8 --iterations 9 --batch-size 2 --backend dense -o out.h5"
    )
    assert outcome.code == 0, outcome
    (call,) = calls
    plain = {"conserve": "mass", "edges": "open", "resolution": 8, "iterations": 9, "batch_size": 2, "backend": "dense"}
    assert {name: call[name] for name in plain} == plain
    assert call["model"].spacing == (20, 30) and len(call["start"]) == 2 and call["sensitivities"].shape == (1, 32, 32)
    assert [(type(p), p.weight) for p in call["penalties"]] == [(mj.Curvature, 0.5), (mj.VolumeChange, 2)]
    np.testing.assert_array_equal(call["mask"], scan > 0)
    np.testing.assert_allclose(call["kspace"].trajectory, np.load("t.npy") / 1000, rtol=1e-6)


def test_chosen_penalties_are_used(command, scan, calls, monkeypatch):
    def choose(reference, kspace, model, **options):
        return (mj.Bending(options["resolution"]),)

    monkeypatch.setattr(mj, "choose_penalties", choose)
    assert command(FIT + " --choose-penalties --resolution 8").code == 0
    assert command(FIT + " --penalty none --force").code == 0
    assert calls[0]["penalties"][0].weight == 8 and calls[1]["penalties"] == ()


def test_only_the_first_process_writes_and_prints(command, scan, calls, monkeypatch):
    from jax.experimental import multihost_utils

    joined = []
    monkeypatch.setattr(jax.distributed, "initialize", lambda: joined.append(True))
    monkeypatch.setattr(jax.distributed, "is_initialized", lambda: bool(joined))
    monkeypatch.setattr(jax, "process_index", lambda: 1)
    monkeypatch.setattr(multihost_utils, "broadcast_one_to_all", lambda value: value)
    assert command(FIT + " --distributed") == (0, "", "")
    assert joined and calls and not Path("out.h5").exists()


def test_a_run_in_which_every_frame_fails_is_saved_and_is_an_error(command, scan, monkeypatch):
    monkeypatch.setattr(mj, "reconstruct", lambda *_, **__: results.rigid(status=2))
    assert command(FIT).refused("No frame could be fitted") and Path("out.h5").exists()


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (FIT.replace("--spacing 5", ""), "--spacing"),
        (FIT.replace("--frame 0", "--frame 3"), "no frame 3"),
        (FIT.replace("series.npy", "two.npz"), "--reference-variable"),
        (FIT.replace("k.npz", "absent.h5"), "absent.h5: No such file"),
        (FIT.replace("k.npz", "cut.npz"), "truncated"),
        (FIT.replace("k.npz", ""), "give both REFERENCE and KSPACE"),
        (FIT.replace("out.h5", "nowhere/out.h5"), "does not exist"),
        (FIT.replace("out.h5", ". --force"), "is a folder"),
        (FIT + " --knot-spacing 20", "does not apply to --model rigid"),
        (FIT + " --penalty springs=1", "NAME=WEIGHT"),
        (FIT + " --penalty bending=-1", "not negative"),
        (FIT + " --penalty bending=1 --choose-penalties", "leave out --penalty"),
        (FIT + " --select slice", "slice=2"),
        (FIT + " --select slice=1", "no counters"),
        (FIT + " --sign 1", "sign"),
        (FIT + " --resolution 0", "positive"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(command, scan, line, cause):
    np.savez("two.npz", a=scan, b=scan)
    Path("cut.npz").write_bytes(Path("k.npz").read_bytes()[:2000])
    before = sorted(os.listdir())
    assert command(line).refused(cause) and sorted(os.listdir()) == before


@pytest.mark.parametrize(
    ("inputs", "output"),
    [
        ("series.npy k.npz", "k.npz"),
        ("series.npy k.npz", "soft"),
        ("series.npy k.npz", "hard"),
        ("series.npy k.npz --mask image.mhd", "image.raw"),
        ("series.npy raw.cfl", "raw.hdr"),
        ("series.npy k.npz --trajectory raw", "raw.cfl"),
        ("dicom k.npz", "dicom/../dicom/1.dcm"),
        ("dicom/0.dcm k.npz", "dicom/1.dcm"),
    ],
)
def test_no_input_is_overwritten_even_with_force(command, scan, inputs, output):
    os.symlink("series.npy", "soft")
    os.link("k.npz", "hard")
    sitk.WriteImage(sitk.GetImageFromArray(scan), "image.mhd")
    Path("raw.hdr").write_text("# Dimensions\n1 1\n")
    Path("raw.cfl").write_bytes(bytes(8))
    write_series(Path("dicom"), slices=2)
    before = Path(output).read_bytes()
    assert command(f"reconstruct {inputs} -o {output} --force").refused("never overwritten")
    assert Path(output).read_bytes() == before


def test_the_output_is_checked_before_any_work(command, scan, calls, monkeypatch):
    Path("out.h5").write_text("earlier")
    os.mkfifo("pipe")
    assert command(FIT).refused("--force")
    assert command(FIT.replace("out.h5", "pipe --force")).refused("pipe or device")
    with monkeypatch.context() as patch:  # permissions do not bind root

        def denied(**_):
            raise PermissionError(13, "Permission denied")

        patch.setattr("tempfile.TemporaryFile", denied)
        assert command(FIT + " --force").refused("cannot be written to")
    assert not calls and Path("out.h5").read_text() == "earlier"
    assert command(FIT + " --force").code == 0 and len(mj.load("out.h5").motion) == 2
