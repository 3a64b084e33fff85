"""One small breathing series, fitted once. Tests that keep its shapes share its compiled programs."""

import functools

import numpy as np

import motusjax as mj

FRAMES, SHAPE = 60, (40, 44)
BREATHS = mj.phantoms.breathing(3 * FRAMES, frames_per_breath=15)
SPOKES = mj.trajectories.golden_angle(3 * FRAMES * 4, 32, 14).reshape(3 * FRAMES, -1, 2)


@functools.cache
def training():
    phantom = mj.phantoms.torso(SHAPE, excursions=BREATHS[:FRAMES])
    return phantom, phantom.kspace(SPOKES[:FRAMES], noise=0.02)


@functools.cache
def later():
    phantom = mj.phantoms.torso(SHAPE, excursions=BREATHS[FRAMES:])
    return phantom, phantom.kspace(SPOKES[FRAMES:], noise=0.02, seed=1)


def fit(kspace=None, model=None, **options):
    phantom, own = training()
    model = model or mj.LowRank(rank=2)
    return mj.reconstruct(phantom.reference, own if kspace is None else kspace, model, **{"levels": 1, **options})


@functools.cache
def result():
    return fit()


def two_coils(points):
    return np.stack([np.exp(points[..., 0] / 200 + 1j * points[..., 1] / 100), np.exp(-points[..., 1] / 200 + 0j)])


def liver(phantom):
    return phantom.grid.points[phantom.region]
