"""The weights of each frame, with the components held.

For a frame's weighted samples `y` and the model `s`, they minimise

    |y - gain s(w)|² + noise (w - mean)ᵀ precision (w - mean).

The complex gain is eliminated at each `w`, and the Jacobian is projected off `s` to match (variable projection:
Kaufman, BIT 15:49, 1975). `noise` is read from the residual, so a frame that fits badly leans on the prior.
"""

import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float

from ..._core.devices import Workers
from ..._core.gauss_newton import Quadratic, gauss_newton
from ..._core.pooling import Frames
from ..._core.resources import run_on_threads
from ..._operator.data_term import Samples, best_gain
from .response import Expansion, Response, Table

Weights = Float[np.ndarray, "frames R"]
FrameFlags = Bool[np.ndarray, " frames"]

_TINY, _CHUNK_BYTES = 1e-30, 2**24
_STEPS, _EXACT_FRAMES = 8, 2
# A step of this many standard errors is the last.
_LAST_STEP = 0.2
# The signal is nearly linear over a step of this share of the resolution, so the exact model need not confirm it.
_LINEAR = 0.1
# A frame whose cost is this many times the median counts half.
_OUTLIER = 6.0
# In frames. Less smoothing than the first hardly acts, and more than the second would flatten a breath.
_ROUGHEST, _SMOOTHEST = 1.5, 6.0


class Prior(NamedTuple):
    """A Gaussian distribution of the weights."""

    mean: Float[np.ndarray, " R"]
    precision: Float[np.ndarray, "R R"]

    @classmethod
    def of(cls, weights: Weights, floor: Float[np.ndarray, " R"] | float) -> "Prior":
        """As wide as `weights` are spread, and in no direction narrower than `floor`."""
        spread = weights - weights.mean(0)
        covariance = spread.T @ spread / len(weights) + np.eye(weights.shape[1]) * np.square(floor)
        return cls(weights.mean(0), np.linalg.inv(covariance))


class Linearisation(NamedTuple):
    """The weighted misfit around some weights.

    Attributes:
        columns: The model's weighted samples, followed by the part of their derivatives that no gain can imitate.
        drift: How each weight scales the model's samples as a whole, which the gain undoes.
        cost: The squared norm of the weighted residual.
        slope: Half its downhill gradient.
        curvature: Half its Gauss-Newton Hessian.
        noise: The residual's variance, averaged over the samples that tell most about the weights.
    """

    columns: Complex[np.ndarray, "frames 1+R n"]
    gain: Complex[np.ndarray, " frames"]
    drift: Complex[np.ndarray, "frames R"]
    cost: Float[np.ndarray, " frames"]
    slope: Float[np.ndarray, "frames R"]
    curvature: Float[np.ndarray, "frames R R"]
    noise: Float[np.ndarray, " frames"]


def linearise(columns: Complex[np.ndarray, "frames 1+R n"], measured: Complex[np.ndarray, "frames n"]) -> Linearisation:
    """From the weighted samples: the model's with their derivatives, which are overwritten, and the measured ones."""
    values, slopes = columns[:, 0], columns[:, 1:]
    gain, drift = best_gain(values, measured), best_gain(values[:, None], slopes)
    slopes -= drift[..., None] * values[:, None]
    residual = measured - gain[:, None] * values
    gram = np.vecdot(slopes[:, :, None], slopes[:, None]).real.astype(float)
    slope = (gain.conj()[:, None] * np.vecdot(slopes, residual[:, None])).real.astype(float)
    gradients = slopes * residual[:, None]
    noise = (np.vecdot(gradients, gradients).real / (gram.diagonal(0, 1, 2) + _TINY)).mean(1) / 2 + _TINY
    curvature = (np.abs(gain) ** 2)[:, None, None] * gram
    return Linearisation(columns, gain, drift, np.vecdot(residual, residual).real, slope, curvature, noise)


