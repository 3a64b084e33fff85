"""What the tracker says about one frame."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._motion import Motion
from .._support.arrays import AnyArray, real_dtype


@dataclass(frozen=True, eq=False)
class Estimate:
    """One tracked frame. `Tracker.update` makes it.

    Attributes:
        motion: The most probable motion, with one frame.
        residual: The weighted residual, relative to the weighted samples.
        flagged: The model does not explain this frame, so neither its motion nor its uncertainty can be trusted.
    """

    motion: Motion
    residual: float
    flagged: bool
    _covariance: Callable[[], Float[np.ndarray, "R R"]] = field(repr=False)
    _model_error: float = field(repr=False)

    @functools.cached_property
    def covariance(self) -> Float[np.ndarray, "R R"]:
        """The covariance of the motion's parameters."""
        return self._covariance()

    def uncertainty(self, points: ArrayLike) -> Float[Array, "P d"]:
        """The standard deviation in mm, along each axis, of where the reference's `(P, d)` points are.

        It joins the noise in this frame's parameters and the tracker's `model_error`.
        """
        covariance, share = (np.asarray(value, real_dtype()) for value in (self.covariance, self._model_error))
        return _deviations(self.motion, covariance, share, self.motion._checked_points(points))


@eqx.filter_jit
def _deviations(
    motion: Motion, covariance: Float[AnyArray, "R R"], share: Float[AnyArray, ""], points: Float[AnyArray, "P d"]
) -> Float[Array, "P d"]:
    parameters = jnp.asarray(motion.parameters[0], real_dtype())

    def displacement(flat: Array) -> Array:
        return motion.model.displacement(flat.reshape(parameters.shape), jnp.asarray(points), motion.grid)

    slopes = jax.jacfwd(displacement)(parameters.ravel())
    variance = (jnp.matmul(slopes, covariance, precision="highest") * slopes).sum(-1)
    return jnp.sqrt(
        jnp.maximum(variance, 0) + share**2 * (displacement(parameters.ravel()) ** 2).sum(-1, keepdims=True)
    )
