"""Telling a frame that the model does not explain from the usual noise."""

import collections
import math

_REMEMBERED, _FEWEST = 128, 8
# How far above the median the limit lies, in distances from the median to the upper decile: 5 standard deviations
# for a normal distribution. The decile follows the long upper tail that real residuals have.
_DECILES = 3.9


class Monitor:
    """Learns the usual cost in mm² from the frames that were accepted, so that a lasting fault stays flagged.

    Attributes:
        limit: The most that a frame may cost. It is infinite until a few frames have been seen.
    """

    def __init__(self, least_excess: float) -> None:
        self._costs: collections.deque[float] = collections.deque(maxlen=_REMEMBERED)
        self._least_excess, self.limit = least_excess, math.inf

    def accept(self, cost: float) -> None:
        self._costs.append(cost)
        if (count := len(self._costs)) >= _FEWEST:
            ranked = sorted(self._costs)
            median, upper = ranked[count // 2], ranked[int(0.9 * count)]
            # A few frames may underrate the spread.
            self.limit = median + (1 + _FEWEST / count) * max(_DECILES * (upper - median), self._least_excess)
