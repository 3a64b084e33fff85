"""Small multi-coil scans with known maps."""

import functools

import numpy as np

import motusjax as mj

COILS = 6
GRID = mj.phantoms.torso((48, 48)).grid
ARRAY = mj.phantoms.coil_array(COILS, GRID.fov)
MAPS = ARRAY(GRID.points)
BLANK = mj.Image(np.zeros(GRID.shape), GRID.spacing)


@functools.cache
def inhale(depth=16, undersampling=9, phase=False):
    phantom = mj.phantoms.torso(GRID.shape, excursions=[depth], phase=phase)
    return phantom, phantom.kspace(mj.trajectories.cartesian(GRID, undersampling), sensitivities=ARRAY, noise=0.01)


def spokes(frames, per_frame):
    return (mj.trajectories.golden_angle(frames * per_frame, 96, 1.0) / GRID.spacing).reshape(frames, -1, 2)


@functools.cache
def free_breathing(frames=64):
    """The phantom, the diaphragm's course and a radial scan."""
    excursions = mj.phantoms.breathing(frames, frames_per_breath=16)
    phantom = mj.phantoms.torso(GRID.shape, excursions=excursions, phase=True)
    return phantom, excursions[:, 0], phantom.kspace(spokes(frames, 7), sensitivities=ARRAY, noise=0.01)


def with_transient(kspace):
    level = 1 + np.exp(-np.arange(len(kspace)) / 1.5)
    return mj.KSpace(kspace.samples * level[:, None, None], kspace.trajectory)


def misfit(found, expected):
    """The relative error after the best complex factor."""
    return np.linalg.norm(np.vdot(found, expected) / np.vdot(found, found) * found - expected) / np.linalg.norm(
        expected
    )


def virtual(coils, maps=MAPS):
    return np.tensordot(coils.mixing, maps, 1)
