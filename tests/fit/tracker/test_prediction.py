import numpy as np
import pytest

import motusjax as mj
from motusjax._fit.tracker.prediction import Predictor, _regress
from tests.fit.low_rank import scenes
from tests.fit.tracker.test_commands import FRAMES, READING, columns, command, raw_scan, table  # noqa: F401
from tests.io import results, scans

GRID = results.reference(2).grid
LOW_RANK = mj.LowRank(2, count=4, components=np.ones((2, 4, 4, 2)))


def predictor_of(model, parameters, times):
    return Predictor(mj.Motion(model, parameters, GRID, times=times), np.eye(np.shape(parameters)[1]))


def breath(times, period=4.0):
    return 8 * np.stack([np.sin(np.pi * times / period) ** 4, 0.3 * np.sin(2 * np.pi * times / period)], -1)


def test_one_factor_gives_each_steps_regression_and_its_leave_one_out_errors():
    random = np.random.default_rng(0)
    points, known = random.normal(size=(9, 3)), (np.arange(9)[:, None] < [9, 6])[..., None]
    kernel, changes = points @ points.T + np.eye(9), random.normal(size=(9, 2, 1)) * known
    coefficients, missed = _regress(kernel, changes, known)
    np.testing.assert_allclose(coefficients[:, 1, 0], [*np.linalg.solve(kernel[:6, :6], changes[:6, 1, 0]), 0, 0, 0])
    without = kernel[0, 1:6] @ np.linalg.solve(kernel[1:6, 1:6], changes[1:6, 1, 0])
    assert missed[0, 1, 0] == pytest.approx(changes[0, 1, 0] - without)


@pytest.mark.parametrize(
    ("trained", "tracked", "period"), [(0.17, 0.17, 4), (0.2, 0.03, 4), (0.03, 0.3, 4), (0.02, 0.02, 0.7)]
)
def test_a_breath_is_foreseen_at_any_frame_rate_with_jitter_and_lost_frames(trained, tracked, period):
    random, lead = np.random.default_rng(0), period / 11
    past = np.arange(0, 6 * period, trained)
    predictor = predictor_of(LOW_RANK, breath(past, period) + random.normal(0, 0.1, (len(past), 2)), past)
    times, errors = 1.7e9 + tracked * (np.arange(200) + random.uniform(-0.1, 0.1, 200)), []
    for time in times[random.random(200) > 0.05]:
        now = breath(time, period) + random.normal(0, 0.1, 2)
        predictor.add(time, now)
        change, covariance = predictor.ahead(lead)
        late = now[0] - breath(time + lead, period)[0]
        errors.append((late, late + change[0], np.sqrt(covariance[0, 0] + 0.1**2)))
    late, ahead, stated = np.abs(errors).T
    assert ahead.mean() < 0.4 * late.mean() and np.mean(ahead < 1.96 * stated) > 0.85


def test_uncertainty_grows_without_end_and_starts_at_nothing():
    times = 0.16 * np.arange(150)
    predictor = predictor_of(LOW_RANK, (breaths := mj.phantoms.breathing(150))[:120], times[:120])
    for time, values in zip(times[120:], breaths[120:], strict=True):
        predictor.add(time, values)
    covariances = np.array([predictor.ahead(lead)[1] for lead in np.linspace(0, 12, 61)])
    assert not covariances[0].any() and np.linalg.eigvalsh(np.diff(covariances, axis=0)).min() > -1e-9
    assert covariances[-1, 0, 0] > 0.5 * breaths[:, 0].var()


def test_a_head_that_turns_is_expected_to_stay_there():
    still = np.random.default_rng(0).normal(0, [0.001, 0.05, 0.05], (160, 3))
    predictor = predictor_of(mj.Rigid(), still[:100], np.arange(100.0))
    for time, pose in enumerate(still[100:] + (np.arange(60) >= 10)[:, None] * [0.1, 5, 0]):
        predictor.add(time, pose)
        assert (np.abs(predictor.ahead(1.0)[0]) < [0.01, 0.5, 0.5]).all()


@pytest.fixture(scope="module")
def sliding():
    """A torso that slides to and fro, as training poses and as later k-space."""
    times, phantom = 0.25 * np.arange(60 + FRAMES + 1), mj.phantoms.torso(scenes.SHAPE, excursions=np.zeros(FRAMES))
    shifts, k = breath(times), scenes.SPOKES[:FRAMES]
    samples = phantom.kspace(k).samples[:, 0] * np.exp(-2j * np.pi * (k * shifts[60:-1, None]).sum(-1))
    result = results.result_of(mj.Rigid(), np.pad(shifts[:60], ((0, 0), (1, 0))), phantom.reference, times=times[:60])
    return result, mj.KSpace(samples, k, times=times[60:-1]), shifts[60:]


def test_the_tracker_predicts_through_a_flagged_frame_and_names_mistakes(sliding):
    result, scan, truth = sliding
    tracker, centre = mj.Tracker(result), [[0.0, 0.0]]
    with pytest.raises(ValueError, match=r"update\(..., time=\)"):
        tracker.predict(0.25)
    for frame in range(8):
        estimate = tracker.update(scan.samples[frame], scan.trajectory[frame], time=scan.times[frame])
    now, soon = tracker.predict(0), tracker.predict(0.25)
    np.testing.assert_array_equal(now.motion.parameters, estimate.motion.parameters)
    np.testing.assert_allclose(soon.motion.transform(centre)[0, 0], truth[8], atol=0.3)
    assert (soon.uncertainty(centre) > now.uncertainty(centre)).all() and soon.motion.times == [scan.times[8]]
    tracker.update(0 * scan.samples[8], scan.trajectory[8], time=scan.times[8])
    assert tracker.predict(0.25).flagged and not soon.flagged
    np.testing.assert_allclose(tracker.predict(0.25).motion.transform(centre)[0, 0], truth[9], atol=0.4)
    for time, cause in ((0, "reset"), (np.nan, "finite")):
        with pytest.raises(ValueError, match=cause):
            tracker.update(scan.samples[0], scan.trajectory[0], time=time)
    with pytest.raises(ValueError, match="negative"):
        tracker.predict(-1)
    with pytest.raises(ValueError, match="no times"):
        predictor_of(LOW_RANK, np.ones((9, 2)), None).forecast()


def test_the_command_follows_and_predicts_a_mask(sliding, command):  # noqa: F811
    result, scan, truth = sliding
    result.save("result.h5")
    np.save("mask.npy", np.linalg.norm(result.reference.grid.points, axis=-1) < 30)
    head, readouts = raw_scan(scan, result.reference.grid)
    scans.write_raw("untimed.h5", head, readouts)
    for number, readout in enumerate(readouts):
        readout.acquisition_time_stamp = 4000 + 25 * number
    scans.write_raw("raw.h5", head, readouts)
    rows = table(command(f"track result.h5 raw.h5 {READING} --target mask.npy --predict 0.25"))
    np.testing.assert_allclose(columns(rows, "time_s")[:, 0], 0.09375 + 0.25 * np.arange(FRAMES), atol=1e-4)
    np.testing.assert_allclose(columns(rows, "point_0_dx_mm", "point_0_dy_mm"), truth[:-1], atol=0.1)
    np.testing.assert_allclose(columns(rows, "predicted_point_0_dx_mm")[3:, 0], truth[4:, 0], atol=0.3)
    assert command(f"track result.h5 untimed.h5 {READING} --predict 0.25").refused("--frame-interval")
