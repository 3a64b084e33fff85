"""A program for the second release: a tracker from a result, with a shift, a prediction and a fixed baseline."""

import warnings

import numpy as np

import motusjax as mj

warnings.simplefilter("ignore", UserWarning)
phantom = mj.phantoms.torso((40, 44), excursions=mj.phantoms.breathing(120, frames_per_breath=15))
spokes, times = mj.trajectories.golden_angle(120 * 4, 32, 14).reshape(120, -1, 2), 0.25 * np.arange(120)
quiet, noisy = phantom.kspace(spokes, noise=0.02), phantom.kspace(spokes, noise=0.25, seed=1)

training = mj.KSpace(quiet.samples[:60], spokes[:60], times=times[:60])
result = mj.reconstruct(phantom.reference, training, mj.LowRank(), levels=1)
rank = result.motion.model.rank
assert 2 <= rank <= 4 and result.motion.parameters.shape == (60, rank) and np.array_equal(result.times, times[:60])

tracker, shift = mj.Tracker(result, trajectory=spokes), np.array([4.0, -3.0])
for frame in range(60, 90):
    samples = quiet.samples[frame] * np.exp(-2j * np.pi * spokes[frame] @ shift)
    estimate = tracker.update(samples, spokes[frame], time=times[frame])
assert not estimate.flagged and np.allclose(estimate.shift, shift, atol=0.7)
assert estimate.motion.parameters.shape == (1, rank) and estimate.motion.shift.shape == (1, 2)
assert np.allclose(tracker.predict(0.5).motion.times, times[89] + 0.5)


def flags():
    return [tracker.update(noisy.samples[frame], spokes[frame]).flagged for frame in range(90, 120)]


tracker.reset()
assert all(flags())
tracker.reset(relearn=True)
assert sum(flags()) <= 1
