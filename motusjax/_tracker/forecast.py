"""How a motion's parameters go on from their last few values, by Gaussian-process regression.

The kernel is linear, which extrapolates, plus Gaussian, which knows that a breath turns at its ends. Each number of
steps ahead is regressed directly, and its error is measured by leaving each example out in turn.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

LAGS = 4
_MOST_EXAMPLES, _FEWEST_EXAMPLES, _MOST_STEPS = 256, 12, 32
# The Gaussian kernel's variance, where the linear one's and the noise's are 1; its width; and the weight of each
# earlier change in it. Features have unit variance.
_VARIANCE, _WIDTH, _FADING = 10.0, 2.0, 0.7
# A state this many times beyond every example, as after a sudden turn of a still head, is not extrapolated from.
_OUTLIER_RATIO = 4.0


class Run(NamedTuple):
    """Frames without a gap, in seconds and mm."""

    times: Float[np.ndarray, " frames"]
    values: Float[np.ndarray, "frames R"]

    def at(self, times: Float[np.ndarray, "..."]) -> Float[np.ndarray, "... R"]:
        return np.stack([np.interp(times, self.times, column) for column in self.values.T], -1)

    def states(self, times: Float[np.ndarray, " n"], step: float) -> Float[np.ndarray, "n lags R"]:
        """The values at `times`, and a few steps before."""
        return self.at(times[:, None] - step * np.arange(LAGS))

    def first_state(self, step: float) -> float:
        """When enough of the past is known. Time stamps jitter, so part of a step may be missing."""
        return float(self.times[0] + (LAGS - 1.25) * step)


class Forecast:
    """Learned from `runs`, oldest first, for up to `reach` steps of `step` seconds, or none with too few frames."""

    def __init__(self, runs: list[Run], step: float) -> None:
        states, changes, known = _examples(runs, step)
        self.step, self.reach = step, int((known.sum(0) >= max(_FEWEST_EXAMPLES, len(known) / 2)).sum())
        if not self.reach:
            return
        changes, known = changes[:, : self.reach] * known[:, : self.reach, None], known[:, : self.reach, None]
        self.mean = states[:, 0].mean(0)
        self._scales = [np.sqrt((part**2).sum(-1).mean()) + 1e-6 for part in self._parts(states)]
        self._known = self._features(states)
        self._largest = np.linalg.norm(self._known, axis=-1).max()
        coefficients, errors = _regress(self._kernel(self._known) + np.eye(len(states)), changes, known)
        # Where the examples could not be predicted, as with a head that keeps still, this tends to no change.
        predicted = changes - errors
        shrinkage = np.clip((predicted * changes).sum((0, 2)) / ((predicted**2).sum((0, 2)) + 1e-30), 0, 1)[:, None]
        self._coefficients = coefficients * shrinkage
        self.errors, self.holding_errors = (
            _rising_covariances(one, known) for one in (changes - shrinkage * predicted, changes)
        )

    def changes(self, state: Float[np.ndarray, "lags R"]) -> Float[np.ndarray, "steps R"] | None:
        """After 0 to `reach` steps. None for a state far from all that was learned."""
        features = self._features(state[None])
        if np.linalg.norm(features, axis=-1).max() > _OUTLIER_RATIO * self._largest:
            return None
        return np.vstack([0 * self.mean, np.tensordot(self._kernel(features)[0], self._coefficients, 1)])

    def _parts(self, states: Float[np.ndarray, "n lags R"]) -> tuple[np.ndarray, np.ndarray]:
        return states[:, :1] - self.mean, np.diff(states, axis=1)

    def _features(self, states: Float[np.ndarray, "n lags R"]) -> Float[np.ndarray, "n lags R"]:
        return np.hstack([part / scale for part, scale in zip(self._parts(states), self._scales, strict=True)])

    def _kernel(self, features: Float[np.ndarray, "n lags R"]) -> Float[np.ndarray, "n examples"]:
        from scipy.spatial.distance import cdist

        fading = np.r_[1, _FADING ** np.arange(LAGS - 1)][:, None]
        squares = cdist(*((one * fading).reshape(len(one), -1) for one in (features, self._known)), "sqeuclidean")
        return np.tensordot(features, self._known, ((1, 2), (1, 2))) + _VARIANCE * np.exp(-squares / (2 * _WIDTH**2))


def _examples(runs: list[Run], step: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The latest states, their changes after each number of steps, and which are known; the best known come first."""
    parts, ahead = [], step * np.arange(1, _MOST_STEPS + 1)
    for run in runs:
        times = run.times[(run.times >= run.first_state(step)) & (run.times <= run.times[-1] - 0.75 * step)]
        times = times[:: max(round(step / np.median(np.diff(times))), 1)] if len(times) > 1 else times
        times = times[-_MOST_EXAMPLES:]
        states, later = run.states(times, step), times[:, None] + ahead
        parts.append((states, run.at(later) - states[:, :1], later <= run.times[-1] + 0.25 * step))
    states, changes, known = (np.concatenate(part)[-_MOST_EXAMPLES:] for part in zip(*parts, strict=True))
    order = np.argsort(-known.sum(1), kind="stable")
    return states[order], changes[order], known[order]


def _regress(
    kernel: Float[np.ndarray, "n n"], changes: Float[np.ndarray, "n steps R"], known: np.ndarray
) -> tuple[Float[np.ndarray, "n steps R"], Float[np.ndarray, "n steps R"]]:
    """The coefficients and the leave-one-out errors.

    Each step's examples are the leading ones, whose Cholesky factor leads that of all, so one factor serves.
    """
    from scipy.linalg import solve_triangular

    root = solve_triangular(np.linalg.cholesky(kernel), np.eye(len(kernel)), lower=True)
    coefficients = np.tensordot(root.T, np.tensordot(root, changes, 1) * known, 1)
    precisions = (root.T**2 @ known[..., 0])[..., None]
    return coefficients, coefficients / np.where(known, precisions, 1)


def _rising_covariances(errors: Float[np.ndarray, "n steps R"], known: np.ndarray) -> Float[np.ndarray, "steps R R"]:
    """Their covariances after 0, 1, 2... steps, each raised in any direction in which it is under the one before."""
    covariances = [np.zeros((errors.shape[-1],) * 2)]
    for covariance in np.einsum("nki,nkj->kij", errors, errors) / known.sum(0)[..., None]:
        values, vectors = np.linalg.eigh(covariance - covariances[-1])
        covariances.append(covariances[-1] + vectors * np.maximum(values, 0) @ vectors.T)
    return np.array(covariances)
