"""Where a motion goes next, by Gaussian-process regression on its last few values.

For the state `x`, the change after `n` steps is `k(x, X) (k(X, X) + I)⁻¹ changes[n]`, over the examples `X`. The kernel

    k(x, x') = x·x' + variance exp(-|x - x'|² / (2 width²))

is linear, which extrapolates, plus Gaussian, which knows that a breath turns at its ends. Each `n` is regressed
directly, and its error is measured by leaving each example out in turn (Rasmussen and Williams, Gaussian Processes for
Machine Learning, 2006, sections 2.2 and 5.4.2). The forecast is learned again as tracked frames come.
"""

from collections import deque
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._core.grid import anatomical_length
from ..._models.affine import is_rigid
from ..._motion.motion import Motion

LAGS = 4
_MOST_EXAMPLES, _FEWEST_EXAMPLES, _MOST_STEPS = 256, 12, 32
# The Gaussian kernel's variance, where the linear one's and the noise's are 1; its width; and the weight of each
# earlier change in it. Features have unit variance.
_VARIANCE, _WIDTH, _FADING = 10.0, 2.0, 0.7
# A state this many times beyond every example, as after a sudden turn of a still head, is not extrapolated from.
_OUTLIER_RATIO = 4.0
_MOST_FRAMES = 4096
# In steps: the pause that ends a run, and the time after which the forecast is learned again.
_GAP, _RELEARN = 3.5, 16
# In seconds: the longest step that fast frames are thinned to, and the time in which a motion is assumed to cover its
# range until more is known.
_LONGEST_STEP, _ASSUMED_TIME = 0.2, 1.0

Prediction = tuple[Float[np.ndarray, " R"], Float[np.ndarray, "R R"]]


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
        self._examples = self._features(states)
        self._largest = np.linalg.norm(self._examples, axis=-1).max()
        coefficients, errors = _regress(self._kernel(self._examples) + np.eye(len(states)), changes, known)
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
        squares = cdist(*((one * fading).reshape(len(one), -1) for one in (features, self._examples)), "sqeuclidean")
        return np.tensordot(features, self._examples, ((1, 2), (1, 2))) + _VARIANCE * np.exp(-squares / (2 * _WIDTH**2))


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


class Predictor:
    """Looks ahead from the tracked frames. Adding a frame only stores it. All work waits for `ahead`."""

    def __init__(self, motion: Motion, spread: Float[np.ndarray, "R R"]) -> None:
        """`spread` is the covariance of the parameters where nothing else is known."""
        self._motion, self._spread, self._rigid = motion, spread, is_rigid(motion.model)
        # An angle counts by how far it moves the rim of a head.
        self._mm_per_unit = np.ones(len(spread))
        self._mm_per_unit[: -motion.grid.ndim] = 3 * anatomical_length(motion.grid) if self._rigid else 1
        self._frames: deque[np.ndarray] = deque(maxlen=_MOST_FRAMES)
        self._forecast: Forecast | None = None
        self._learned = -np.inf

    def add(self, time: float, parameters: Float[np.ndarray, " R"]) -> None:
        self._frames.append(np.concatenate([[time], parameters * self._mm_per_unit]))

    def forecast(self) -> Forecast:
        now = self._frames[-1][0] if self._frames else -np.inf
        if self._forecast is None or now > self._learned + _RELEARN * self._forecast.step:
            tracked = np.reshape(self._frames, (-1, 1 + len(self._mm_per_unit)))
            series = [self._training(), Run(tracked[:, 0], tracked[:, 1:])]
            step = _time_step(series)
            self._forecast = Forecast([run for one in series for run in _split_at_gaps(one, step)], step)
            self._learned = now
        return self._forecast

    def ahead(self, seconds: float) -> Prediction:
        """The parameters' change from the last frame that was added, and the covariance of its error."""
        forecast = self.forecast()
        if not forecast.reach:
            return 0 * self._mm_per_unit, self._spread * (1 - np.exp(-((seconds / _ASSUMED_TIME) ** 2)))
        change, covariance = self._predicted(forecast, seconds / forecast.step)
        return change / self._mm_per_unit, covariance / np.outer(self._mm_per_unit, self._mm_per_unit)

    def _predicted(self, forecast: Forecast, steps: float) -> Prediction:
        run = self._latest(forecast.step)
        state, within = run.states(run.times[-1:], forecast.step)[0], min(steps, forecast.reach)
        changes = forecast.changes(state) if run.times[-1] >= run.first_state(forecast.step) else None
        if changes is None:
            extrapolated = (state[0] - state[1]) * min(steps, LAGS)
            change = 0 * extrapolated
            covariance = _interpolated(forecast.holding_errors, within) + np.outer(extrapolated, extrapolated)
        else:
            change, covariance = _interpolated(changes, within), _interpolated(forecast.errors, within)
        if steps <= forecast.reach:
            return change, covariance
        # Further on, a head wanders and a breath's phase is lost.
        kept = forecast.reach / steps
        return change if self._rigid else kept * change + (1 - kept) * (forecast.mean - state[0]), covariance / kept

    def _latest(self, step: float) -> Run:
        rows = []
        for row in reversed(self._frames):
            rows.append(row)
            if row[0] < rows[0][0] - (LAGS - 1) * step:
                break
        table = np.array(rows[::-1])
        return _split_at_gaps(Run(table[:, 0], table[:, 1:]), step)[-1]

    def _training(self) -> Run:
        times = self._motion.times
        if times is None:
            raise ValueError(
                "The training frames have no times to learn a prediction from: fit again with KSpace(..., times=), "
                "or with --frame-interval."
            )
        if (np.diff(times) <= 0).any():
            raise ValueError("The training frames' times do not rise: to predict, fit frames in the order measured.")
        return Run(np.asarray(times, float), np.asarray(self._motion.parameters, float) * self._mm_per_unit)


def _time_step(series: list[Run]) -> float:
    """In seconds: at least the frame interval of each series, and a quarter of the time in which the motion turns."""
    intervals = [float(np.median(np.diff(one.times))) for one in series if len(one.times) > LAGS]
    times, values = series[0]
    if len(times) <= LAGS:
        return max(intervals, default=_LONGEST_STEP)
    centred = values - values.mean(0)
    lags = range(1, min(len(times), int(4 * _LONGEST_STEP / intervals[0]) + 1))
    # Where the autocorrelation has fallen to a half, which is a sixth of a sine's period.
    turn = next((n for n in lags if np.vdot(centred[n:], centred[:-n]) < np.vdot(centred, centred) / 2), lags.stop - 1)
    return max(*intervals, turn // 4 * intervals[0])


def _split_at_gaps(series: Run, step: float) -> list[Run]:
    ends = 1 + np.flatnonzero(np.diff(series.times) > _GAP * step)
    return list(map(Run, *(np.split(part, ends) for part in series))) if len(series.times) else []


def _interpolated(table: np.ndarray, position: float) -> np.ndarray:
    row = min(int(position), len(table) - 2)
    return table[row] + (position - row) * (table[row + 1] - table[row])
