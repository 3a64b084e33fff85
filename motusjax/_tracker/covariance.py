"""The covariance of one frame's parameters, from the residual that they leave."""

import numpy as np
from jaxtyping import Float

from .._inputs.grid import Grid
from .._low_rank.weights import Frames, Local, Prior

# In cycles across the field of view.
_CELL = 3.0


def covariance(
    local: Local, frames: Frames, trajectory: Float[np.ndarray, "M d"], grid: Grid, prior: Prior
) -> Float[np.ndarray, "R R"]:
    """Noise is independent between samples, but what the model misses is not.

    That is alike in neighbouring samples, in all coils, and at `k` and `-k`. So the samples' pulls on the parameters
    are added up within cells of k-space and their mirror images before they are squared.
    """
    columns = local.gain[0] * local.expanded[0] * frames.roots[0, :, None]
    values, slopes = columns[:, 0], columns[:, 1:]
    slopes = slopes - np.outer(values, values.conj() @ slopes / (np.vdot(values, values).real + 1e-30))
    pulls = (slopes.conj() * (frames.values[0] * frames.roots[0] - values)[:, None]).real
    codes = np.abs(np.rint(trajectory * grid.fov / _CELL).astype(np.int64) @ 2 ** (20 * np.arange(grid.ndim)))
    cells = np.repeat(np.unique(codes, return_inverse=True)[1], len(values) // len(codes))
    scatter = np.array([(np.bincount(cells, pull) ** 2).sum() for pull in pulls.T])
    noise = max(local.noise[0], np.mean(scatter / (local.curvature[0].diagonal() + 1e-30)))
    return np.linalg.inv(local.curvature[0] / noise + prior.precision)
