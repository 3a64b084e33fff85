"""Choosing the prior: the knots that the samples support, and the stiffness that the evidence of a fit asks for.

What is chosen is a value of the `Problem`. `solve` takes it as it is, and so has a derivative.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Float

from .._core.arrays import changed
from .._core.grid import anatomical_length
from .._models.detail import fitted_spline, with_supported_knots
from .._models.model import Model, is_free_form, rest_parameters
from .._models.penalties import Bending, Penalty, resolution_bending, total_weight
from .._posterior.contrast import contrast_of
from .._posterior.evidence import Evidence, too_sparse_for
from .._posterior.stiffness import StiffnessChooser, first_stiffness
from .._posterior.verdicts import FAILED, Status
from .conclude import FrameFits
from .plan import Plan
from .problem import Problem, coarse_guide, is_free_slice, plan_of, replanned
from .solve import FrameSolver

# The share of `Sliding` that resists small motion, and the motion in anatomical lengths that halves it.
_SLIDING_AS_BENDING, _GIVES_WAY = 0.6, 0.1
# The balance is nearly reached after so many changes of the stiffness, each of which costs a fit.
MOST_CHANGES = 3

Fit = TypeVar("Fit")
Wanted = TypeVar("Wanted")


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
    adaptive = bool(plan.own_penalties and plan.iterations and deformable and smoothed)
    return replanned(
        changed(problem, model=stored if apart else own, stiffness=first_stiffness(grid, 1) if adaptive else None),
        adaptive=adaptive,
        fitted_model=own if apart else None,
    )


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


def follow_evidence(
    fit: Fit,
    ask: Callable[[Fit, float], Wanted | None],
    refit: Callable[[Fit, Wanted], Fit],
    plan: Plan,
    changes: int = 0,
) -> Fit:
    """Alternate between a fit and the stiffness that it asks for: MacKay's iteration (Neural Comput. 4:415, 1992).

    `ask(fit, least)` gives None once the stiffness would change by a factor under `least`.
    `changes` have been made already.
    """
    for done in range(changes, MOST_CHANGES):
        if (wanted := ask(fit, plan.worth_refitting(done))) is None:
            break
        fit = refit(fit, wanted)
    return fit


def with_chosen_stiffness(solver: FrameSolver, pilot: FrameFits) -> FrameFits:
    """The frames solved again with the stiffness that `pilot`, their fit with the problem's own, asks for.

    Each frame decides for itself, and keeps its last fit if the new one stalls or folds.
    """
    problem, evidence, first = solver.problem, pilot.evidence, pilot.stiffness
    assert evidence is not None and first is not None
    sound = np.flatnonzero(~np.isin(pilot.status, FAILED) & evidence.fitted)
    choosers = {n: stiffness_chooser(problem, solver.model, evidence.rows([n])) for n in sound}
    # The evidence leaves out aliasing, so it misleads where that dominates.
    choosers = {
        n: choose
        for n, choose in choosers.items()
        if not too_sparse_for(choose.degrees_of_freedom(first[n]), evidence.cells[n])
    }

    def ask(fits: FrameFits, least: float) -> Float[np.ndarray, "frames 2 *nodes"] | None:
        assert fits.evidence is not None and fits.stiffness is not None
        wanted, own = fits.stiffness.copy(), solver.own_parameters(fits.parameters)
        for n, choose in list(choosers.items()):
            frame = fits.evidence.rows(n)
            choice = choose(own[n : n + 1], np.ones(1), wanted[n], float(frame.scatter), 2 * float(frame.averages))
            if choice.change > least:
                wanted[n] = choice.stiffness
            else:
                del choosers[n]
        return wanted if choosers else None

    def refit(fits: FrameFits, wanted: Float[np.ndarray, "frames 2 *nodes"]) -> FrameFits:
        new = solver.solve_again(fits, wanted)
        taken = np.isin(np.arange(len(wanted)), list(choosers)) & (new.min_jacobian > 0)
        taken &= ~np.isin(new.status, (Status.NOT_FINITE, Status.STALLED))
        for n in np.flatnonzero(~taken):
            choosers.pop(n, None)
        return jax.tree.map(lambda a, b: np.where(taken, a.T, b.T).T, new, fits)

    return follow_evidence(pilot, ask, refit, plan_of(problem))
