"""What the evidence of a series says about its prior: how stiff the tissue is, and which components are noise."""

import jax
import numpy as np
from jaxtyping import Complex, Float

from .._evidence.residual import error_cells, residual_scatter, shift_slopes
from .._inputs.grid import Grid
from .bins import Bins
from .series import FrameResiduals

# The largest eigenvalue of a finite sample scatters about the edge of its law.
_MARGIN = 1.25


def pooled_scatter(bins: Bins, grid: Grid) -> Float[np.ndarray, " R"]:
    """For each component, the residual's variance as in `Evidence.scatter`, once it is averaged over the series.

    Noise averages out between frames, but an error of the model or the reference comes back wherever k-space is
    visited again, so the terms of all bins are added up within each cell.
    """
    samples, count = jax.device_get(bins.samples), len(bins.shares)
    roots = np.sqrt(bins.shares)[:, None, None] * samples.root_weights[:, None]
    slopes = np.stack(
        [shift_slopes((roots[n] * samples.values[n]).ravel(), samples.trajectory[n]) for n in range(count)]
    )
    slopes = slopes.reshape(count, grid.ndim, *samples.values.shape[1:])
    cells = error_cells(samples.trajectory.reshape(-1, grid.ndim), grid)

    def joined(values: Complex[np.ndarray, "bins ... C M"]) -> Complex[np.ndarray, "... n"]:
        return np.moveaxis(values, 0, -2).reshape(*values.shape[1:-2], -1)

    residual = joined(roots * bins.residual)
    return np.array(
        [residual_scatter(joined(slopes * course[:, None, None, None]), residual, cells) for course in bins.weights.T]
    )


def shrinkage(found: FrameResiduals, scatter: Float[np.ndarray, " R"], measured: float) -> Float[np.ndarray, " R"]:
    """The factor on each component: near 1 if it explains far more than one fitted to noise would, and else 0.

    Such a component takes one degree of freedom from each frame and `measured` from the whole series. Together they
    put it at the upper edge of the Marchenko-Pastur law.
    """
    trust = found.trust / (found.trust.sum() + 1e-30)
    explained = trust @ (found.curvature.diagonal(0, 1, 2) * found.weights**2)
    by_chance = _MARGIN * (np.sqrt(trust @ found.noise) + np.sqrt(measured * scatter)) ** 2
    return np.sqrt(np.maximum(1 - (by_chance / (explained + 1e-30)) ** 2, 0).astype(float))