def fit_weights(
    expansion: Expansion,
    samples: Samples,
    start: Weights,
    prior: Prior,
    bounds: tuple[Float[np.ndarray, " R"], Float[np.ndarray, " R"]],
    steps: int,
    short: float = 1e-3,
) -> tuple[Weights, Linearisation]:
    """The most probable weights within `bounds`, and the misfit there.

    Once every frame's step is under `short` mm, or a fifth of its standard error, it is taken on trust as the last.
    """
    measured = samples.measured

    def expand(weights: Weights) -> Quadratic:
        """Of half the objective. The prior's part is kept apart too, as its factor differs between points."""
        linear, offset = linearise(samples.weigh(expansion(weights)), measured), weights - prior.mean
        pull, noise = offset @ prior.precision, linear.noise[:, None]
        gradient, curvature = noise * pull - linear.slope, linear.curvature + noise[..., None] * prior.precision
        return Quadratic(linear.cost / 2, gradient, curvature, (linear, np.vecdot(offset, pull) / 2))

    def improves(new: Quadratic, old: Quadratic) -> FrameFlags:
        (linear, old_penalty), (_, new_penalty) = old.aux, new.aux
        return new.value + linear.noise * (new_penalty - old_penalty) < old.value

    def converged(local: Quadratic, _: Weights, promised: np.ndarray) -> FrameFlags:
        return 2 * promised <= _LAST_STEP**2 * local.aux[0].noise + short**2

    last = gauss_newton(expand, np.asarray(start, float), steps, converged, bounds=bounds, improves=improves)
    if not (last.stopped.all() and np.isfinite(last.trial).all()):
        return last.point, last.local.aux[0]
    return last.trial, _extrapolated(last.local.aux[0], last.trial - last.point)


def _extrapolated(linear: Linearisation, change: Weights) -> Linearisation:
    """The misfit after a step so short that the model is linear over it."""
    bend = np.vecdot(linear.curvature, change[:, None])
    columns = linear.columns.copy()
    columns[:, 0] += (change.astype(columns.real.dtype)[..., None] * columns[:, 1:]).sum(1)
    cost = np.maximum(linear.cost + np.vecdot(change, bend - 2 * linear.slope), 0)
    growth = 1 + np.vecdot(change, linear.drift)
    columns *= growth[:, None, None].astype(columns.dtype)
    gain = linear.gain / growth
    return Linearisation(columns, gain, linear.drift, cost, linear.slope - bend, *linear[-2:])


def smooth_in_time(weights: Weights, precision: Float[np.ndarray, "frames R R"], frames: float) -> Weights:
    """Trade each frame's evidence against the weights' second differences, over about `frames` frames.

    The result `v` minimises `sum((v - w)ᵀ precision (v - w)) + stiffness |second differences of v|²`: Whittaker's
    smoother (Eilers, Anal Chem 75:3631, 2003).
    """
    from scipy import sparse
    from scipy.sparse.linalg import spsolve

    count = len(weights)
    if count < 3:
        return weights
    second = sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(count - 2, count))
    evidence = sparse.block_diag(list(precision + 1e-6 * precision.mean(0)), "csc")
    # A frame of average evidence then passes half of a wave whose period is `2 frames`.
    stiffness = sparse.kron(second.T @ second, precision.mean(0) * (frames / np.pi) ** 4, "csc")
    return spsolve(evidence + stiffness, evidence @ weights.ravel()).reshape(weights.shape)


def supported_smoothness(weights: Float[np.ndarray, " frames"]) -> float:
    """The `frames` of `smooth_in_time` that best predict each weight from its neighbours, or 0 if that is hardly any.

    It minimises the generalised cross-validation score `|w - S w|² / trace(I - S)²` of the smoother `S`, which the
    discrete cosine transform makes diagonal (Garcia, Comput Stat Data Anal 54:1167, 2010).
    """
    from scipy.fft import dct

    frames = np.geomspace(0.5, _SMOOTHEST, 40)
    roughness = (frames[:, None] / np.pi) ** 4 * (2 - 2 * np.cos(np.pi * np.arange(len(weights)) / len(weights))) ** 2
    removed = roughness / (1 + roughness)
    best = frames[np.argmin(removed**2 @ dct(weights, norm="ortho") ** 2 / removed.mean(1) ** 2)]
    return round(float(best), 2) if best >= _ROUGHEST else 0.0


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


def has_signal(samples: Samples) -> FrameFlags:
    return samples.values.shape[1] * (np.asarray(samples.root_weights) > 0).sum(1) >= 2


