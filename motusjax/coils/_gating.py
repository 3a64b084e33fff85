"""Self-navigation: the frames of a series that show the body in one position, found with no reference."""

import numpy as np
from jaxtyping import Float

from .._forward.data_term import beyond_gain
from .._inputs.grid import Grid
from .._inputs.kspace import KSpace
from .._inputs.pooling import Frames, pooled
from ._average import RADIUS, TimeAverage, central_samples
from ._nufft import GridTransform

_ITERATIONS = 30


def gated_frames(kspace: KSpace, grid: Grid, count: int) -> Frames:
    """The `count` frames that lie closest together along the series' strongest change, which is usually at exhale."""
    surrogate = _surrogate_signal(kspace, grid)
    order = np.argsort(surrogate)[: np.isfinite(surrogate).sum()]
    count = min(count, len(order))
    first = int(np.argmin(surrogate[order[count - 1 :]] - surrogate[order[: len(order) - count + 1]]))
    return np.sort(order[first : first + count])


def _surrogate_signal(kspace: KSpace, grid: Grid) -> Float[np.ndarray, " frames"]:
    """Each frame's share of the one pattern in k-space that best explains how the frames differ from their mean.

    The centre sample alone follows the breathing only for some coil arrays. It is NaN for a frame with no signal.
    """
    from scipy.sparse import csr_array

    average = TimeAverage(*central_samples(pooled(kspace), grid), grid)
    k = np.broadcast_to(kspace.trajectory, (*kspace.samples[:, 0].shape, grid.ndim))
    radius = np.linalg.norm(k * grid.fov, axis=-1)
    near = (radius <= 0.9 * RADIUS[grid.ndim]) & (True if kspace.weights is None else np.asarray(kspace.weights) > 0)
    frame, column = np.nonzero(near)
    mean = GridTransform(average.grid, k[near], kspace.coils, 1e-3)(average.images).T * (1 + radius[near, None])
    measured = np.asarray(kspace.samples)[frame, :, column] * (1 + radius[near, None])
    differences = np.zeros_like(mean)
    for rows in np.split(np.arange(len(frame)), np.flatnonzero(np.diff(frame)) + 1):
        # At the mean's gain, with the sign that does not matter here.
        differences[rows] = beyond_gain(measured[rows].ravel(), mean[rows].ravel()).reshape(len(rows), -1)

    # Half a cycle across the field of view wide, so that the pattern is nearly constant in each.
    cell = np.unique(np.rint(2 * k[near] * grid.fov) @ 2.0 ** (10 * np.arange(grid.ndim)), return_inverse=True)[1]
    values = np.ascontiguousarray(differences).view(differences.real.dtype)
    columns = (cell[:, None] * values.shape[1] + np.arange(values.shape[1])).ravel()
    at = (frame.repeat(values.shape[1]), columns)
    sums, counts = (csr_array((v.ravel(), at), (len(k), columns.max() + 1)) for v in (values, np.ones(values.shape)))
    surrogate = np.random.default_rng(0).normal(size=len(k))
    for _ in range(_ITERATIONS):
        surrogate = (surrogate - surrogate.mean()) / (surrogate.std() or 1)
        pattern = (surrogate @ sums) / (surrogate**2 @ counts + 2)
        surrogate = (sums @ pattern) / (counts @ pattern**2 + 1e-30)
    return np.where(np.bincount(frame, np.abs(measured).sum(1), len(k)) > 0, surrogate, np.nan)
