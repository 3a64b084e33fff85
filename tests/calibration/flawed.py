"""Scans with known flaws. Trajectories are functions of time, so a delay is simulated by evaluating them later."""

import functools

import numpy as np
from scipy.ndimage import gaussian_filter

import motusjax as mj
from tests.calibration.scenes import ARRAY, GRID
from tests.io.scans import dense

WIDTH = GRID.fov.max()


def radial(spokes, length=80, ndim=2, width=WIDTH):
    """Twofold oversampled, as a function of each axis's delay in samples."""
    make = mj.trajectories.golden_angle if ndim == 2 else mj.trajectories.golden_means
    steps = -make(spokes, 2, 1.0).reshape(spokes, 2, ndim)[:, :1] / width
    return lambda delay: (steps * (np.arange(length)[:, None] - length // 2 + delay)).reshape(-1, ndim)


def stars(spokes, length, partitions, grid):
    flat, heights = radial(spokes, length, 2, grid.fov.max()), (np.arange(partitions) - partitions // 2) / grid.fov[2]
    return lambda delay: np.concatenate([np.pad(flat(delay[:2]), ((0, 0), (0, 1))) + np.r_[0, 0, z] for z in heights])


def spiral(arms=6, length=700, cycles=20):
    def along(delay):
        time = np.maximum(np.arange(length) + delay, 0) / length
        radius = time / np.sqrt(0.1 + 0.9 * time)
        return cycles / WIDTH * radius * np.exp(2j * np.pi * (cycles * radius + np.arange(arms)[:, None]) / arms)

    return lambda delay: np.stack([along(delay[0]).real, along(delay[1]).imag], -1).reshape(-1, 2)


def direction_phase(nominal, length, phase):
    steps = np.diff(nominal.reshape(-1, length, nominal.shape[-1]), axis=1)[:, 0]
    return np.exp(1j * steps @ phase / np.linalg.norm(steps, axis=1)).repeat(length)


def arms(k, coils=ARRAY):
    """Two discs beyond the field of view along its narrower axis."""
    disc = GRID.points[np.linalg.norm(GRID.points, axis=-1) < 30]
    points = np.concatenate([disc + np.r_[side * (GRID.fov[0] / 2 + 50), 20] for side in (-1, 1)])
    return dense(0.7 * coils(points), points, k.reshape(-1, 2)).reshape(-1, *k.shape[:-1]).swapaxes(0, -2)


@functools.cache
def series(*flaws, frames=48, spokes=6):
    """The phantom, breathing, and its scan by six coils."""
    phantom = mj.phantoms.torso(GRID.shape, excursions=mj.phantoms.breathing(frames, frames_per_breath=13))
    path = radial(frames * spokes)
    nominal, true = (path(np.array(delay)).reshape(frames, -1, 2) for delay in ([0, 0], [0.9, -0.4]))
    k = true if "delay" in flaws else nominal
    samples = phantom.kspace(k, sensitivities=ARRAY, noise=0.01).samples
    if "arms" in flaws:
        samples = samples + arms(k)
    if "phase" in flaws:
        samples = samples * direction_phase(nominal, 80, [0.3, -0.4]).reshape(frames, 1, -1)
    if "spikes" in flaws:
        samples[[3, 20, 44], :, [10, 225, 470]] += 0.3 * np.abs(samples).max()
    return phantom, mj.KSpace(samples, nominal)


def other_contrast(image):
    """Grey values in another order, under another shading."""
    grey = np.interp(
        gaussian_filter(np.abs(image.array), 0.3) / np.abs(image.array).max(), [0, 0.1, 0.45, 1], [0, 0.9, 0.2, 0.5]
    )
    return mj.Image(grey * np.exp(image.grid.points[..., 0] / WIDTH), image.spacing)