Task = Callable[[Response, Expansion, Frames], tuple[np.ndarray, ...]]


def in_chunks(
    pieces: Sequence[tuple[Frames, Callable[[], Response]]],
    trajectory: Float[np.ndarray, "frames M d"],
    workers: Workers,
    task: Task,
    found: list[np.ndarray] | None = None,
) -> list[np.ndarray]:
    """`task(response, expansion, rows)` for chunks of each piece's frames that bound the memory, put into `found`."""
    results, lock = [] if found is None else found, threading.Lock()
    outer = min(workers.threads, len(pieces))

    def store(rows: Frames, parts: tuple[np.ndarray, ...]) -> None:
        with lock:
            if not results:
                results.extend(np.empty((len(trajectory), *part.shape[1:]), part.dtype) for part in parts)
        for whole, part in zip(results, parts, strict=True):
            whole[rows] = part

    def run(piece: tuple[Frames, Callable[[], Response]]) -> None:
        frames, response = piece[0], piece[1]()
        size = max(_CHUNK_BYTES // (response.bytes_per_sample * trajectory.shape[1]), 1)
        # A chunk takes as many steps as its slowest frame, and the exact model's steps are dear.
        size = size if isinstance(response, Table) else min(size, _EXACT_FRAMES * workers.chunk)
        chunks = [frames[first : first + size] for first in range(0, len(frames), size)]

        def one(rows: Frames) -> None:
            store(rows, task(response, response.at(trajectory[rows]), rows))

        run_on_threads(one, chunks, workers.threads // outer)

    run_on_threads(run, pieces, outer)
    return results


def sweep(
    response: Response, samples: Samples, start: Weights, prior: Prior | None, smoothness: float, workers: Workers
) -> FrameResiduals:
    """One pass over all frames, which fits their weights from `start`. With no prior they are only smoothed."""
    k, weights, roots = np.asarray(samples.trajectory), np.asarray(start, float), np.asarray(samples.root_weights)

    def task(own: Response, expansion: Expansion, rows: Frames) -> tuple[Any, ...]:
        part, found, confined = samples.rows(rows), weights[rows], np.zeros(len(rows), bool)
        measured = part.measured
        if prior is None:
            linear = linearise(part.weigh(expansion(found)), measured)
        else:
            short = 1e-3 if isinstance(own, Table) else _LINEAR * own.resolution
            found, linear = fit_weights(expansion, part, found, prior, (own.low, own.high), _STEPS, short)
            below, above = (
                (found <= own.low) & (own.low > response.low),
                (found >= own.high) & (own.high < response.high),
            )
            confined[:] = (below | above).any(1)
        divisor = np.where(has_signal(part) & (linear.gain != 0), linear.gain, 1).astype(measured.dtype)
        residual = (measured / divisor[:, None] - linear.columns[:, 0]).reshape(part.values.shape)
        residual /= np.where(roots[rows] > 0, roots[rows], 1)[:, None]
        power = (np.abs(measured) ** 2).sum(1, dtype=float)
        return found, confined, residual, power, linear.gain, linear.cost, linear.curvature, linear.noise

    results = in_chunks(response.pieces(weights, k.shape[1], prior is not None), k, workers, task)
    weights, confined = results[:2]
    if confined.any():
        in_chunks([(np.flatnonzero(confined), lambda: response)], k, workers, task, results)
    residual, power, gain, cost, curvature, noise = results[2:]
    relative = np.where(power > 0, cost / np.where(power > 0, power, 1), 1)
    usable = has_signal(samples) & (gain != 0)
    typical = np.median(relative[usable]) if usable.any() else 1.0
    trust = usable * (1 - np.minimum(relative, 1)) / (1 + (relative / (_OUTLIER * typical + 1e-4)) ** 2)
    if smoothness and trust.any():
        precision = trust[:, None, None] * curvature + 1e-9 * np.eye(weights.shape[1])
        smooth = np.clip(smooth_in_time(weights, precision, smoothness), response.low, response.high)
        return sweep(response, samples, smooth, None, 0, workers)
    evidence = roots**2 * (usable * np.abs(gain) ** 2).astype(roots.dtype)[:, None]
    return FrameResiduals(weights, gain, residual, evidence, np.sqrt(relative), trust, curvature, noise)
