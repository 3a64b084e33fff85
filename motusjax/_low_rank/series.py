"""One pass over all frames with the components held: new weights, and what is left unexplained."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float

from .._forward.data_term import Samples
from .._support.threads import run_on_threads
from .response import Response
from .table import Expansion, Table
from .weights import Prior, Weights, fit_weights, linearise, smooth_in_time
from .workers import Workers

_CHUNK_BYTES = 2**24
_STEPS, _EXACT_FRAMES = 8, 2
# The signal is nearly linear over a step of this share of the resolution, so the exact model need not confirm it.
_LINEAR = 0.1
# A frame whose cost is this many times the median counts half.
_OUTLIER = 6.0


class FrameResiduals(NamedTuple):
    """`residual` is in the model's units, and `evidence` is the factor on each squared residual in the frame's cost.

    `trust` falls from 1 to 0 for frames that the model explains far worse than the rest, or that have no signal.
    `curvature` and `noise` are as in `Linearisation`.
    """

    weights: Weights
    gain: Complex[np.ndarray, " frames"]
    residual: Complex[np.ndarray, "frames C M"]
    evidence: Float[np.ndarray, "frames M"]
    relative_residual: Float[np.ndarray, " frames"]
    trust: Float[np.ndarray, " frames"]
    curvature: Float[np.ndarray, "frames R R"]
    noise: Float[np.ndarray, " frames"]


def weighted_residual(found: FrameResiduals, samples: Samples) -> Complex[np.ndarray, "frames n"]:
    """As `Samples.residual` gives it."""
    roots = np.asarray(samples.root_weights)
    return (-found.gain[:, None, None] * roots[:, None] * found.residual).reshape(len(roots), -1)


def has_signal(samples: Samples) -> Bool[np.ndarray, " frames"]:
    return samples.values.shape[1] * (np.asarray(samples.root_weights) > 0).sum(1) >= 2


def in_chunks(
    response: Response, trajectory: Float[np.ndarray, "frames M d"], workers: Workers, task: Callable[..., tuple]
) -> list[np.ndarray]:
    """`task(expansion, rows)` for chunks of frames that bound the memory, joined along the frames."""
    size = max(_CHUNK_BYTES // (response.bytes_per_sample * trajectory.shape[1]), 1)
    # A chunk takes as many steps as its slowest frame, and the exact model's steps are dear.
    size = size if isinstance(response, Table) else min(size, _EXACT_FRAMES * workers.chunk)
    chunks = [slice(first, first + size) for first in range(0, len(trajectory), size)]
    found = run_on_threads(lambda rows: task(response.at(trajectory[rows]), rows), chunks, workers.threads)
    return [np.concatenate(parts) for parts in zip(*found, strict=True)]


def sweep(
    response: Response, samples: Samples, start: Weights, prior: Prior | None, smoothness: float, workers: Workers
) -> FrameResiduals:
    """Fit the weights from `start`. Without a prior they stay there."""
    k, weights, measured = np.asarray(samples.trajectory), start, samples.measured

    def task(expansion: Expansion, rows: slice) -> tuple[Any, ...]:
        part = samples.rows(rows)
        if prior is None:
            found, linear = weights[rows], linearise(expansion, part, weights[rows])
        else:
            bounds = (response.low, response.high)
            short = 1e-3 if isinstance(response, Table) else _LINEAR * response.resolution
            found, linear = fit_weights(expansion, part, weights[rows], prior, bounds, _STEPS, short)
        return found, linear.columns[:, 0].copy(), linear.gain, linear.cost, linear.curvature, linear.noise

    weights, predicted, gain, cost, curvature, noise = in_chunks(response, k, workers, task)
    power = (np.abs(measured) ** 2).sum(1, dtype=float)
    relative = np.where(power > 0, cost / np.where(power > 0, power, 1), 1)
    usable = has_signal(samples) & (gain != 0)
    typical = np.median(relative[usable]) if usable.any() else 1.0
    trust = usable * (1 - np.minimum(relative, 1)) / (1 + (relative / (_OUTLIER * typical + 1e-4)) ** 2)
    if prior is not None and smoothness and trust.any():
        precision = trust[:, None, None] * curvature + 1e-9 * np.eye(weights.shape[1])
        smooth = np.clip(smooth_in_time(weights, precision, smoothness), response.low, response.high)
        return sweep(response, samples, smooth, None, 0, workers)
    roots = np.asarray(samples.root_weights)
    residual = (measured / np.where(usable, gain, 1).astype(predicted.dtype)[:, None] - predicted).reshape(
        samples.values.shape
    )
    evidence = roots**2 * (usable * np.abs(gain) ** 2)[:, None]
    return FrameResiduals(
        weights,
        gain,
        residual / np.where(roots > 0, roots, 1)[:, None],
        evidence,
        np.sqrt(relative),
        trust,
        curvature,
        noise,
    )
