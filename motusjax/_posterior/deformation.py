"""How far a motion moves and deforms the tissue."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from .._core.arrays import AnyArray, determinant, namespace, on_host, real_dtype
from .._core.devices import quick_jit
from .._core.grid import Grid
from .._models.field import slopes
from .._models.low_rank import is_low_rank, spline_of
from .._models.model import Model, field_of, probe_grid
from .evidence import Deformation


class _Probes(NamedTuple):
    """`moves` is 1 at the probes inside the mask. `shares` sums to 1 over every second probe along each axis."""

    moves: Float[AnyArray, "*probes"]
    shares: Float[AnyArray, "*fewer"]


def deformation(
    model: Model,
    parameters: Float[AnyArray, " frames *parameters"],
    grid: Grid,
    image: Inexact[AnyArray, "*shape"],
    mask: Float[AnyArray, "*shape"] | None,
) -> tuple[Float[AnyArray, " frames"], Deformation]:
    """The least Jacobian determinant of all that moves, and the averages over the tissue of `image`."""
    at, xp = probe_grid(model, grid, 4), namespace(image, mask)
    steps = zip(at.axes, grid.origin, grid.spacing, grid.shape, strict=True)
    nearest = np.ix_(*(np.clip(np.round((x - first) / step), 0, n - 1).astype(int) for x, first, step, n in steps))
    moves = np.ones(at.shape, real_dtype()) if mask is None else (mask[nearest] >= 0.5).astype(real_dtype())
    tissue = _fewer(xp.abs(image[nearest]) * moves)
    tissue = tissue / xp.where(tissue.max() > 0, tissue.max(), 1) + 1e-9
    probes = _Probes(moves, (tissue / tissue.sum()).astype(real_dtype()))
    found = _measured(model, parameters, grid, probes)
    return on_host(found)


@quick_jit
def _measured(
    model: Model, parameters: Float[AnyArray, " frames *parameters"], grid: Grid, probes: _Probes
) -> tuple[Float[Array, " frames"], Deformation]:
    at, axes = probe_grid(model, grid, 4), range(grid.ndim)
    parameters, probes = jax.lax.stop_gradient((jnp.asarray(parameters), probes))

    def sampled(own: Model, values: Array) -> list[Array]:
        field = field_of(own, values, grid, at)
        return [slopes(field), *(slopes(field, axis) for axis in axes)]

    if not is_low_rank(model):
        return jax.lax.map(lambda values: _reduced(sampled(model, values), probes), parameters)
    # The components are differentiated once, and not again for each frame.
    parts = jax.vmap(lambda values: sampled(spline_of(model), values))(jax.lax.stop_gradient(model.components))
    return jax.lax.map(
        lambda weights: _reduced([sum(weights[r] * part[r] for r in range(model.rank)) for part in parts], probes),  # type: ignore[misc]
        parameters,
    )


def _reduced(field: Sequence[Float[Array, "d *probes"]], probes: _Probes) -> tuple[Array, Deformation]:
    """`field` is the displacement, followed by its derivative along each axis."""
    shift, *gradient = field
    axes = range(len(gradient))
    rows = [[gradient[j][i] + float(i == j) for j in axes] for i in axes]
    jacobian = determinant(rows)
    volume = jnp.log(jnp.maximum(_fewer(jacobian), 0.05))
    growth = (probes.shares * volume).sum()
    # For small strain, half of this excess is the sum of the squared deviatoric strains.
    stretch = sum(_fewer(entry) ** 2 for row in rows for entry in row) * jnp.exp(-2 / len(axes) * volume) - len(axes)
    squares = (sum(_fewer(along) ** 2 for along in shift), (volume - growth) ** 2, jnp.maximum(stretch, 0) / 2)
    distance, compression, shear = (jnp.sqrt((probes.shares * square).sum()) for square in squares)
    least = jnp.where(probes.moves > 0, jacobian, jacobian.max()).min()
    return least, Deformation(distance, growth, compression, shear)


def _fewer(values: AnyArray) -> AnyArray:
    return values[(slice(None, None, 2),) * values.ndim]
