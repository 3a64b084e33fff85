import dataclasses
import functools
import logging

import jax
import numpy as np
import pytest

import motusjax as mj
from motusjax._fit.tracker import setup
from tests.fit.low_rank import scenes
from tests.truth import distance


@functools.cache
def _tracker():
    return mj.Tracker(scenes.result().reference, scenes.result().motion, trajectory=scenes.SPOKES)


@pytest.fixture
def tracker():
    _tracker().reset()
    return _tracker()


def follow(tracker, kspace, frames=None):
    return [tracker.update(*frame) for frame in zip(kspace.samples[:frames], kspace.trajectory, strict=False)]


def errors(estimates, phantom):
    points = scenes.liver(phantom)
    found = np.concatenate([estimate.motion.transform(points) for estimate in estimates])
    return found - phantom.transform(points)[: len(found)]


def mean_error(estimates, phantom):
    return distance(errors(estimates, phantom), 0)


def test_new_frames_are_followed_within_their_uncertainty(tracker):
    phantom, kspace = scenes.later()
    estimates = follow(tracker, kspace)
    assert mean_error(estimates, phantom) < 0.6
    assert not any(estimate.flagged for estimate in estimates)
    deviations = np.stack([estimate.uncertainty(scenes.liver(phantom)) for estimate in estimates])
    assert (np.abs(errors(estimates, phantom)) < 1.96 * deviations).mean() > 0.85 and deviations.mean() < 0.6


def test_covariance_matches_the_scatter_under_noise(tracker):
    k = scenes.SPOKES[0]
    phantom = mj.phantoms.torso(scenes.SHAPE, excursions=np.full(200, 8.0))
    estimates = [tracker.update(samples, k) for samples in phantom.kspace(k, noise=0.04).samples]
    scatter = np.std([estimate.motion.parameters[0] for estimate in estimates], axis=0)
    stated = np.sqrt(np.mean([estimate.covariance.diagonal() for estimate in estimates], axis=0))
    np.testing.assert_allclose(scatter / stated, 1, atol=0.3)


