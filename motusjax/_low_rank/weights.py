"""Each frame's few parameters by Gauss-Newton steps under a Gaussian prior, with the complex gain eliminated."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from .._solve.objective import Samples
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


class Local(NamedTuple):
    """The weighted misfit around some weights.

    Attributes:
        expanded: The model's samples and their derivatives, before gain and weighting.
        drift: How each weight scales the model's samples as a whole, which the gain undoes.
        cost: The squared norm of the weighted residual.
        slope: Half its downhill gradient.
        curvature: Half its Gauss-Newton Hessian.
        noise: The residual's variance, averaged over the samples that tell most about the weights.
    """

    expanded: Complex[np.ndarray, "frames n 1+R"]
    gain: Complex[np.ndarray, " frames"]
    drift: Complex[np.ndarray, "frames R"]
    cost: Float[np.ndarray, " frames"]
    slope: Float[np.ndarray, "frames R"]
    curvature: Float[np.ndarray, "frames R R"]
    noise: Float[np.ndarray, " frames"]


class Frames(NamedTuple):
    """Samples and the roots of their weights, flattened as an `Expansion` has them."""

    values: Complex[np.ndarray, "frames n"]
    roots: Float[np.ndarray, "frames n"]

    @classmethod
    def of(cls, samples: Samples) -> "Frames":
        values = np.asarray(samples.values)
        roots = np.repeat(samples.root_weights, values.shape[1], 1)
        return cls(values.transpose(0, 2, 1).reshape(roots.shape), roots)


def linearise(expansion: Expansion, frames: Frames, weights: Weights) -> Local:
    expanded = expansion(weights)
    columns, measured = (
        np.multiply(expanded.swapaxes(1, 2), frames.roots[:, None], order="C"),
        frames.values * frames.roots,
    )
    gram = np.vecdot(columns[:, :, None], columns[:, None]).astype(complex)
    powers = gram.diagonal(0, 1, 2).real + _TINY
    gain, drift = np.vecdot(columns[:, 0], measured) / powers[:, 0], gram[:, 0, 1:] / powers[:, :1]
    residual = measured - gain.astype(columns.dtype)[:, None] * columns[:, 0]
    slope = (gain.conj()[:, None] * np.vecdot(columns[:, 1:], residual[:, None])).real
    pulls = columns[:, 1:] * residual[:, None]
    curvature = (np.abs(gain) ** 2)[:, None, None] * (gram[:, 1:, 1:] - gram[:, 1:, :1] * drift[:, None]).real
    noise = (np.vecdot(pulls, pulls).real / powers[:, 1:]).sum(1) / (2 * slope.shape[1]) + _TINY
    return Local(expanded, gain, drift, np.vecdot(residual, residual).real, slope, curvature, noise)


def fit_weights(
    expansion: Expansion,
    frames: Frames,
    start: Weights,
    prior: Prior,
    bounds: tuple[Float[np.ndarray, " R"], Float[np.ndarray, " R"]],
    steps: int,
    short: float = 1e-3,
) -> tuple[Weights, Local]:
    """The most probable weights within `bounds`, and the misfit there.

    Once every frame's step is under `short` mm, or a fifth of its standard error, it is taken on trust as the last.
    """
    weights = np.minimum(np.maximum(start, bounds[0]), bounds[1])
    local, length = linearise(expansion, frames, weights), np.ones((len(start), 1))
    for _ in range(steps):
        pull = (prior.mean - weights) @ prior.precision * local.noise[:, None]
        system, downhill = local.curvature + local.noise[:, None, None] * prior.precision, local.slope + pull
        change = length * np.linalg.solve(system, downhill[..., None])[..., 0]
        trial = np.minimum(np.maximum(weights + change, bounds[0]), bounds[1])
        change = trial - weights
        settled = np.vecdot(change, downhill) <= 0.04 * local.noise + short**2
        if settled.all():
            return trial, _extrapolated(local, change)
        new = linearise(expansion, frames, trial)
        surprise = np.vecdot(change, local.noise[:, None] * (change @ prior.precision) - 2 * pull)
        better = new.cost + surprise < local.cost
        if better.all():
            weights, local, length = trial, new, np.minimum(2 * length, 1)
            continue
        weights = np.where(better[:, None], trial, weights)
        local = Local(*(np.where(better, a.T, b.T).T for a, b in zip(new, local, strict=True)))
        length = np.where(better[:, None], np.minimum(2 * length, 1), length / 4)
    return weights, local


def _extrapolated(local: Local, change: Weights) -> Local:
    bend = np.vecdot(local.curvature, change[:, None])
    mixing = np.eye(1 + change.shape[1], dtype=local.expanded.dtype)[None].repeat(len(change), 0)
    mixing[:, 1:, 0] = change
    cost = np.maximum(local.cost + np.vecdot(change, bend - 2 * local.slope), 0)
    gain = local.gain * (1 - np.vecdot(change, local.drift))
    return Local(local.expanded @ mixing, gain, local.drift, cost, local.slope - bend, *local[-2:])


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
