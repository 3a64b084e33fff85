"""Telling a frame that the model does not explain from one that is as good as the training frames were.

A frame is expected to leave the cost `sum(weight variance) (at_rest + growth distance²)`, summed over the shells of
k-space. It passes if it exceeds that by no more than the training frames' own spread allows.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..._posterior.evidence import Evidence

# Without training frames, it learns after every few accepted frames, up to a limit.
_FEWEST, _LEARNED = 8, 64
# How far above the median the limit lies, in distances from the median to the upper decile: 5 standard deviations
# for a normal distribution. The decile follows the long upper tail that real residuals have.
_DECILES = 3.9


class Residual(NamedTuple):
    """One frame's figures as in `Evidence`, and the `distance` in mm of its low-rank motion."""

    cost: Float[np.ndarray, " shells"]
    weight: Float[np.ndarray, " shells"]
    averages: float
    distance: float


class Monitor:
    """Holds a frame against the training frames, shell by shell, so that it may have another trajectory than they did.

    Without training frames it takes the first accepted ones in their place. It then learns no more, or a fault that
    grows slowly would become the usual.

    Args:
        shells: How many shells of k-space the tracker uses.
        least_excess: The cost in mm² above the usual that is always allowed.
        on_trial: The sequence may have changed since training. The first frames may then be noisier than the training
            frames, and if most of them are unlike those, they take their place.
    """

    def __init__(self, training: Evidence | None, shells: int, least_excess: float, on_trial: bool = False) -> None:
        import scipy.optimize  # noqa: F401  Learning needs it, and must not hold up a frame to load it.

        self._least_excess, self._shells = least_excess, shells
        self._accepted: list[Residual] | None = [] if training is None else None
        self._trial: list[Residual] | None = [] if on_trial and training is not None else None
        self._variance: np.ndarray | None = None
        if training is not None:
            self._learn(training)

    def allows(self, frame: Residual) -> bool:
        return self._is_usual(frame, more_noise=self._trial is not None)

    def observe(self, frame: Residual, accepted: bool) -> None:
        """Take note of a frame whose coarse samples the model explains."""
        if self._trial is None:
            if accepted:
                self._accept(frame)
            return
        self._trial.append(frame)
        if len(self._trial) == _FEWEST:
            frames, self._trial = self._trial, None
            if 2 * sum(map(self._is_usual, frames)) < _FEWEST:
                self._accepted = []
                for one in frames:
                    self._accept(one)

    def _is_usual(self, frame: Residual, more_noise: bool = False) -> bool:
        if self._variance is None:
            return True
        variance = self._variance * self._trend(min(frame.distance, self._furthest))
        if more_noise:
            # Noise is white, and a fault follows the signal, which fades outwards: the outer half shows the noise.
            outer = frame.weight.cumsum() >= frame.weight.sum() / 2
            variance = variance + max(
                (frame.cost - frame.weight * variance)[outer].sum() / frame.weight[outer].sum(), 0
            )
        expected = frame.weight @ variance
        # Fewer samples scatter more than the training frames' did.
        spread = max(self._spread * max(self._averages / frame.averages, 1) ** 0.5, 5 / frame.averages**0.5)
        return bool(frame.cost.sum() <= expected + max(spread * expected, self._least_excess))

    def _accept(self, frame: Residual) -> None:
        if self._accepted is None or len(self._accepted) >= _LEARNED:
            return
        self._accepted.append(frame)
        if len(self._accepted) % _FEWEST == 0:
            cost, weight, averages, distance = map(np.array, zip(*self._accepted, strict=True))
            blank = Evidence.blank(len(cost), 2)
            blank.deformation.distance[:] = distance
            self._learn(blank._replace(cost=cost, weight=weight, averages=averages))

    def _trend(self, distance: Any) -> Any:
        """A deep breath leaves a larger residual."""
        return self._at_rest + self._growth * distance**2

    def _learn(self, frames: Evidence) -> None:
        variance, used = frames.usual_variance(), slice(self._shells)
        ratios = frames.cost[:, used].sum(1) / (frames.weight[:, used] @ variance[used] + 1e-30)
        (self._at_rest, self._growth), distance = frames.trend(ratios), frames.deformation.distance
        median, upper = np.quantile(ratios / (self._trend(distance) + 1e-30), [0.5, 0.9]) + 1e-30
        self._variance, self._furthest = variance, 1.3 * float(distance.max())
        # A few frames may underrate the spread, and one or two show none.
        spread = (1 + _FEWEST / len(ratios)) * _DECILES * (upper / median - 1)
        self._spread, self._averages = max(spread, 1.0 * (len(ratios) < _FEWEST)), float(np.median(frames.averages))
