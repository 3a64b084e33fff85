"""Many devices, many hosts, and interrupted runs."""

import contextlib
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import motusjax as mj
from motusjax._fit import batches
from tests.fit.worker import SHIFTS, scene
from tests.truth import relative_error


@contextlib.contextmanager
def worker(*arguments):
    command = [sys.executable, "-m", "tests.fit.worker", *map(str, arguments)]
    # A test run in the background inherits an ignored Ctrl-C; a handler is not inherited, which restores it.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with subprocess.Popen(command, cwd=Path(__file__).parents[2]) as process:
        signal.signal(signal.SIGINT, before)
        try:
            yield process
        finally:
            process.kill()


@pytest.mark.slow
def test_four_devices_give_the_results_and_gradients_of_one(tmp_path):
    with worker("sharded", tmp_path) as process:
        assert process.wait(400) == 0
    with np.load(tmp_path / "sharded.npz") as found:
        assert (found["one_devices"], found["four_devices"]) == (1, 4)
        assert np.allclose(found["series"], SHIFTS, atol=0.02)
        for name in ("value", "image", "samples"):
            assert relative_error(found[f"four_{name}"], found[f"one_{name}"]) < 1e-3


@pytest.mark.slow
def test_two_hosts_share_a_series_and_its_checkpoint(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    with worker("host", tmp_path, port, 0) as first, worker("host", tmp_path, port, 1) as second:
        assert (first.wait(300), second.wait(60)) == (0, 0)
    for name in ("fresh0", "fresh1", "resumed0", "resumed1"):
        with np.load(tmp_path / f"{name}.npz") as found:
            assert found["devices"] == 2
            assert np.allclose(found["translation"], SHIFTS, atol=0.02)
    assert len(list(tmp_path.glob("refused*"))) == 2


@pytest.mark.parametrize("ending", [signal.SIGKILL, signal.SIGINT])
def test_an_interrupted_run_resumes_with_nothing_lost_or_repeated(tmp_path, monkeypatch, ending):
    with worker("slow_series", tmp_path) as process:
        deadline = time.monotonic() + 200
        while len(list(tmp_path.glob("frames-*"))) < 2:
            assert process.poll() is None and time.monotonic() < deadline
            time.sleep(0.02)
        process.send_signal(ending)
        assert process.wait(60) != 0
    finished = len(list(tmp_path.glob("frames-*")))
    assert finished < len(SHIFTS)

    uninterrupted, calls, fit = mj.reconstruct(*scene(), mj.Rigid()), [], batches.fit_frames
    monkeypatch.setattr(batches, "fit_frames", lambda *arguments: (calls.append(1), fit(*arguments))[1])
    resumed = mj.reconstruct(*scene(), mj.Rigid(), checkpoint=tmp_path)
    assert len(calls) == len(SHIFTS) - finished
    assert np.array_equal(resumed.motion.parameters, uninterrupted.motion.parameters)
    assert np.array_equal(resumed.gain, uninterrupted.gain)


def test_a_checkpoint_of_other_inputs_is_refused(tmp_path):
    image, kspace = scene()
    mj.reconstruct(image, kspace, mj.Rigid(), checkpoint=tmp_path)
    for arguments, options in [
        ((image, kspace[::-1], mj.Rigid()), {}),
        ((mj.Image(image.array, 5.01), kspace, mj.Rigid()), {}),
        ((image, kspace, mj.Affine()), {}),
        ((image, kspace, mj.Rigid()), {"ramp": False}),
    ]:
        with pytest.raises(ValueError, match="different inputs"):
            mj.reconstruct(*arguments, checkpoint=tmp_path, **options)
    next(tmp_path.glob("frames-*")).write_bytes(b"torn")
    with pytest.raises(ValueError, match="damaged"):
        mj.reconstruct(image, kspace, mj.Rigid(), checkpoint=tmp_path)


def test_a_folder_of_other_files_is_not_taken_for_a_checkpoint(tmp_path):
    (tmp_path / "notes.txt").touch()
    with pytest.raises(ValueError, match="holds other files"):
        mj.reconstruct(*scene(), mj.Rigid(), checkpoint=tmp_path)


def test_progress_counts_frames(capsys):
    mj.reconstruct(*scene(), mj.Rigid(), progress=True)
    assert "7/7" in capsys.readouterr().err
