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


class CutShortError(Exception):
    pass


@pytest.mark.slow
def test_an_interrupted_run_repeats_no_fit_and_no_pass(tmp_path, monkeypatch, caplog, capsys):
    from motusjax._operator.normal import NormalOperator

    kspace, model, calls, limit = free_breathing()[2], mj.LowRank(rank=2), [], [np.inf]
    monkeypatch.setattr("motusjax._fit.raw.reconstruct", lambda *a, **k: calls.append("fit") or mj.reconstruct(*a, **k))

    def counted(*arguments, original=NormalOperator.__call__):
        if len(calls) >= limit[0]:
            raise CutShortError
        calls.append("pass")
        return original(*arguments)

    monkeypatch.setattr(NormalOperator, "__call__", counted)
    with caplog.at_level("INFO", "motusjax"):
        whole = mj.reconstruct_raw(BLANK, kspace, model, progress=True)
    assert "s are left" in caplog.text and "100%" in (bar := capsys.readouterr().err) and " left" in bar

    limit[0] = len(calls) - 2
    calls.clear()
    with pytest.raises(CutShortError):
        mj.reconstruct_raw(BLANK, kspace, model, checkpoint=tmp_path)
    limit[0] = np.inf
    calls.clear()
    resumed = mj.reconstruct_raw(BLANK, kspace, model, checkpoint=tmp_path)
    # The last pass alone, over its 12 groups of frames at most.
    assert "fit" not in calls and 0 < len(calls) <= 13
    np.testing.assert_allclose(resumed.motion.parameters, whole.motion.parameters, atol=1e-5)
    assert misfit(resumed.reference.array, whole.reference.array) < 1e-5
    with pytest.raises(ValueError, match="different inputs"):
        mj.reconstruct_raw(BLANK, kspace, model, checkpoint=tmp_path, rounds=3)
    (tmp_path / "image-1.npy").write_bytes(b"cut")
    with pytest.raises(ValueError, match=r"image-1\.npy is damaged"):
        mj.reconstruct_raw(BLANK, kspace, model, checkpoint=tmp_path)


def test_the_motion_sees_no_more_samples_under_a_larger_matrix(monkeypatch):
    def stop(reference, kspace, *_, **__):
        raise CutShortError(int((kspace.weights > 0).sum()))

    monkeypatch.setattr("motusjax._fit.raw.reconstruct", stop)
    counts = []
    for size in (48, 96):
        spokes_2d = mj.trajectories.golden_angle(16, size, 240 / size).reshape(16, 1, size, 2)
        heights = ((np.arange(size // 2) - size // 4) / 120)[None, :, None, None]
        k = np.concatenate([spokes_2d + 0 * heights, heights + 0 * spokes_2d[..., :1]], -1).reshape(16, -1, 3)
        blank, samples = mj.Image(np.zeros((size, size, size // 2)), 240 / size), np.exp(-((30 * k) ** 2).sum(-1))
        with pytest.raises(CutShortError) as stopped:
            mj.reconstruct_raw(blank, mj.KSpace(samples, k), mj.LowRank(), breathing=np.arange(16), correct=False)
        counts.append(stopped.value.args[0])
    assert counts[1] < 1.2 * counts[0] and counts[1] < k[..., 0].size / 4


@pytest.mark.parametrize(("slope", "expected"), [(0, [1, 1, 1]), (1, [1, 0.5, 0.1])])
def test_frames_count_less_in_the_image_as_their_error_grows_with_the_motion(slope, expected, monkeypatch):
    from motusjax._fit.raw import _trust
    from motusjax._posterior.evidence import Evidence, Record

    evidence = Evidence.blank(3, 2)
    evidence.deformation.distance[:], evidence.noise[:], evidence.weight[:] = [0, 1, 3], 1, 1
    evidence.cost[:, 0] = 2 + slope * evidence.deformation.distance**2
    monkeypatch.setattr("motusjax._fit.raw.record_of", lambda _: Record(evidence, None, None))
    np.testing.assert_allclose(_trust(None, np.arange(3)), expected, atol=1e-4)
