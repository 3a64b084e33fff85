"""Each frame's few parameters by Gauss-Newton steps under a Gaussian prior, with the complex gain eliminated."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float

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
        predicted: The model's samples, before gain and weighting.
        cost: The squared norm of the weighted residual.
        slope: Half its downhill gradient.
        curvature: Half its Gauss-Newton Hessian.
        noise: The residual's variance, averaged over the samples that tell most about the weights.
    """

    predicted: Complex[np.ndarray, "frames n"]
    gain: Complex[np.ndarray, " frames"]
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
    columns = expanded * frames.roots[..., None]
    adjoint = columns.conj().swapaxes(1, 2)
    gram, measured = (adjoint @ columns).astype(complex), frames.values * frames.roots
    power = gram[:, 0, 0].real + _TINY
    gain = (adjoint[:, :1] @ measured[..., None])[:, 0, 0] / power
    residual = measured - gain.astype(columns.dtype)[:, None] * columns[..., 0]
    slope = (gain.conj()[:, None] * (adjoint[:, 1:] @ residual[..., None])[..., 0]).real
    projected = (gram[:, 1:, 1:] - gram[:, 1:, :1] * gram[:, :1, 1:] / power[:, None, None]).real
    misfit = np.abs(residual) ** 2
    leverage = (np.abs(columns[..., 1:]) ** 2 @ (1 / (gram.diagonal(0, 1, 2)[:, 1:, None].real + _TINY)))[..., 0]
    noise = (leverage * misfit).sum(1) / (2 * slope.shape[1]) + _TINY
    curvature = (np.abs(gain) ** 2)[:, None, None] * projected
    return Local(expanded[..., 0], gain, misfit.sum(1, dtype=float), slope, curvature, noise)


def fit_weights(
    expansion: Expansion,
    frames: Frames,
    start: Weights,
    prior: Prior,
    bounds: tuple[Float[np.ndarray, " R"], Float[np.ndarray, " R"]],
    steps: int,
) -> tuple[Weights, Local, Bool[np.ndarray, " frames"]]:
    """The most probable weights within `bounds`, the misfit there, and whether they stopped moving."""
    weights = np.minimum(np.maximum(start, bounds[0]), bounds[1])
    local, length = linearise(expansion, frames, weights), np.ones((len(start), 1))
    for step in range(steps + 1):
        pull = (prior.mean - weights) @ prior.precision * local.noise[:, None]
        system = local.curvature + local.noise[:, None, None] * prior.precision
        change = length * np.linalg.solve(system, (local.slope + pull)[..., None])[..., 0]
        trial = np.minimum(np.maximum(weights + change, bounds[0]), bounds[1])
        change = trial - weights
        # Within a fifth of a standard error, or a thousandth of a mm.
        settled = (change * (local.slope + pull)).sum(1) <= 0.04 * local.noise + 1e-6
        if step == steps or settled.all():
            break
        new = linearise(expansion, frames, trial)
        surprise = (change * (local.noise[:, None] * (change @ prior.precision) - 2 * pull)).sum(1)
        better = ~settled & (new.cost + surprise < local.cost)
        if better.all():
            weights, local, length = trial, new, np.minimum(2 * length, 1)
            continue
        weights = np.where(better[:, None], trial, weights)
        local = Local(*(np.where(better, a.T, b.T).T for a, b in zip(new, local, strict=True)))
        length = np.where(better[:, None], np.minimum(2 * length, 1), np.where(settled[:, None], length, length / 4))
    return weights, local, settled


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
