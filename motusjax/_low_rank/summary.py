"""What a result says about each frame of a joint fit."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._forward.data_term import Samples
from .._models import LowRank
from .._motion import Motion
from .._result.status import Status
from .._solve import Problem
from .._solve.objective import sample_scales
from .._solve.summary import POOR_FIT, FrameFits
from .._support.arrays import real_dtype
from .._support.compiling import quick_jit
from .._support.small_matrices import determinant
from .series import Pass, has_signal


def summarise(
    problem: Problem,
    motion: Motion,
    samples: Samples,
    passes: tuple[Pass, Pass],
    scale: float,
    organ_residual: Float[np.ndarray, " frames"],
    iterations: int,
    ending: Status,
) -> FrameFits:
    """`passes` are without and with the motion. `iterations` and `ending` are those of the shared components."""
    empty = ~has_signal(samples)
    poor = (organ_residual > POOR_FIT) & (ending != Status.NOT_FINITE)
    status = np.select([empty, poor], [int(Status.NO_SIGNAL), int(Status.POOR_FIT)], int(ending)).astype(np.int32)
    before, after = (np.where(empty, 1, found.relative_residual).astype(real_dtype()) for found in passes)
    gain = np.where(empty, 0, passes[1].gain) * (sample_scales(problem.kspace) / scale)
    counts, least = np.full(len(motion), iterations, np.int32), np.asarray(_min_jacobian(motion))
    return FrameFits(motion.parameters, status, counts, before, after, gain, least)


@quick_jit
def _min_jacobian(motion: Motion) -> Float[Array, " frames"]:
    """The components are differentiated once, and not again for each frame."""
    model, grid = motion.model, motion.grid
    assert isinstance(model, LowRank)
    at, axes = model._probe_grid(grid, 4), range(grid.ndim)
    slopes = jax.vmap(lambda c: jnp.stack([model._spline._field(c, grid, at)._sample((j,)) for j in axes], 1))(
        jnp.asarray(model.components)
    )

    def least(own: Float[Array, " R"]) -> Array:
        terms = range(model.rank)
        rows = [[sum(own[r] * slopes[r, i, j] for r in terms) + float(i == j) for j in axes] for i in axes]
        return determinant(rows).min()  # type: ignore[arg-type]

    return jax.lax.map(least, jnp.asarray(motion.parameters))
