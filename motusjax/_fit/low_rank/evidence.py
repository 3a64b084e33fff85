"""What the evidence of a series says about its prior: how stiff the tissue is, and which components are noise."""

import jax
import numpy as np
from jaxtyping import Complex, Float

from ..._core.grid import Grid
from ..._models.bspline import BSpline
from ..._operator.data_term import Samples
from ..._posterior.evidence import error_cells, residual_evidence, residual_scatter, shift_slopes
from ..._posterior.stiffness import Choice, Nodes, StiffnessChooser, first_stiffness
from ..prior import stiffness_chooser
from ..problem import Problem, plan_of
from .bins import Bins
from .weights import FrameResiduals, weighted_residual

# The largest eigenvalue of a finite sample scatters about the edge of its law.
_MARGIN = 1.25
# Less is not worth a further pass over the frames.
_LEAST_SHRINKAGE = 0.02


class SeriesEvidence:
    """`samples` are those of the finest level. With no usable frame, or no iterations, it asks for no change."""

    def __init__(self, problem: Problem, spline: BSpline, samples: Samples) -> None:
        self._problem, self._spline, self._samples, self._grid = problem, spline, samples, problem.reference.grid
        self._choose: StiffnessChooser | None = None

    def stiffness(
        self, found: FrameResiduals, bins: Bins, components: Float[np.ndarray, "R *coefficients"], present: Nodes
    ) -> Choice:
        """The strongest component decides, as all share the penalties."""
        if (choose := self._chooser(found)) is None:
            return Choice(present, 1.0)
        fields, cells = np.tensordot(bins.weights, components, 1), int(np.count_nonzero(bins.samples.root_weights))
        return choose(fields, bins.shares, present, _pooled_scatter(bins, self._grid)[0], 2 * cells)

    def shrinkage(self, found: FrameResiduals, bins: Bins, stiffness: Nodes) -> Float[np.ndarray, " R"]:
        """The factor on each component: 1 if it explains far more than one fitted to noise would, and 0 if no more.

        Such a component takes one degree of freedom from each frame and many from the whole series. Together they put
        it at the upper edge of the Marchenko-Pastur law.
        """
        if (choose := self._chooser(found)) is None:
            return np.ones(found.weights.shape[1])
        # A component keeps the noise that it took up under softer penalties, unless a 3D round has stiffened it since.
        softest = stiffness if self._grid.ndim == 3 else np.minimum(stiffness, first_stiffness(self._grid, 1)[0])
        measured = choose.degrees_of_freedom(softest)
        trust = found.trust / found.trust.sum()
        explained = trust @ (found.curvature.diagonal(0, 1, 2) * found.weights**2)
        shared = measured * _pooled_scatter(bins, self._grid)
        by_chance = _MARGIN * (np.sqrt(trust @ found.noise) + np.sqrt(shared)) ** 2
        kept = np.sqrt(np.maximum(1 - (by_chance / (explained + 1e-30)) ** 2, 0))
        return np.where(kept > 1 - _LEAST_SHRINKAGE, 1, kept)

    def _chooser(self, found: FrameResiduals) -> StiffnessChooser | None:
        """It is made once, from a few frames, as all have much the same weighting of k-space."""
        frames = np.flatnonzero(found.trust > 0)
        if not (len(frames) and plan_of(self._problem).iterations):
            return None
        if self._choose is None:
            frames = frames[:: -(-len(frames) // 16)]
            samples = self._samples.rows(frames)
            residual = weighted_residual(FrameResiduals(*(array[frames] for array in found)), samples)
            evidence = residual_evidence(samples, residual, found.gain[frames], self._grid)
            self._choose = stiffness_chooser(self._problem, self._spline, evidence)
        return self._choose


def _pooled_scatter(bins: Bins, grid: Grid) -> Float[np.ndarray, " R"]:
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
