import subprocess
import sys

import numpy as np
import pytest

import motusjax as mj
from motusjax._fit.low_rank import fit as joint
from motusjax._fit.low_rank.bins import outermost_frames
from motusjax._fit.low_rank.weights import smooth_in_time
from tests.fit.low_rank import scenes
from tests.truth import distance, motion_error


def apart(first, second):
    points = scenes.liver(scenes.training()[0])
    return distance(first.motion.transform(points), np.asarray(second.motion.transform(points)))


def test_four_spokes_a_frame_recover_the_breathing():
    (phantom, _), result = scenes.training(), scenes.result()
    assert distance(phantom.transform(scenes.liver(phantom)), scenes.liver(phantom)) > 5
    assert motion_error(result.motion, phantom).mean() < 0.5
    assert result.converged.all() and result.residual_after.mean() < 0.4 * result.residual_before.mean()
    np.testing.assert_allclose(result.gain, 1, atol=0.02)
    # The weights span both the diaphragm's course and the chest's, which lags.
    left = np.linalg.lstsq(result.motion.parameters, scenes.BREATHS[: scenes.FRAMES])[1]
    assert (np.sqrt(left / scenes.FRAMES) < 0.2 * scenes.BREATHS.std(0)).all()
    least = np.asarray(result.motion.jacobian_determinant()).min((1, 2))
    np.testing.assert_allclose(result.min_jacobian, least, atol=0.03)


def test_components_have_a_fixed_scale_order_and_sign():
    result = scenes.result()
    weights, tissue = result.motion.parameters, np.abs(result.reference.array)
    fields = np.asarray(mj.Motion(result.motion.model, np.eye(2), result.motion.grid).displacement())
    np.testing.assert_allclose(np.einsum("rxyd,sxyd,xy", fields, fields, tissue / tissue.sum()), np.eye(2), atol=0.03)
    assert weights[:, 0] @ weights[:, 0] > weights[:, 1] @ weights[:, 1] and abs(np.corrcoef(weights.T)[0, 1]) < 1e-3
    assert (weights.max(0) > -weights.min(0)).all()


def test_order_and_gain_of_the_frames_do_not_matter():
    kspace, order = scenes.training()[1], np.random.default_rng(0).permutation(scenes.FRAMES)
    gains = 1e9 * np.exp(1j * order)
    found = scenes.fit(mj.KSpace(kspace.samples[order] * gains[:, None, None], kspace.trajectory[order]))
    np.testing.assert_allclose(found.motion.parameters, scenes.result().motion.parameters[order], atol=0.1)
    np.testing.assert_allclose(found.gain / gains, 1, atol=0.02)


def test_bad_frames_are_marked_and_spoil_no_other():
    phantom, kspace = scenes.training()
    samples = kspace.samples.copy()
    samples[7], samples[20] = 0, 1e5 * np.random.default_rng(0).normal(size=samples[20].shape)
    with pytest.warns(UserWarning, match="Frame (7: no signal|20: the data do not fit)"):
        result = scenes.fit(mj.KSpace(samples, kspace.trajectory))
    assert np.flatnonzero(result.status).tolist() == [7, 20]
    assert not result.motion.parameters[7].any()
    assert motion_error(result.motion, phantom)[result.converged].mean() < 0.5


def test_smoothness_fills_a_missing_frame_from_its_neighbours():
    phantom, kspace = scenes.training()
    peak, samples = scenes.BREATHS[: scenes.FRAMES - 3, 0].argmax(), kspace.samples.copy()
    samples[peak] = 0
    with pytest.warns(UserWarning, match="no signal"):
        result = scenes.fit(mj.KSpace(samples, kspace.trajectory), mj.LowRank(2, smoothness=2))
    assert motion_error(result.motion, phantom)[peak] < 2.5 < 10 < scenes.BREATHS[peak, 0]


def test_smoothing_halves_a_wave_of_twice_its_length():
    time = np.arange(400)
    waves = np.sin(np.pi * time[:, None] / [10, 50, 3])
    found = smooth_in_time(waves, np.broadcast_to(np.diag([1.0, 7.0, 0.1]), (400, 3, 3)), 10)
    np.testing.assert_allclose(found[100:300].std(0) / waves[100:300].std(0), [0.5, 1, 0], atol=0.02)


