"""Looking ahead from the tracked frames, with a forecast that is learned again as they come."""

from collections import deque

import numpy as np
from jaxtyping import Float

from .._inputs.grid import anatomical_length
from .._models import is_rigid
from .._motion import Motion
from .forecast import LAGS, Forecast, Run

_MOST_FRAMES = 4096
# In steps: the pause that ends a run, and the time after which the forecast is learned again.
_GAP, _RELEARN = 3.5, 16
# In seconds: the longest step that fast frames are thinned to, and the time in which a motion is assumed to cover its
# range until more is known.
_LONGEST_STEP, _ASSUMED_TIME = 0.2, 1.0

Prediction = tuple[Float[np.ndarray, " R"], Float[np.ndarray, "R R"]]


class Predictor:
    """Adding a frame only stores it. All work waits for `ahead`."""

    def __init__(self, motion: Motion, spread: Float[np.ndarray, "R R"]) -> None:
        """`spread` is the covariance of the parameters where nothing else is known."""
        self._motion, self._spread, self._rigid = motion, spread, is_rigid(motion.model)
        # An angle counts by how far it moves the rim of a head.
        self._mm = np.ones(len(spread))
        self._mm[: -motion.grid.ndim] = 3 * anatomical_length(motion.grid) if self._rigid else 1
        self._frames: deque[np.ndarray] = deque(maxlen=_MOST_FRAMES)
        self._forecast: Forecast | None = None
        self._learned = -np.inf

    def add(self, time: float, parameters: Float[np.ndarray, " R"]) -> None:
        self._frames.append(np.concatenate([[time], parameters * self._mm]))

    def forecast(self) -> Forecast:
        now = self._frames[-1][0] if self._frames else -np.inf
        if self._forecast is None or now > self._learned + _RELEARN * self._forecast.step:
            tracked = np.reshape(self._frames, (-1, 1 + len(self._mm)))
            series = [self._training(), Run(tracked[:, 0], tracked[:, 1:])]
            step = _step(series)
            self._forecast = Forecast([run for one in series for run in _runs(one, step)], step)
            self._learned = now
        return self._forecast

    def ahead(self, seconds: float) -> Prediction:
        """The parameters' change from the last frame that was added, and the covariance of its error."""
        forecast = self.forecast()
        if not forecast.reach:
            return 0 * self._mm, self._spread * (1 - np.exp(-((seconds / _ASSUMED_TIME) ** 2)))
        change, covariance = self._predicted(forecast, seconds / forecast.step)
        return change / self._mm, covariance / np.outer(self._mm, self._mm)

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
        return _runs(Run(table[:, 0], table[:, 1:]), step)[-1]

    def _training(self) -> Run:
        times = self._motion.times
        if times is None:
            raise ValueError(
                "The training frames have no times to learn a prediction from: fit again with KSpace(..., times=), "
                "or with --frame-interval."
            )
        if (np.diff(times) <= 0).any():
            raise ValueError("The training frames' times do not rise: to predict, fit frames in the order measured.")
        return Run(np.asarray(times, float), np.asarray(self._motion.parameters, float) * self._mm)


def _step(series: list[Run]) -> float:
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


def _runs(series: Run, step: float) -> list[Run]:
    ends = 1 + np.flatnonzero(np.diff(series.times) > _GAP * step)
    return list(map(Run, *(np.split(part, ends) for part in series))) if len(series.times) else []


def _interpolated(table: np.ndarray, position: float) -> np.ndarray:
    row = min(int(position), len(table) - 2)
    return table[row] + (position - row) * (table[row + 1] - table[row])
