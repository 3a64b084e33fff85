"""Fitting frames again with the regularisation that their first fit asks for."""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Bool, Float

from .._evidence import Evidence
from .._evidence.aliasing import too_sparse_for
from .._support.arrays import AnyArray
from .fit import LevelFit
from .level_fitter import LevelFitter
from .problem import Problem, plan_of
from .stiffness import StiffnessChooser, first_stiffness

_MOST_REFITS = 3


def refined(
    problem: Problem,
    levels: LevelFitter,
    fit: LevelFit,
    evidence: Evidence,
    sound: Bool[np.ndarray, " frames"],
    evidence_of: Callable[[LevelFit], Evidence],
    least_jacobian: Callable[[LevelFit], Float[AnyArray, " frames"]],
) -> tuple[LevelFit, Evidence, Float[np.ndarray, "frames 2 *nodes"]]:
    """The final fit, with its added iterations alone, its evidence and its stiffness.

    Each frame decides for itself, and keeps its last fit if the new one stalls or folds.
    """
    plan, stiffness = plan_of(problem), first_stiffness(problem.reference.grid, len(sound))
    choosers = {n: StiffnessChooser(problem, levels.model, evidence.rows([n])) for n in np.flatnonzero(sound)}
    # The evidence leaves out aliasing, so it misleads where that dominates.
    choosers = {
        n: choose
        for n, choose in choosers.items()
        if not too_sparse_for(choose.degrees_of_freedom(stiffness[n]), evidence.cells[n])
    }
    fit, finest = fit._replace(iterations=0 * fit.iterations), len(plan.levels) - 1
    for done in range(_MOST_REFITS):
        wanted, own = stiffness.copy(), levels.own_parameters(fit.parameters)
        for n, choose in list(choosers.items()):
            frame = evidence.rows(n)
            choice = choose(own[n : n + 1], np.ones(1), stiffness[n], float(frame.scatter), 2 * float(frame.averages))
            if choice.change > plan.worth_refitting(done):
                wanted[n] = choice.stiffness
            else:
                del choosers[n]
        if not choosers:
            break
        # A level back, a softer field can leave the local minimum that the stiff one lay in.
        new = fit
        for index in range(max(finest - 1, 0), finest + 1):
            step = levels.fit(index, new.parameters, plan.iterations, stiffness=wanted)
            new = step._replace(iterations=new.iterations + step.iterations)
        taken = np.isin(np.arange(len(sound)), list(choosers)) & np.isfinite(new.residual) & ~new.stalled
        taken &= np.asarray(least_jacobian(new)) > 0
        choosers = {n: choose for n, choose in choosers.items() if taken[n]}
        fit, evidence, stiffness = jax.tree.map(
            lambda a, b, taken=taken: np.where(taken, a.T, b.T).T,
            (new, evidence_of(new), wanted),
            (fit, evidence, stiffness),
        )
    return fit, evidence, stiffness