def torn(samples, k):
    """As if the body had jumped halfway through the frame."""
    return samples * np.exp(-2j * np.pi * k @ [8, 8] * np.where(np.arange(len(k)) // 32 % 2, 1, -1))


@pytest.mark.parametrize(
    "spoil",
    [
        torn,
        lambda samples, k: samples + 0.2 * np.abs(samples).max() * (np.arange(len(k)) == 10),
        lambda samples, k: np.random.default_rng(0).normal(size=samples.shape),
        lambda samples, k: 0 * samples,
        lambda samples, k: np.where(np.arange(len(k)) == 3, np.nan, samples),
    ],
    ids=["torn", "spike", "noise", "empty", "NaN"],
)
def test_trouble_stays_flagged_while_it_lasts_and_the_tracker_recovers(tracker, spoil):
    (phantom, kspace), estimates = scenes.later(), []
    for frame, (samples, k) in enumerate(zip(kspace.samples[:60], kspace.trajectory, strict=False)):
        estimates.append(tracker.update(spoil(samples, k) if 25 <= frame < 50 else samples, k))
    assert [frame for frame, estimate in enumerate(estimates) if estimate.flagged] == list(range(25, 50))
    found = errors(estimates, phantom)
    assert np.isfinite(found).all() and distance(found[50:53], 0) < 0.8


@pytest.mark.parametrize(
    "course",
    [np.linspace([0, 0], [9, -12], 60), np.full((60, 2), [0, 5.0]), np.repeat([[0, 0], [-14.0, 6], [3, 0]], 20, 0)],
    ids=["drift", "shifted since training", "jumps"],
)
def test_drift_and_bulk_shifts_are_followed(tracker, course):
    phantom, kspace = scenes.later()
    k, points = kspace.trajectory[:60], scenes.liver(phantom)
    moved = mj.KSpace(kspace.samples[:60, 0] * np.exp(-2j * np.pi * np.vecdot(k, course[:, None])), k)
    estimates = follow(tracker, moved)
    assert not any(estimate.flagged for estimate in estimates)
    assert distance([estimate.shift for estimate in estimates], course) < 0.6
    missed = errors(estimates, phantom) - course[:, None]
    assert distance(missed, 0) < 0.8
    assert (np.abs(missed) < 1.96 * np.stack([estimate.uncertainty(points) for estimate in estimates])).mean() > 0.7


def test_a_fault_that_grows_slowly_is_not_learned_as_usual(tracker):
    kspace, rng, flags = scenes.later()[1], np.random.default_rng(0), []
    for step, size in enumerate(np.geomspace(0.002, 0.05, 400)):
        samples, k = kspace.samples[step % len(kspace), 0], kspace.trajectory[step % len(kspace)]
        flags.append(tracker.update(samples + size * np.abs(samples).max() * rng.normal(size=len(k)) / 4, k).flagged)
    assert not any(flags[:50]) and all(flags[-20:])


def test_a_frame_is_judged_by_the_training_frames_from_the_first_on_unless_relearned():
    tracker = mj.Tracker(scenes.result(), trajectory=scenes.SPOKES)
    loud = scenes.later()[0].kspace(scenes.SPOKES[scenes.FRAMES :], noise=0.25)
    assert all(estimate.flagged for estimate in follow(tracker, loud, 12))
    tracker.reset()
    assert all(estimate.flagged for estimate in follow(tracker, loud, 12))
    tracker.reset(relearn=True)
    assert sum(estimate.flagged for estimate in follow(tracker, loud, 30)) <= 1


def test_after_a_reset_another_sequence_is_learned_but_a_fault_is_still_flagged(tracker):
    phantom, quiet = scenes.later()
    loud = phantom.kspace(scenes.SPOKES[scenes.FRAMES :], noise=0.25)
    assert tracker.update(torn(quiet.samples[0], quiet.trajectory[0]), quiet.trajectory[0]).flagged
    assert sum(estimate.flagged for estimate in follow(tracker, loud, 70)) <= 1
    # Frames like the training's leave it in force.
    tracker.reset()
    assert not any(estimate.flagged for estimate in follow(tracker, quiet, 8))
    assert all(estimate.flagged for estimate in follow(tracker, loud, 12))
    tracker.reset(relearn=False)
    assert all(estimate.flagged for estimate in follow(tracker, loud, 12))


def test_updates_compile_nothing_and_a_deep_breath_leaves_the_table(tracker, caplog):
    motion, k = scenes.result().motion, scenes.SPOKES[0]
    deep = 1.6 * motion.parameters[motion.parameters[:, 0].argmax()]
    field = mj.Motion(motion.model, deep[None], motion.grid).displacement()[0]
    samples = np.asarray(mj.signal(scenes.result().reference, field, k, conserve="brightness"))
    assert deep[0] > tracker._setup.fast.high[0] + 1
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        estimates = [tracker.update(samples[:count], k[:count]) for count in (128, 77)]
    assert not caplog.records
    for estimate in estimates:
        np.testing.assert_allclose(estimate.motion.parameters[0], deep, atol=0.3)


def test_without_a_table_the_weights_are_the_same(tracker, monkeypatch):
    monkeypatch.setattr(setup, "tabulate", lambda *_, **__: None)
    exact = mj.Tracker(scenes.result().reference, scenes.result().motion, trajectory=scenes.SPOKES, resolution=6)
    found = [[e.motion.parameters for e in follow(one, scenes.later()[1], 15)] for one in (tracker, exact)]
    np.testing.assert_allclose(*found, atol=0.04)


def test_samples_without_weight_are_left_out(tracker):
    samples, k = scenes.later()[1].samples[3, 0], scenes.later()[1].trajectory[3]
    expected = tracker.update(samples[32:], k[32:]).motion.parameters
    tracker.reset()
    kept = np.arange(len(k)) >= 32
    found = tracker.update(np.where(kept, samples, 99), k, weights=kept).motion.parameters
    np.testing.assert_allclose(found, expected, atol=0.01)


def test_coils_are_mixed_and_stay_with_the_scanner():
    phantom, mixing = scenes.later()[0], np.array([[1, 1j], [0.5, -1]])
    coils = mj.Coils(mixing, np.tensordot(mixing, scenes.two_coils(phantom.grid.points), 1))
    kspace = phantom.kspace(scenes.SPOKES[scenes.FRAMES :], noise=0.02, sensitivities=scenes.two_coils)
    tracker = mj.Tracker(phantom.reference, scenes.result().motion, coils=coils, resolution=14)
    assert mean_error(follow(tracker, kspace, 30), phantom) < 0.6

    # A body at `r + v` under maps at `r` is the unshifted body under maps at `r + v`, times the shift's phase ramp.
    shift, k = np.array([10.0, -8.0]), kspace.trajectory
    under = phantom.kspace(k, noise=0.02, sensitivities=lambda points: scenes.two_coils(points + shift))
    tracker.reset()
    estimates = follow(tracker, mj.KSpace(under.samples * np.exp(-2j * np.pi * k @ shift)[:, None], k), 30)
    assert distance(errors(estimates, phantom), shift) < 0.7 and not any(estimate.flagged for estimate in estimates)


def test_a_head_is_followed_from_rest_through_jumps():
    phantom = mj.phantoms.head((32, 32, 32), frames=12)
    kspace = phantom.kspace(mj.trajectories.golden_means(96, 32, 10).reshape(12, -1, 3), noise=0.005)
    estimates = follow(mj.Tracker(phantom.reference, mj.Motion(mj.Rigid(), np.zeros((1, 6)), phantom.grid)), kspace)
    assert distance(phantom.transform(scenes.liver(phantom)), scenes.liver(phantom)) > 3
    assert mean_error(estimates, phantom) < 0.3 and not any(estimate.flagged for estimate in estimates)
    deviations = np.stack([estimate.uncertainty(scenes.liver(phantom)) for estimate in estimates])
    assert 0.5 < (errors(estimates, phantom) / deviations).std() < 2


@pytest.mark.parametrize("given", [{}, {"conserve": "brightness"}, {"edges": "auto"}, {"ramp": True}], ids=str)
def test_a_given_option_overrides_the_results_even_if_it_equals_the_default(given, monkeypatch):
    class Built(Exception):
        pass

    def problem(*_, conserve, edges, ramp, **__):
        raise Built({"conserve": conserve, "edges": edges, "ramp": ramp})

    monkeypatch.setattr(setup, "Problem", problem)
    image = mj.Image(np.ones((8, 8)), 4.0)
    result = mj.Result.from_motion(mj.Motion(mj.Rigid(), np.zeros((1, 3)), image.grid), image)
    result = dataclasses.replace(result, _settings={"conserve": "mass", "ramp": False, "open_faces": [[False] * 2] * 2})
    with pytest.raises(Built) as built:
        mj.Tracker(result, **given)
    assert built.value.args[0] == {"conserve": "mass", "edges": "closed", "ramp": False} | given


def test_bad_frames_are_refused(tracker):
    k, ones = scenes.SPOKES[0], np.ones(128)
    for samples, trajectory, cause in [
        (ones[:5], k, "One frame"),
        (np.ones((2, 128)), k, "coils=result.coils"),
        (ones, np.c_[k, k[:, 0]], "3 components"),
        (ones, 1000 * k, "far beyond"),
        (ones, k / 1000, "cycles/mm"),
        (ones, k * np.nan, "NaN"),
    ]:
        with pytest.raises(ValueError, match=cause):
            tracker.update(samples, trajectory)
    with pytest.raises(TypeError, match="numbers"):
        tracker.update(scenes.later()[1][0].samples.astype(str), k)


def test_bad_arguments_are_refused():
    result = scenes.result()
    image, motion = result.reference, result.motion
    for arguments, options, cause in [
        ((image, result), {}, "result.motion"),
        ((result, motion), {}, "holds its motion"),
        ((image, motion[:0]), {}, "no frames"),
        ((image, mj.Motion(mj.Affine(), np.zeros((1, 2, 3)), image.grid)), {}, "cannot be tracked"),
        ((mj.Image(image.array[::2, ::2], 2 * np.array(image.spacing)), motion), {}, "another grid"),
        ((image, motion), {"coils": np.ones((2, *image.shape))}, "result.coils"),
        ((image, motion), {"model_error": -1}, "model_error"),
        ((image, motion), {"trajectory": np.ones(5)}, "trajectory"),
        ((image, motion), {"resolution": 0}, "resolution"),
    ]:
        with pytest.raises((TypeError, ValueError), match=cause):
            mj.Tracker(*arguments, **options)
