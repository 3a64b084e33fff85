"""What the tracker says about one frame."""

from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._motion import Motion
from .._motion.motion import checked_points, point_maps
from .._support.arrays import real_dtype
from .._uncertainty import ModelError, deviations


@dataclass(frozen=True, eq=False)
class Estimate:
    """One tracked frame. `Tracker.update` and `Tracker.predict` make it.

    Attributes:
        motion: The most probable motion, with one frame. Its `times` hold the frame's, if that was given.
        residual: The weighted residual, relative to the weighted samples.
        flagged: The model does not explain this frame, so neither its motion nor its uncertainty can be trusted.
    """

    motion: Motion
    residual: float
    flagged: bool
    _covariance: Float[np.ndarray, "n n"] = field(repr=False)
    _model_error: ModelError = field(repr=False)

    @property
    def shift(self) -> Float[np.ndarray, " d"]:
        """How far the whole patient has drifted or shifted since training, in mm. `motion` includes it.

        It is zero for rigid motion, whose parameters hold the shift.
        """
        return np.zeros(self.motion.grid.ndim) if self.motion.shift is None else np.asarray(self.motion.shift[0])

    @property
    def covariance(self) -> Float[np.ndarray, "R R"]:
        """The covariance of the motion's parameters."""
        return self._covariance[(slice(self.motion.parameters.size),) * 2]

    def uncertainty(self, points: ArrayLike) -> Float[Array, "P d"]:
        """The standard deviation in mm, along each axis, of where the reference's `(P, d)` points are.

        It joins the noise in this frame's parameters and shift, and the error of the model.
        """
        covariance, at = self._covariance.astype(real_dtype()), checked_points(self.motion, points)
        return deviations(point_maps(self.motion), covariance, self._model_error, at)
