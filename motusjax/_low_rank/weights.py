"""Each frame's few parameters by Gauss-Newton steps under a Gaussian prior, with the complex gain eliminated."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from .._forward.data_term import Samples, best_gain, beyond_gain
from .table import Expansion

Weights = Float[np.ndarray, "frames R"]
_TINY = 1e-30


class Prior(NamedTuple):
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


def linearise(expansion: Expansion, samples: Samples, weights: Weights) -> Linearisation:
    columns, measured = samples.weigh(expansion(weights)), samples.measured
    values, slopes = columns[:, 0], columns[:, 1:]
    gain, drift = best_gain(values, measured), best_gain(values[:, None], slopes)
    slopes -= drift[..., None] * values[:, None]
    residual = beyond_gain(values, measured)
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
    weights = np.minimum(np.maximum(start, bounds[0]), bounds[1])
    linear, length = linearise(expansion, samples, weights), np.ones((len(start), 1))
    for _ in range(steps):
        prior_slope = (prior.mean - weights) @ prior.precision * linear.noise[:, None]
        system, downhill = linear.curvature + linear.noise[:, None, None] * prior.precision, linear.slope + prior_slope
        change = length * np.linalg.solve(system, downhill[..., None])[..., 0]
        trial = np.minimum(np.maximum(weights + change, bounds[0]), bounds[1])
        change = trial - weights
        settled = np.vecdot(change, downhill) <= 0.04 * linear.noise + short**2
        if settled.all():
            return trial, _extrapolated(linear, change)
        new = linearise(expansion, samples, trial)
        surprise = np.vecdot(change, linear.noise[:, None] * (change @ prior.precision) - 2 * prior_slope)
        better = new.cost + surprise < linear.cost
        if better.all():
            weights, linear, length = trial, new, np.minimum(2 * length, 1)
            continue
        weights = np.where(better[:, None], trial, weights)
        linear = Linearisation(*(np.where(better, a.T, b.T).T for a, b in zip(new, linear, strict=True)))
        length = np.where(better[:, None], np.minimum(2 * length, 1), length / 4)
    return weights, linear


def _extrapolated(linear: Linearisation, change: Weights) -> Linearisation:
    bend = np.vecdot(linear.curvature, change[:, None])
    columns = linear.columns.copy()
    columns[:, 0] += (change.astype(columns.real.dtype)[..., None] * columns[:, 1:]).sum(1)
    cost = np.maximum(linear.cost + np.vecdot(change, bend - 2 * linear.slope), 0)
    growth = 1 + np.vecdot(change, linear.drift)
    columns *= growth[:, None, None].astype(columns.dtype)
    gain = linear.gain / growth
    return Linearisation(columns, gain, linear.drift, cost, linear.slope - bend, *linear[-2:])


def smooth_in_time(weights: Weights, precision: Float[np.ndarray, "frames R R"], frames: float) -> Weights:
    """Trade each frame's evidence against the weights' second differences, over about `frames` frames."""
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
