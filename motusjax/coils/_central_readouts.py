"""The readouts as they cross the centre of k-space, where gradient delays show."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

from .._inputs.grid import Grid
from .._inputs.kspace import KSpace, labelled_trajectory
from .._inputs.pooling import pooled
from .._inputs.readouts import gradient_directions, sample_steps

_MOST_SAMPLES = {2: 6000, 3: 3000}
_FEWEST_READOUTS = 6


class CentralReadouts(NamedTuple):
    """The parts of the readouts near the centre of k-space, with positions in cycles/mm.

    `steps` and `bends` are the first and second differences of the trajectory along a readout, and `directions` the
    readout gradient over its greatest strength. `readout` and `frame` number those that a sample belongs to.
    """

    samples: Complex[np.ndarray, "n C"]
    trajectory: Float[np.ndarray, "n d"]
    steps: Float[np.ndarray, "n d"]
    bends: Float[np.ndarray, "n d"]
    directions: Float[np.ndarray, "n d"]
    root_weights: Float[np.ndarray, " n"]
    readout: Int[np.ndarray, " n"]
    frame: Int[np.ndarray, " n"]

    @classmethod
    def within(cls, kspace: KSpace, radius: float, piece: int | None = None) -> "CentralReadouts | None":
        """None if the readouts are too few, or all run one way so that a delay is only an offset.

        With `piece`, every run of that many samples counts as a readout.
        """
        k, labels = labelled_trajectory(kspace)
        samples = np.asarray(kspace.samples)
        weights = np.ones(samples[:, 0].shape, np.float32) if kspace.weights is None else np.asarray(kspace.weights)
        if k.ndim == 2:
            k, labels, weights, average = k[None], labels[None], weights.sum(0, keepdims=True), pooled(kspace).samples
            # Samples of no weight keep their places, as the steps along a readout need them.
            samples = np.zeros((1, *samples.shape[1:]), average.dtype)
            samples[0][:, weights[0] > 0] = average
        near = (np.vecdot(k, k) <= radius**2) & (weights > 0)
        # Whole frames are drawn, so that each keeps its own gain.
        order = np.random.default_rng(0).permutation(len(k))
        frames = np.sort(order[: np.searchsorted(near.sum(1)[order].cumsum(), _MOST_SAMPLES[k.shape[-1]]) + 1])
        k, labels, near = k[frames].astype(float), labels[frames], near[frames]
        steps = sample_steps(k, labels)
        frame, column = np.nonzero(near & steps.any(-1))
        pieces = labels[frame, column] + (column // piece if piece else 0)
        readout = np.unique(2 * frame * labels.shape[1] + pieces, return_inverse=True)[1]
        if not len(readout) or readout.max() + 1 < _FEWEST_READOUTS:
            return None
        kept = np.random.default_rng(0).random(readout.max() + 1)[readout] < _MOST_SAMPLES[k.shape[-1]] / len(readout)
        at = frame[kept], column[kept]
        values, directions = samples[frames[at[0]], :, at[1]], gradient_directions(steps, labels)[at]
        if not values.any() or np.ptp(directions, axis=0).max() < 0.2:
            return None
        readout = np.unique(readout[kept], return_inverse=True)[1]
        values = (values / np.abs(values).max()).astype(complex)
        return cls(
            values, k[at], steps[at], sample_steps(steps, labels)[at], directions, np.ones(len(values)), readout, at[0]
        )


def crossing_radius(kspace: KSpace, grid: Grid) -> float:
    """Out to where readouts cross densely enough to be compared with no reference, in cycles/mm."""
    k, labels = labelled_trajectory(kspace[:1])
    step = float(np.median(np.linalg.norm(sample_steps(k, labels), axis=-1)))
    usual = (3.1 if grid.ndim == 2 else 1.6) / grid.fov.max()
    return float(np.clip(2.6 * step, usual, 1.7 * usual))


def echo_delay(lines: CentralReadouts) -> float:
    """The delay along all axes alike that puts the mean echo at the centre of k-space."""
    power = np.vecdot(lines.samples, lines.samples).real ** 2
    places = np.vecdot(lines.trajectory, lines.steps) / np.vecdot(lines.steps, lines.steps)
    return (
        float(-np.average(places, weights=power))
        if np.abs(lines.bends).max() < 0.01 * np.abs(lines.steps).max()
        else 0.0
    )
