"""The static choices of a joint fit: its defaults, rounds and penalties."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Bool

from ..._core.arrays import changed
from ..._core.grid import within
from ..._core.image import Image, require_image
from ..._core.kspace import KSpace, require_kspace, used_samples
from ..._core.pooling import held_out
from ..._models.detail import finest_resolution
from ..._models.low_rank import MOST_CHOSEN_RANK, LowRank, rank_is_free
from ..._models.penalties import Penalty
from ..plan import HOST_LBFGS
from ..prior import coarse_guide_without_sliding, left_to_data
from ..problem import Problem, for_deep_tissue, plan_of, replanned

# Rounds at the first level, which all explore, and at each later one.
_FIRST_ROUNDS, _LATER_ROUNDS = 3, 2
# A shorter series cannot spare the tenth of its frames that the components never see.
_FEWEST_TO_SPARE = 60


def plan_series(reference: Image, kspace: KSpace, model: LowRank, options: dict[str, Any]) -> Problem:
    """The problem of a whole series, with the defaults that its pooled samples support."""
    grid = require_image(reference).grid
    if len(require_kspace(kspace)) < model.rank:
        raise ValueError(f"{len(kspace)} frames cannot fix {model.rank} components: lower the rank or use more frames.")
    if (optimiser := options.get("optimiser", "auto")) not in ("auto", "lbfgs", HOST_LBFGS):
        raise ValueError("The components of LowRank are fitted by L-BFGS alone: leave optimiser out.")
    usual = {"tolerance": 5e-3, "accuracy": 1e-2} if grid.ndim == 3 else {"tolerance": 1e-3, "accuracy": 1e-3}
    if grid.ndim == 2 and kspace.coils > 1:
        # Coils make a round dear. They place a component as well with four voxels between knots and fewer digits.
        usual = {"tolerance": 1e-3, "accuracy": 1e-2, "resolution": 1.5 * finest_resolution(model, grid)}
    if rank_is_free(model):
        model = changed(model, rank=min(MOST_CHOSEN_RANK, max(len(kspace) // 2, model.rank)))
    given = {name: value for name, value in options.items() if value is not None}
    problem = Problem(
        reference, kspace, model, **{**usual, **given, "optimiser": HOST_LBFGS if optimiser == "auto" else optimiser}
    )
    finest = plan_of(problem).levels[-1]
    trajectory, used = used_samples(kspace)
    # Frames that repeat one trajectory add no detail, only states of motion.
    pooled = (within(trajectory, finest.band) & used).sum() / min(len(trajectory), model.rank)
    supported = float(max(finest.resolution, (grid.fov.prod() / pooled) ** (1 / grid.ndim)))
    # Pooled samples leave any lattice.
    levels = tuple(
        dataclasses.replace(level, transform=dataclasses.replace(level.transform, lattice=None))
        for level in plan_of(problem).levels
    )
    defaults = for_deep_tissue(model.default_penalties(grid, supported), reference, problem.sensitivities)
    problem = changed(problem, penalties=problem.penalties if "penalties" in given else defaults)
    return left_to_data(replanned(problem, levels=levels, supported=supported, binned=not plan_of(problem).type3_only))


def schedule(problem: Problem) -> list[int]:
    """The level of each round."""
    later = range(1, len(plan_of(problem).levels))
    # Several coils settle the weights better and make a round dear, so over several levels one round each will do.
    rounds = 1 if problem.kspace.coils > 1 and len(later) > 1 else _LATER_ROUNDS
    return [0] * _FIRST_ROUNDS + [level for level in later for _ in range(rounds)]


def held_out_frames(count: int) -> Bool[np.ndarray, " frames"]:
    return held_out(np.arange(count)) & (count >= _FEWEST_TO_SPARE)


def level_penalties(problem: Problem, level: int, distance: float) -> tuple[Penalty, ...]:
    """Coarse levels keep only the penalties that need no grid, which would cost more there than the data do.

    `distance` is the root mean square displacement so far, in mm.
    """
    plan = plan_of(problem)
    if level == len(plan.levels) - 1:
        return problem.penalties
    kept = (term for term in problem.penalties if term.role == "bending")
    return (*kept, coarse_guide_without_sliding(problem, plan.levels[level].resolution, distance))
