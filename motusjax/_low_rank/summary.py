"""What a result says about each frame of a joint fit."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import real_dtype
from .._grid import Grid
from .._models import LowRank
from .._small_matrices import determinant
from .._solve import Problem
from .._solve.objective import Samples, sample_scales
from .._solve.solve import POOR_FIT, FrameFits
from .._status import Status
from .series import Pass, has_signal
from .weights import Weights


def summarise(
    problem: Problem,
    model: LowRank,
    weights: Weights,
    samples: Samples,
    passes: tuple[Pass, Pass],
    organ_residual: Float[np.ndarray, " frames"],
    ending: tuple[int, int],
    scale: float,
) -> FrameFits:
    """`passes` are without and with the motion. `ending` is the iterations, and 1 if they converged or -1 for NaN."""
    empty, everywhere = ~has_signal(samples), np.ones(len(weights), bool)
    endings = {
        Status.NO_SIGNAL: empty,
        Status.NOT_FINITE: everywhere & (ending[1] < 0),
        Status.POOR_FIT: organ_residual > POOR_FIT,
        Status.ITERATION_LIMIT: everywhere & (ending[1] == 0),
    }
    status = np.select(list(endings.values()), [int(name) for name in endings], 0).astype(np.int32)
    before, after = (np.where(empty, 1, found.relative_residual).astype(real_dtype()) for found in passes)
    gain = np.where(empty, 0, passes[1].gain) * (sample_scales(problem.kspace) / scale)
    weights = weights.astype(real_dtype())
    least = np.asarray(_min_jacobian(model, weights, problem.reference.grid))
    return FrameFits(weights, status, np.full(len(weights), ending[0], np.int32), before, after, gain, least)


@eqx.filter_jit
def _min_jacobian(model: LowRank, weights: Float[Array, "frames R"], grid: Grid) -> Float[Array, " frames"]:
    """The components are differentiated once, and not again for each frame."""
    at, axes = model._probe_grid(grid, 4), range(grid.ndim)
    slopes = jax.vmap(lambda c: jnp.stack([model._spline._field(c, grid, at)._sample((j,)) for j in axes], 1))(
        jnp.asarray(model.components)
    )

    def least(own: Float[Array, " R"]) -> Array:
        terms = range(model.rank)
        rows = [[sum(own[r] * slopes[r, i, j] for r in terms) + float(i == j) for j in axes] for i in axes]
        return determinant(rows).min()  # type: ignore[arg-type]

    return jax.lax.map(least, weights)
