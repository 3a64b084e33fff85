"""What `reconstruct` leaves to the data, where `solve` takes a problem as it is."""

import numpy as np

from .._core.arrays import changed
from .._core.grid import anatomical_length
from .._models.detail import fitted_spline, with_supported_knots
from .._models.model import Model, is_free_form, rest_parameters
from .._models.penalties import Bending, Penalty, rescaled, resolution_bending, total_weight
from .._posterior.contrast import contrast_of
from .._posterior.evidence import Evidence
from .._posterior.stiffness import StiffnessChooser
from .problem import Problem, plan_of, replanned

# A slice starts with little penalty on volume, so its coarse levels need more against bending.
_SLICE_GUIDANCE = 5
# The share of `Sliding` that resists small motion, and the motion in anatomical lengths that halves it.
_SLIDING_AS_BENDING, _GIVES_WAY = 0.6, 0.1


def left_to_data(problem: Problem, stored: Model | None = None) -> Problem:
    """`problem` with the knots that its samples support, and with default penalties free to follow the evidence.

    `stored` is the model of the whole series, if `problem` holds only some of its frames.
    """
    plan, grid, model = plan_of(problem), problem.reference.grid, problem.model
    deformable = fitted_spline(model) is not None or is_free_form(model, grid)
    smoothed = total_weight(problem.penalties, "bending") + total_weight(problem.penalties, "sliding") > 0
    # Given penalties, or none at all, were meant for the default knots.
    own = with_supported_knots(model, grid, plan.supported) if plan.own_penalties else model
    apart = stored is not None and np.shape(rest_parameters(stored, grid)) != np.shape(rest_parameters(own, grid))
    return replanned(
        changed(problem, model=stored if apart else own),
        adaptive=bool(plan.own_penalties and plan.iterations and deformable and smoothed),
        fitted_model=own if apart else None,
    )


def is_free_slice(problem: Problem) -> bool:
    """Whether the fit starts with little penalty on volume."""
    return plan_of(problem).adaptive and problem.reference.grid.ndim == 2


def coarse_guide(problem: Problem, resolution: float) -> Penalty:
    """What a coarse level adds, to keep the field from bending in ways that its samples cannot see."""
    guide = resolution_bending(problem.reference.grid, resolution)
    return rescaled(guide, _SLICE_GUIDANCE) if is_free_slice(problem) else guide


def coarse_guide_without_sliding(problem: Problem, resolution: float, distance: float) -> Penalty:
    """The same for a level that leaves out `Sliding`, when the tissue has moved by `distance` mm so far."""
    grid = problem.reference.grid
    plain = resolution_bending(grid, resolution)
    if not is_free_slice(problem):
        return plain
    # A slice that bends freely takes up whatever moves through its plane. So more bending stands in for `Sliding`,
    # and like it gives way to large motion.
    stiff = coarse_guide(problem, resolution).weight + _SLIDING_AS_BENDING * total_weight(problem.penalties, "sliding")
    share = 1 / (1 + (distance / (_GIVES_WAY * anatomical_length(grid))) ** 4)
    return Bending(share * stiff + (1 - share) * plain.weight)


def stiffness_chooser(problem: Problem, model: Model, evidence: Evidence) -> StiffnessChooser:
    contrast = contrast_of(problem.reference, problem.sensitivities, problem.mask, evidence)
    resolution = plan_of(problem).levels[-1].resolution
    return StiffnessChooser(model, problem.penalties, problem.reference.grid, resolution, contrast, evidence)
