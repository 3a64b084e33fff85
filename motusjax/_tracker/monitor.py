"""Telling a frame that the model does not explain from the usual noise."""

import collections

_REMEMBERED, _FEWEST = 128, 8
# How far above the median the limit lies, in distances from the median to the upper decile: 5 standard deviations
# for a normal distribution. The decile follows the long upper tail that real residuals have.
_DECILES = 3.9


class Monitor:
    """Learns the usual residual from the frames that were accepted, so that a lasting fault stays flagged.

    A frame is given as its `cost` in mm², and the `unit` of it that a residual variance of one would cause. Their
    ratio does not depend on how much the frame's trajectory happens to see of the body.
    """

    def __init__(self, least_excess: float) -> None:
        self._variances: collections.deque[float] = collections.deque(maxlen=_REMEMBERED)
        self._least_excess = least_excess

    def allows(self, cost: float, unit: float) -> bool:
        if (count := len(self._variances)) < _FEWEST:
            return True
        ranked = sorted(self._variances)
        median, upper = unit * ranked[count // 2], unit * ranked[int(0.9 * count)]
        # A few frames may underrate the spread.
        return cost <= median + (1 + _FEWEST / count) * max(_DECILES * (upper - median), self._least_excess)

    def accept(self, cost: float, unit: float) -> None:
        self._variances.append(cost / unit)
