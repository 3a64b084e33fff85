"""Judging fits that the optimiser was content with. docs/trust.md gives the reason for each limit."""

import jax
import numpy as np
from jaxtyping import Bool, Int

from .._evidence import Deformation, Evidence
from .._inputs.grid import Grid, anatomical_length, bounded_grid
from .._models import Model, is_low_rank
from .._models.base import checked_displacement, no_motion
from .._result.status import FAILED, Status
from .._support.arrays import real_dtype
from .adaptive import is_free_slice
from .problem import Problem
from .summary import FrameFits

Frames = Bool[np.ndarray, " frames"]

# In anatomical lengths: motion and doubt that are worth a warning, and a residual that is.
_LARGE_MOTION, _LARGE_RESIDUAL = 1 / 6, 1 / 18
# The sensitivity under which a direction is not seen. A well-sampled one has about 1.
_BLIND = 1e-3
# In 3D, deep breaths reach about 0.2 and 0.5.
_MOST_COMPRESSION, _MOST_SHEAR = 0.36, 0.75
# A slice whose area is free to change, as a heart needs.
_MOST_SLICE_COMPRESSION = 0.4
_MOST_GROWTH = 0.07
# An outlier has this many times the usual residual's variance.
_OUTLIER, _FEWEST_PEERS = 9.0, 3
# Motion must change the samples at least as much as a shift of the whole body by this share of it would.
_LEAST_EARNED = 0.15
_MANY = 0.25


def judged(problem: Problem, fits: FrameFits) -> Int[np.ndarray, " frames"]:
    """Each frame's status, with the most telling finding in the place of `CONVERGED`."""
    evidence, status, grid = fits.evidence, np.asarray(fits.status), problem.reference.grid
    assert evidence is not None
    length, deformed = anatomical_length(grid), evidence.deformation
    before = np.asarray(fits.residual_before) ** 2 * evidence.power.sum(1)
    torn = _implausible(deformed, problem)
    unsupported = _unsupported(evidence, before, length, is_low_rank(problem.model))
    outliers = _outliers(evidence, before, length)
    # All frames share the reference, so if many say that it does not match, the others' motion is in doubt too.
    voters = ~np.isin(status, FAILED) & ~outliers
    if (voters & (torn | unsupported)).sum() >= max(_MANY * voters.sum(), 2):
        unsupported = deformed.distance > _LARGE_MOTION * length
    findings = {
        Status.OUTLIER: outliers,
        Status.UNDETERMINED: _undetermined(evidence, problem.model, grid),
        Status.IMPLAUSIBLE: torn,
        Status.RESIZED: _resized(evidence),
        Status.UNSUPPORTED: unsupported,
    }
    # More iterations would not help a field that is torn already.
    open_to_doubt = (status == Status.CONVERGED) | ((status == Status.ITERATION_LIMIT) & torn)
    return np.where(open_to_doubt, np.select(list(findings.values()), list(findings), 0), status).astype(np.int32)


def _implausible(deformed: Deformation, problem: Problem) -> Frames:
    """`deformed` is of the fit before its stiffness followed the evidence."""
    most = _MOST_SLICE_COMPRESSION if is_free_slice(problem) else _MOST_COMPRESSION
    return np.hypot(deformed.compression / most, deformed.shear / _MOST_SHEAR) > 1


def _undetermined(evidence: Evidence, model: Model, grid: Grid) -> Frames:
    """Whether the model can shift the body in a way that a frame's own samples do not see, or see only in noise."""
    least = np.maximum(_BLIND, evidence.scatter / (_LARGE_MOTION * anatomical_length(grid)) ** 2)
    blind = np.linalg.eigvalsh(evidence.sensitivity)[:, 0] < least
    if not blind.any() or (is_low_rank(model) and model.smoothness):
        return np.zeros(len(blind), bool)
    points = bounded_grid(grid, 6).points.reshape(-1, grid.ndim).astype(real_dtype())
    origin = no_motion(model, grid)
    if origin.size > len(points):
        return blind
    # A small model is tied to its own directions. Weak low-rank components may be left to their prior.
    slopes = np.asarray(jax.jacfwd(checked_displacement, 1)(model, origin, points, grid)).reshape(points.size, -1)
    fields, sizes, _ = np.linalg.svd(slopes[:, :1] if is_low_rank(model) else slopes, full_matrices=False)
    fields = fields[:, sizes > 1e-5 * sizes[0]].reshape(*points.shape, -1)
    seen = np.einsum("fij,iajb->fab", evidence.sensitivity, np.einsum("pia,pjb->iajb", fields, fields))
    return blind & (np.linalg.eigvalsh(seen)[:, :1] < least[:, None]).any(1)


def _resized(evidence: Evidence) -> Frames:
    """Breathing changes volume unevenly, and a wrong scale evenly and in every frame."""
    deformed, fitted = evidence.deformation, evidence.fitted
    even = np.abs(deformed.growth) > np.maximum(_MOST_GROWTH, 0.9 * deformed.compression)
    return even | (2 * even.sum() > fitted.sum())


def _outliers(evidence: Evidence, before: np.ndarray, length: float) -> Frames:
    """A deep breath leaves more than its neighbours too, but little beside what its motion explains."""
    fitted, cost = evidence.fitted, evidence.cost.sum(1)
    if fitted.sum() < _FEWEST_PEERS:
        return np.zeros(len(cost), bool)
    expected = evidence.weight @ evidence.rows(fitted).usual_variance()
    expected *= np.median(cost[fitted] / (expected[fitted] + 1e-30))
    return (cost > _OUTLIER * expected) & (cost > expected + (_LARGE_RESIDUAL * length) ** 2) & (cost > before / 8)


def _unsupported(evidence: Evidence, before: np.ndarray, length: float, joint: bool) -> Frames:
    """Large motion that predicts unseen samples worse than none does, or that explains little for its size.

    The frames of a `joint` fit answer together, as one frame's few readouts may happen to see little of its motion.
    """
    distance, cost = evidence.deformation.distance, evidence.cost.sum(1)
    figures = np.stack([before, cost, distance**2])
    before, cost, square = figures.sum(1) if joint else figures
    idle = (2 * cost > before) & (before - cost < _LEAST_EARNED**2 * square)
    return (distance > _LARGE_MOTION * length) & (idle | (evidence.unseen[:, 1] > evidence.unseen[:, 0]))
