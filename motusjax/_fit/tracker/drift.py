"""The shift of the whole patient since training, as a Kalman filter's slow state.

The shift is a random walk, `shift[t + 1] = shift[t] + noise`. Its mean and covariance are the prior of the next
frame's fit, whose posterior, widened by one step of the walk, takes their place. As that fit iterates, this is the
iterated filter (Bell and Cathey, IEEE Trans Autom Control 38:294, 1993).
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..low_rank.response import Expansion
from ..low_rank.weights import Linearisation, Prior, Weights

# In anatomical lengths: the drift from one frame to the next, its standard deviation at the start, and the
# smallest shift that counts as sudden.
_STEP, _START_DEVIATION, _LEAST_JUMP = 1 / 360, 1 / 18, 1 / 18
# In standard deviations: how far a frame must disagree with the state to be taken for a sudden shift.
_JUMP = 5.0


class Drift(NamedTuple):
    """The shift in mm, and its covariance. A frame's parameters are its weights followed by it.

    Rigid motion holds its own shift, and has a drift of no dimensions.
    """

    shift: Float[np.ndarray, " d"]
    covariance: Float[np.ndarray, "d d"]
    length: float

    @classmethod
    def at_start(cls, ndim: int, length: float) -> "Drift":
        return cls(np.zeros(ndim), np.eye(ndim) * (_START_DEVIATION * length) ** 2, length)

    def unknown(self) -> "Drift":
        return self._replace(covariance=np.eye(len(self.shift)) * self.length**2)

    def joint_prior(self, weights: Prior) -> Prior:
        """The prior of a frame's parameters."""
        rank, precision = len(weights.mean), np.zeros((len(weights.mean) + len(self.shift),) * 2)
        precision[:rank, :rank], precision[rank:, rank:] = weights.precision, np.linalg.inv(self.covariance)
        return Prior(np.concatenate([weights.mean, self.shift]), precision)

    def after(self, parameters: Weights, covariance: Float[np.ndarray, "n n"]) -> "Drift":
        """What is known before the next frame, from this one's posterior."""
        rank = len(covariance) - len(self.shift)
        return self._replace(shift=parameters[0, rank:], covariance=covariance[rank:, rank:] + self.random_walk(1))

    def random_walk(self, frames: float) -> Float[np.ndarray, "d d"]:
        """The covariance of the drift over so many frames."""
        return np.eye(len(self.shift)) * (frames * (_STEP * self.length) ** 2)

    def has_jumped(self, weights: Prior, parameters: Weights, linear: Linearisation, scatter: float) -> bool:
        """Whether the frame, left to itself, would put the body far from where this state has it."""
        if not len(self.shift):
            return False
        rank, free = len(weights.mean), self.unknown().joint_prior(weights)
        covariance = np.linalg.inv(linear.curvature[0] / scatter + free.precision)
        step = covariance @ (linear.slope[0] / scatter + free.precision @ (free.mean - parameters[0]))
        jump = (parameters[0] + step)[rank:] - self.shift
        squared_score = jump @ np.linalg.solve(covariance[rank:, rank:] + self.covariance, jump)
        return bool(squared_score > _JUMP**2 and jump @ jump > (_LEAST_JUMP * self.length) ** 2)


def with_phase_ramp(expansion: Expansion, trajectory: Float[np.ndarray, "1 M d"]) -> Expansion:
    """From the samples in the shifted patient's frame to those in the scanner's, by the Fourier shift theorem."""
    angles = (-2 * np.pi * trajectory[0].T).astype(trajectory.dtype)

    def shifted(parameters: Weights) -> np.ndarray:
        columns = expansion(parameters)
        columns[0, -len(angles) :] += 1j * angles[:, None] * columns[0, 0]
        columns *= np.exp(1j * (parameters[0, -len(angles) :].astype(angles.dtype) @ angles))
        return columns

    return shifted
