"""A program for the first release: a low-rank series, and a tracker that goes on through a change of sequence."""

import warnings

import numpy as np

import motusjax as mj

warnings.simplefilter("ignore", UserWarning)
phantom = mj.phantoms.torso((40, 44), excursions=mj.phantoms.breathing(120, frames_per_breath=15))
spokes = mj.trajectories.golden_angle(120 * 4, 32, 14).reshape(120, -1, 2)
quiet, noisy = phantom.kspace(spokes, noise=0.02), phantom.kspace(spokes, noise=0.15, seed=1)
reference, grid, liver = phantom.reference, phantom.grid, phantom.grid.points[phantom.region]

motion = mj.reconstruct(reference, quiet[:60], mj.LowRank(rank=2), levels=1).motion
assert motion.parameters.shape == (60, 2) and len(motion.model.components) == 2
rebuilt = mj.Motion(mj.LowRank(rank=2, components=motion.model.components), motion.parameters, grid)
assert np.linalg.norm(rebuilt.transform(liver) - phantom.transform(liver)[:60], axis=-1).mean() < 1

tracker = mj.Tracker(reference, motion, trajectory=spokes)
estimates = [tracker.update(quiet.samples[frame], spokes[frame]) for frame in range(60, 80)]
last = estimates[-1]
assert not any(estimate.flagged for estimate in estimates)
assert last.motion.parameters.shape == (1, 2) and last.covariance.shape == (2, 2)
assert last.uncertainty(liver).shape == liver.shape
assert np.linalg.norm(last.motion.transform(liver)[0] - phantom.transform(liver)[79], axis=-1).mean() < 1
assert mj.reconstruct_image(reference, quiet[79], motion=last.motion, iterations=1).shape == reference.shape

tracker.reset()
assert sum(tracker.update(noisy.samples[frame], spokes[frame]).flagged for frame in range(80, 120)) <= 1