def test_without_a_table_the_fit_is_as_good(monkeypatch):
    tabulated = scenes.result()
    monkeypatch.setattr(joint, "tabulate", lambda *_: None)
    exact, phantom = scenes.fit(), scenes.training()[0]
    # A table limits each round's step, so the two take different paths.
    assert apart(exact, tabulated) < 0.2
    assert abs(motion_error(exact.motion, phantom).mean() - motion_error(tabulated.motion, phantom).mean()) < 0.05


def test_a_start_of_another_rank_is_used():
    first = scenes.result()
    with pytest.warns(UserWarning, match="iteration limit"):
        assert apart(scenes.fit(start=first.motion, iterations=0), first) < 1e-3
    model = mj.LowRank(1, components=first.motion.model.components[:1])
    grown = scenes.fit(start=mj.Motion(model, first.motion.parameters[:, :1], first.motion.grid))
    assert grown.iterations[0] < first.iterations[0] and apart(grown, first) < 0.15


def test_no_motion_is_found_as_none():
    phantom = mj.phantoms.torso(scenes.SHAPE, excursions=np.zeros(scenes.FRAMES))
    result = scenes.fit(phantom.kspace(scenes.SPOKES[: scenes.FRAMES], noise=0.02))
    assert motion_error(result.motion, phantom).mean() < 0.3


def test_an_interrupted_fit_resumes(tmp_path, monkeypatch):
    whole, real, calls = scenes.result(), joint.pool, []

    def second_fails(*arguments):
        calls.append(1)
        if len(calls) == 2:
            raise KeyboardInterrupt
        return real(*arguments)

    monkeypatch.setattr(joint, "pool", second_fails)
    with pytest.raises(KeyboardInterrupt):
        scenes.fit(checkpoint=tmp_path)
    resumed, in_two_runs = scenes.fit(checkpoint=tmp_path), len(calls)
    scenes.fit()
    # Only the round that was interrupted is done twice.
    assert in_two_runs == len(calls) - in_two_runs + 1
    np.testing.assert_array_equal(resumed.motion.parameters, whole.motion.parameters)


def test_a_saved_result_keeps_its_components(tmp_path):
    scenes.result().save(tmp_path / "result.h5")
    loaded = mj.load(tmp_path / "result.h5")
    assert loaded.motion.model.rank == 2 and apart(loaded, scenes.result()) == 0


def test_given_components_are_held():
    (phantom, kspace), model = scenes.later(), scenes.result().motion.model
    result = mj.reconstruct(phantom.reference, kspace[:8], model, levels=1)
    np.testing.assert_array_equal(result.motion.model.components, model.components)
    points = scenes.liver(phantom)
    assert distance(result.motion.transform(points), phantom.transform(points)[:8]) < 0.6


@pytest.mark.slow
def test_three_devices_agree_with_one(tmp_path):
    script = (
        "import sys, jax; jax.config.update('jax_num_cpu_devices', 3); from tests.fit.low_rank import scenes;"
        "scenes.fit(batch_size=2).save(sys.argv[1])"
    )
    with subprocess.Popen([sys.executable, "-W", "error", "-c", script, tmp_path / "result.h5"]) as process:
        assert process.wait(300) == 0
    assert apart(mj.load(tmp_path / "result.h5"), scenes.result()) < 0.1


@pytest.mark.parametrize(
    ("frames", "options", "cause"),
    [(1, {}, "lower the rank"), (9, {"optimiser": "levenberg-marquardt"}, "L-BFGS"), (9, {"batch_size": 0}, "batch")],
)
def test_bad_options(frames, options, cause):
    with pytest.raises(ValueError, match=cause):
        scenes.fit(scenes.training()[1][:frames], **options)


def test_the_barrier_guards_a_folded_frame_before_the_most_unusual_one():
    weights, labels = np.array([[1.0], [-3.0], [2.0], [5.0]]), np.array([0, 0, 1, 1])
    assert outermost_frames(weights, labels, 2, False).tolist() == [1, 3]
    assert outermost_frames(weights, labels, 2, np.array([True, False, False, False])).tolist() == [0, 3]
