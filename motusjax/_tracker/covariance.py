"""The covariance of one frame's parameters, from the residual that they leave."""

import numpy as np
from jaxtyping import Float

from .._forward.data_term import Samples
from .._inputs.grid import Grid
from .._low_rank.weights import Local, Prior

# In cycles across the field of view.
_CELL = 3.0


def covariance(local: Local, frame: Samples, grid: Grid, prior: Prior) -> Float[np.ndarray, "R R"]:
    """Noise is independent between samples, but what the model misses is not.

    That is alike in neighbouring samples, in all coils, and at `k` and `-k`. So the samples' terms in the gradient
    are added up within cells of k-space and their mirror images before they are squared.
    """
    columns, trajectory = local.gain[0] * local.columns[0], np.asarray(frame.trajectory[0])
    gradients = (columns[1:].conj() * (frame.measured[0] - columns[0])).real
    codes = np.abs(np.rint(trajectory * grid.fov / _CELL).astype(np.int64) @ 2 ** (20 * np.arange(grid.ndim)))
    cells = np.tile(np.unique(codes, return_inverse=True)[1], frame.values.shape[1])
    scatter = np.array([(np.bincount(cells, gradient) ** 2).sum() for gradient in gradients])
    noise = max(local.noise[0], np.mean(scatter / (local.curvature[0].diagonal() + 1e-30)))
    return np.linalg.inv(local.curvature[0] / noise + prior.precision)
