"""Readouts: the runs of consecutive samples that one excitation or echo gives."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int

from .._support.arrays import AnyArray, namespace

Labels = Int[np.ndarray, "*frames M"]


def find_readouts(trajectory: Float[np.ndarray, "*frames M d"]) -> Labels:
    """A readout ends where the trajectory jumps: at a step that is unlike both the one before and the one after."""
    steps = np.diff(trajectory, axis=-2)
    lengths, turns = np.vecdot(steps, steps), np.diff(steps, axis=-2)
    alike = np.vecdot(turns, turns) < 0.3 * np.maximum(lengths[..., 1:], lengths[..., :-1])
    starts = np.ones(trajectory.shape[:-1], bool)
    starts[..., 1:-1] &= ~alike
    starts[..., 2:] &= ~alike
    return np.cumsum(starts, -1, np.int32) - 1


def renumbered(labels: Labels) -> Labels:
    """The same runs, counted from zero in each frame."""
    return np.cumsum(np.diff(labels, prepend=labels[..., :1]) != 0, -1, np.int32)


def sample_steps(trajectory: Float[AnyArray, "*frames M d"], labels: Labels) -> Float[Any, "*frames M d"]:
    """How far k-space is travelled in one dwell time at each sample. It is zero for a sample that stands alone."""
    xp, edge = namespace(trajectory), [(0, 0)] * (trajectory.ndim - 2)
    joined = (np.diff(labels) == 0)[..., None].astype(trajectory.dtype)

    def both_sides(values: AnyArray) -> AnyArray:
        return xp.pad(values, [*edge, (1, 0), (0, 0)]) + xp.pad(values, [*edge, (0, 1), (0, 0)])

    return both_sides(xp.diff(trajectory, axis=-2) * joined) / xp.maximum(both_sides(joined), 1)


def gradient_directions(steps: Float[np.ndarray, "*frames M d"], labels: Labels) -> Float[np.ndarray, "*frames M d"]:
    """The readout gradient as a share of its greatest strength in that readout: a unit vector along a spoke."""
    starts = np.diff(labels, prepend=-1).ravel() != 0
    longest = np.maximum.reduceat(np.linalg.norm(steps, axis=-1).ravel(), np.flatnonzero(starts))
    return steps / np.where(longest > 0, longest, 1)[np.cumsum(starts) - 1].reshape(*labels.shape, 1)


def delayed(
    trajectory: Float[AnyArray, "... d"],
    steps: Float[AnyArray, "... d"],
    bends: Float[AnyArray, "... d"],
    delay: Float[AnyArray, "d d"],
) -> Float[Any, "... d"]:
    """The trajectory under a tensor of delays in samples, to second order. `bends` are the steps of the `steps`."""
    return trajectory + (steps + bends @ delay / 2) @ delay
