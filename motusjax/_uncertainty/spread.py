"""From the errors of a frame's parameters and of its model to a standard deviation at each point."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._inputs.grid import Grid
from .._models.base import checked_displacement
from .._motion.interpolation import interpolate_linearly
from .._motion.maps import PointMaps
from .._support.arrays import AnyArray, real_dtype


class ModelError(NamedTuple):
    """The variance in mm² along each axis that a frame's parameters cannot show.

    Attributes:
        floor: The same for all points.
        share: Times the square of a point's displacement.
        field: On the grid `nodes`. With `roughness`, it is multiplied by `parameters @ roughness @ parameters`.
    """

    floor: Float[Any, ""]
    share: Float[Any, ""]
    nodes: Grid | None = None
    field: Float[Any, "*nodes d"] | None = None
    roughness: Float[Any, "R R"] | None = None


@eqx.filter_jit
def deviations(
    maps: PointMaps, covariance: Float[AnyArray, "n n"] | None, error: ModelError, points: Float[AnyArray, "P d"]
) -> Float[Array, "P d"]:
    """For the one frame of `maps`. `covariance` is of its flattened parameters, followed by its shift if it has one."""
    parameters, at = jnp.asarray(maps.parameters[0], real_dtype()), jnp.asarray(points)

    def displacement(flat: Array) -> Array:
        shifts = checked_displacement(maps.model, flat[: parameters.size].reshape(parameters.shape), at, maps.grid)
        return maps._replace(shift=flat[parameters.size :] if len(flat) > parameters.size else None).where_moving(
            at, shifts
        )

    variance = error.floor + error.share * (displacement(parameters.ravel()) ** 2).sum(-1, keepdims=True)
    variance = jnp.broadcast_to(variance, at.shape)
    if error.nodes is not None and error.field is not None:
        scale = 1 if error.roughness is None else (error.roughness * jnp.outer(parameters, parameters)).sum()
        variance += scale * jax.vmap(interpolate_linearly, (-1, None, None), -1)(error.field, error.nodes, at)
    variance = maps._replace(shift=None).where_moving(at, variance)
    if covariance is not None:
        slopes = jax.jacfwd(displacement)(jnp.pad(parameters.ravel(), (0, len(covariance) - parameters.size)))
        variance += jnp.maximum((jnp.matmul(slopes, covariance, precision="highest") * slopes).sum(-1), 0)
    return jnp.sqrt(variance).astype(real_dtype())
