import numpy as np
import pytest

import motusjax as mj
from tests.calibration.scenes import ARRAY, BLANK, GRID, free_breathing, misfit, spokes, virtual, with_transient
from tests.cli.conftest import command  # noqa: F401
from tests.io import results
from tests.io.scans import header, readout, write_raw
from tests.truth import distance, motion_error


def write_scan(kspace, counted=True):
    lines = [
        readout(samples[:, at : at + 96], k[at : at + 96] * GRID.fov, counters={"repetition": frame * counted})
        for frame, (samples, k) in enumerate(zip(kspace.samples, kspace.trajectory, strict=True))
        for at in range(0, len(k), 96)
    ]
    write_raw("raw.h5", header(GRID.shape, GRID.fov, trajectory="radial"), lines)


@pytest.mark.slow
def test_a_raw_file_alone_gives_motion_and_a_sharp_image(command):  # noqa: F811
    phantom, _, kspace = free_breathing()
    write_scan(with_transient(kspace))
    outcome = command("reconstruct raw.h5 -o out.h5")
    assert outcome.code == 0 and "approach to steady state" in outcome.err and "Round 2 of 2" in outcome.err
    result = mj.load("out.h5")
    assert 5 <= result.settings["raw"]["skip"] <= 10 and motion_error(result.motion, phantom).mean() < 1.5

    coils = mj.coils.calibrate(BLANK, kspace)
    truth = np.abs(phantom.reference.array) * np.linalg.norm(virtual(coils), axis=0)
    blurred = mj.reconstruct_image(BLANK, kspace, coils=coils)
    assert misfit(np.abs(result.reference.array), truth) < 0.6 * misfit(np.abs(blurred.array), truth)


@pytest.mark.slow
def test_exhale_is_found_from_the_motion_when_the_breathing_signal_fails(monkeypatch):
    phantom, depth, kspace = free_breathing()
    monkeypatch.setattr("motusjax._fit.raw.breathing_signal", lambda *_, **__: np.arange(len(depth)) % 3.0)
    result = mj.reconstruct_raw(BLANK, kspace, mj.LowRank(rank=2))
    assert depth[result.settings["raw"]["first_frames"]].max() < 3 and motion_error(result.motion, phantom).mean() < 1.5


@pytest.mark.slow
def test_rigid_motion_of_a_body_that_jumps_between_poses():
    picture = mj.phantoms.torso((96, 96), excursions=[0], phase=True).reference
    poses = np.repeat([[0, 0, 0], [0.1, 5, -4], [-0.05, -4, 6]], [5, 4, 3], 0)
    k, points, samples = spokes(12, 12), 0.7 * picture.grid.points.reshape(-1, 2), []
    for (angle, *shift), frame in zip(poses, k, strict=True):
        moved = points @ np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]) + shift
        phases = (2 * np.pi * moved @ frame.T).astype(np.float32)
        samples.append((ARRAY(moved) * picture.array.ravel()) @ (np.cos(phases) - 1j * np.sin(phases)))
    kspace = mj.KSpace(samples, k)
    result = mj.reconstruct_raw(BLANK, kspace, mj.Rigid(), virtual_coils="uniform")

    # The image shows a mean pose, so motion is compared from the first frame.
    probes = points[::97]
    found = result.motion.transform(result.motion[0].inverse_transform(probes)[0])
    assert distance(found, np.asarray(mj.Motion(mj.Rigid(), poses, GRID).transform(probes))) < 0.5
    assert result.coils.sensitivities is None and result.residual_after.max() < 0.2


@pytest.mark.slow
def test_four_frames_are_enough():
    phantom = mj.phantoms.torso(GRID.shape, excursions=[0, 14, 3, 9], phase=True)
    kspace = phantom.kspace(spokes(4, 30), sensitivities=ARRAY, noise=0.01)
    motion, points = mj.reconstruct_raw(BLANK, kspace, mj.LowRank(rank=2)).motion, GRID.points[phantom.region]
    assert distance(motion.transform(motion[0].inverse_transform(points)[0]), phantom.transform(points)) < 1


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"breathing": np.zeros(3)}, "each of the 64 frames"),
        ({"breathing": np.full(64, np.nan)}, "no finite value"),
        ({"skip": 64}, "leaves fewer"),
        ({"rounds": 0}, "whole number"),
        ({"virtual_coils": 9}, "only 6"),
        ({"conserve": "volume"}, "conserve must be"),
        ({"resolutions": 8}, "resolutions"),
        ({"start": results.rigid().motion}, "none yet"),
    ],
)
def test_bad_options_are_refused_before_the_work(options, cause, monkeypatch):
    monkeypatch.setattr("motusjax._fit.raw.calibrate", None)
    with pytest.raises((ValueError, TypeError), match=cause):
        mj.reconstruct_raw(BLANK, free_breathing()[2], mj.LowRank(rank=2), **options)


def test_a_file_with_no_frame_counter_asks_for_the_frame_length(command, monkeypatch):  # noqa: F811
    write_scan(free_breathing()[2][:8], counted=False)
    assert command("reconstruct raw.h5 -o out.h5").refused("--readouts-per-frame")
    seen = []
    monkeypatch.setattr(mj, "reconstruct_raw", lambda *given, **own: seen.append((given, own)) or results.rigid())
    assert command("reconstruct raw.h5 --readouts-per-frame 7 --skip 2 --rounds 3 -o out.h5").code == 0
    (((blank, kspace, model), options),) = seen
    assert blank.shape == GRID.shape and len(kspace) == 8 and isinstance(model, mj.LowRank)
    assert (options["skip"], options["rounds"]) == (2, 3)


def test_the_command_with_other_files(command, monkeypatch):  # noqa: F811
    phantom, _, kspace = free_breathing()
    np.savez("image.npz", image=phantom.reference.array, spacing=GRID.spacing)
    mj.io.write_kspace(kspace, "k.npz")
    assert command("reconstruct image.npz -o out.h5").refused("give both REFERENCE and KSPACE")
    assert command("reconstruct image.npz k.npz --skip 3 -o out.h5").refused("--skip is for a scan with no reference")
    assert command("reconstruct k.npz --field-of-view image.npz --start x.h5 -o out.h5").refused("needs a REFERENCE")
    assert command("reconstruct k.npz --field-of-view image.npz -o image.npz --force").refused("input")
    assert command("reconstruct image.npz k.npz --virtual-coils few -o out.h5").refused("nor uniform")
    seen = []
    for name in ("reconstruct", "reconstruct_raw"):
        monkeypatch.setattr(mj, name, lambda image, *_, **own: seen.append((image, own)) or results.rigid())
    assert command("reconstruct k.npz --field-of-view image.npz -o one.h5").code == 0
    assert command("reconstruct image.npz k.npz --virtual-coils 3 -o two.h5").code == 0
    assert seen[0][0].grid == GRID and not seen[0][0].array.any() and seen[1][1]["coils"].mixing.shape == (3, 6)
