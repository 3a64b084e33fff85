"""The preconditioner of a model: from an optimiser's step to a change of parameters.

A parameter's leverage is the root mean square of its column of the displacement's Jacobian `J`. Its square is estimated
as the mean of `(Jᵀz)²` over random signs `z`, after Hutchinson, Commun. Stat. Simul. Comput. 18:1059, 1989.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.arrays import AnyArray, along_axes, namespace, real_dtype
from .._core.grid import Grid, anatomical_length


class Scaling(NamedTuple):
    """A linear map under which a step of unit length moves tissue by about 1 mm.

    Attributes:
        factors: One for each entry of the step.
        modes: If given, one matrix for each axis but the last, applied after the factors.
    """

    factors: Float[AnyArray, "*#parameters"]
    modes: tuple[Float[AnyArray, "n n"], ...] = ()

    def __call__(self, step: Float[AnyArray, "*parameters"]) -> Float[Any, "*parameters"]:
        return _in_modes(step * self.factors, self.modes)

    def transposed(self, gradient: Float[AnyArray, "*parameters"]) -> Float[Any, "*parameters"]:
        return _in_modes(gradient, tuple(matrix.T for matrix in self.modes)) * self.factors


def _in_modes(values: AnyArray, matrices: tuple[AnyArray, ...]) -> AnyArray:
    return namespace(values, matrices).moveaxis(along_axes(values, matrices), 0, -1) if matrices else values


# How far each parameter of any model moves tissue, estimated with random probes in place of a Jacobian.


Parameters = Float[Array, "*parameters"]
Vectors = Float[Array, "P d"]
Displacement = Callable[[Parameters, Vectors], Vectors]
PullBack = Callable[[Vectors], tuple[Parameters]]

# A parameter with less than this share of the greatest leverage does nothing.
_IDLE = 1e-6
# No parameter is taken to have less than this share of the typical leverage.
_FLOOR = 0.3


@eqx.filter_jit
def plain_factors(displacement: Displacement, rest: Parameters, at: Grid) -> Parameters:
    """One over the root mean square displacement that a unit of each parameter gives at the voxels of `at`."""
    leverage = _leverage(_pull_back(displacement, rest, at), _signs(32, at))
    return 1 / jnp.where(leverage > _IDLE * leverage.max(), leverage, 1)


@eqx.filter_jit
def free_form_factors(
    displacement: Displacement, rest: Parameters, at: Grid, stiffness: Float[AnyArray, ""]
) -> Parameters:
    """As `plain_factors`, but smaller for a parameter that bends the field, or that gains leverage once tissue moves.

    The hidden layers of a network do nothing while its last layer is zero, and a great deal afterwards.
    """
    length, signs = anatomical_length(at), _signs(32, at)
    # The same balance of data and bending as for the modes of a spline.
    bends = jnp.sqrt(10 * stiffness) * length**2 * jax.vmap(lambda z: _laplacian_transposed(z, at))(signs[16:])
    probes = signs[:16] + bends.astype(signs.dtype)
    directions = jax.random.rademacher(jax.random.key(1), rest.shape, rest.dtype)

    def measure(parameters: Parameters, _: None) -> tuple[Parameters, tuple[Parameters, Float[Array, ""]]]:
        """Also gives parameters that move tissue by about one anatomical length from these."""
        leverage = _leverage(_pull_back(displacement, parameters, at), probes)
        active = leverage > _IDLE * leverage.max()
        count = jnp.maximum(active.sum(), 1).astype(leverage.dtype)
        typical = jnp.exp(jnp.log(jnp.where(active, leverage, 1)).sum() / count)
        step = active * directions * length / (jnp.sqrt(count) * jnp.maximum(leverage, typical))
        return parameters + step, (leverage, typical)

    leverages, typical = jax.lax.scan(measure, rest, length=2)[1]
    # The floor is for parameters at the rim of a grid, which hardly touch the image.
    return 1 / jnp.fmax(jnp.fmax(*leverages), _FLOOR * typical[0])


def _pull_back(displacement: Displacement, parameters: Parameters, at: Grid) -> PullBack:
    points = jnp.stack(jnp.meshgrid(*[axis.astype(real_dtype()) for axis in at.axes], indexing="ij"), -1)
    return jax.vjp(lambda values: displacement(values, points.reshape(-1, at.ndim)), parameters)[1]


def _signs(count: int, at: Grid) -> Float[Array, "count P d"]:
    return jax.random.rademacher(jax.random.key(0), (count, at.size, at.ndim), real_dtype())


def _leverage(pull_back: PullBack, probes: Float[Array, "count P d"]) -> Parameters:
    return jax.lax.stop_gradient(jnp.sqrt((jax.lax.map(pull_back, probes)[0] ** 2).mean(0) / probes.shape[1]))


def _laplacian_transposed(values: Vectors, at: Grid) -> Vectors:
    """The transpose of a Laplacian by second differences, in 1/mm², each of which leaves out the two outer voxels."""
    image, total = values.reshape(*at.shape, at.ndim), jnp.zeros((), values.dtype)
    for axis, step in enumerate(at.spacing):
        inner = jax.lax.slice_in_dim(image, 1, at.shape[axis] - 1, axis=axis)
        padded = jnp.pad(inner, [(2, 2) if other == axis else (0, 0) for other in range(image.ndim)])
        total = total + jnp.diff(padded, 2, axis) / step**2
    return total.reshape(values.shape)
