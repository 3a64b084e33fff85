"""How the fit of a frame ended, and whether to trust it."""

import enum

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from .._core.arrays import along_axes, real_dtype
from .._core.grid import Grid, anatomical_length, bounded_grid
from .._models.bspline import knots_of
from .._models.low_rank import is_low_rank, spline_of
from .._models.model import Model, checked_displacement, no_motion
from .evidence import Deformation, Evidence


class Status(enum.IntEnum):
    """How the fit of one frame ended. `message` says what to do about it."""

    CONVERGED = 0
    ITERATION_LIMIT = 1
    POOR_FIT = 2
    NO_SIGNAL = 3
    NOT_FINITE = 4
    AT_BOUND = 5
    STALLED = 6
    UNDETERMINED = 7
    OUTLIER = 8
    UNSUPPORTED = 9
    IMPLAUSIBLE = 10
    RESIZED = 11
    UNCHECKED = 12

    @property
    def message(self) -> str:
        return _MESSAGES[self]


# The frames that did not follow the data. One that is unfinished or in doubt did, and is passed on with a warning.
FAILED = (Status.POOR_FIT, Status.NO_SIGNAL, Status.NOT_FINITE, Status.STALLED)
# The frames about which there is nothing to warn.
UNTROUBLED = (Status.CONVERGED, Status.UNCHECKED)

_MESSAGES = {
    Status.CONVERGED: "converged",
    Status.ITERATION_LIMIT: (
        "stopped at the iteration limit: raise iterations, or change a penalty that is very light or very heavy"
    ),
    Status.POOR_FIT: (
        "the data do not fit the reference: check the trajectory's units, axis order and Fourier sign, "
        "look for noise or a corrupt frame, or give a start closer to the motion"
    ),
    Status.NO_SIGNAL: "no signal, or too few samples with weight: the motion was left at its start",
    Status.NOT_FINITE: "the cost is not finite, so the motion was left at its start: check the model and penalties",
    Status.AT_BOUND: "stopped at a limit of the model: raise max_entry or max_translation, or widen parameter_bounds",
    Status.STALLED: (
        "the optimiser stalled far from a minimum: lower a very heavy penalty's weight, and check that your own "
        "penalty or model is smooth, for example with check_gradient"
    ),
    Status.UNDETERMINED: (
        "the samples do not determine the motion along some direction, so it is a guess: use more readouts in each "
        "frame, in several directions and within the reference's band"
    ),
    Status.OUTLIER: (
        "the fit is far worse than in the other frames, as after a cough, a shift of the patient or corrupt data: "
        "leave these frames out, or fit them with a higher rank or a freer model"
    ),
    Status.UNSUPPORTED: (
        "the data do not support so large a motion, which may stand in for noise or for a reference that does not "
        "match: check the reference's orientation, contrast and date, or use more samples or a heavier penalty"
    ),
    Status.IMPLAUSIBLE: (
        "the tissue is deformed more than a body can be, as when the reference does not match the data: check that "
        "it is not flipped or transposed, and that it has the scan's contrast"
    ),
    Status.RESIZED: (
        "the whole body grows or shrinks: check the reference's voxel size and the trajectory's units and oversampling"
    ),
    Status.UNCHECKED: "the motion was fitted elsewhere, so it was not compared with any data",
}

# Above this relative residual the model explains less than half of the weighted samples' power.
POOR_FIT = 0.5**0.5


# Judging fits that the optimiser was content with. docs/trust.md gives the reason for each limit.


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


def judged(
    status: Int[np.ndarray, " frames"],
    residual_before: Float[np.ndarray, " frames"],
    evidence: Evidence,
    model: Model,
    grid: Grid,
    free_slice: bool,
) -> Int[np.ndarray, " frames"]:
    """Each frame's status, with the most telling finding in the place of `CONVERGED`.

    A `free_slice` was fitted with little penalty on its area.
    """
    length, deformed = anatomical_length(grid), evidence.deformation
    before = residual_before**2 * evidence.power.sum(1)
    torn = _implausible(deformed, free_slice)
    unsupported = _unsupported(evidence, before, length, is_low_rank(model))
    outliers = _outliers(evidence, before, length)
    # All frames share the reference, so if many say that it does not match, the others' motion is in doubt too.
    voters = ~np.isin(status, FAILED) & ~outliers
    if (voters & (torn | unsupported)).sum() >= max(_MANY * voters.sum(), 2):
        unsupported = deformed.distance > _LARGE_MOTION * length
    findings = {
        Status.OUTLIER: outliers,
        Status.UNDETERMINED: _undetermined(evidence, model, grid),
        Status.IMPLAUSIBLE: torn,
        Status.RESIZED: _resized(evidence),
        Status.UNSUPPORTED: unsupported,
    }
    # More iterations would not help a field that is torn already.
    open_to_doubt = (status == Status.CONVERGED) | ((status == Status.ITERATION_LIMIT) & torn)
    return np.where(open_to_doubt, np.select(list(findings.values()), list(findings), 0), status).astype(np.int32)


def _implausible(deformed: Deformation, free_slice: bool) -> Frames:
    """`deformed` is of the fit before its stiffness followed the evidence."""
    most = _MOST_SLICE_COMPRESSION if free_slice else _MOST_COMPRESSION
    return np.hypot(deformed.compression / most, deformed.shear / _MOST_SHEAR) > 1


def _undetermined(evidence: Evidence, model: Model, grid: Grid) -> Frames:
    """Whether the model can shift the body in a way that a frame's own samples do not see, or see only in noise."""
    least = np.maximum(_BLIND, evidence.scatter / (_LARGE_MOTION * anatomical_length(grid)) ** 2)
    blind = np.linalg.eigvalsh(evidence.sensitivity)[:, 0] < least
    low_rank = model if is_low_rank(model) else None
    if not blind.any() or (low_rank and low_rank.smoothness):
        return np.zeros(len(blind), bool)
    points = bounded_grid(grid, 6).points.reshape(-1, grid.ndim).astype(real_dtype())
    origin = no_motion(model, grid)
    if origin.size > len(points):
        return blind
    # A small model is tied to its own directions. Weak low-rank components may be left to their prior.
    if low_rank and low_rank.components is not None:
        bases = knots_of(spline_of(low_rank), grid).bases(bounded_grid(grid, 6))
        slopes = np.moveaxis(along_axes(np.asarray(low_rank.components[0]), bases), 0, -1)
    else:
        slopes = np.asarray(jax.jacfwd(checked_displacement, 1)(model, origin, points, grid))
    fields, sizes, _ = np.linalg.svd(slopes.reshape(points.size, -1), full_matrices=False)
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
