"""The joint fit: from coarse to fine, rounds that update every frame's weights and then the components."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._arrays import real_dtype
from .._forward import VoxelSource
from .._grid import anatomical_length
from .._image import Image, require_image
from .._kspace import KSpace, require_kspace
from .._models import LowRank
from .._motion import Motion
from .._penalties import Bending, Curvature, Penalty
from .._solve import Problem
from .._solve.checkpoint import Checkpoint
from .._solve.levels import used_samples, within
from .._solve.objective import Samples, select_samples
from .._solve.outcome import Budget
from .._solve.prepare import prepare
from .._solve.solve import FrameFits
from .._solve.start import checked_start, start_parameters
from .bins import Cells, pool
from .components import fit_components
from .explore import Explorer
from .factors import Factors, Tissue
from .response import Exact, Response, tabulate
from .series import Pass, sweep
from .summary import summarise
from .weights import Prior
from .workers import Workers

# Rounds at the first level, which all explore, and at each later one.
_FIRST_ROUNDS, _LATER_ROUNDS = 3, 2
# How far a round may move the weights, as a share of their range.
_MARGIN = 0.1


class _History(NamedTuple):
    """The state after each round, as a checkpoint keeps it."""

    components: Float[np.ndarray, "rounds R *coefficients"]
    weights: Float[np.ndarray, "rounds frames R"]
    organ_residual: Float[np.ndarray, "rounds frames"]
    iterations: Int[np.ndarray, " rounds"]
    converged: Int[np.ndarray, " rounds"]


def plan_series(reference: Image, kspace: KSpace, model: LowRank, options: dict[str, Any]) -> Problem:
    """The problem of a whole series, with the defaults that its pooled samples support."""
    grid = require_image(reference).grid
    if len(require_kspace(kspace)) < model.rank:
        raise ValueError(f"{len(kspace)} frames cannot fix {model.rank} components: lower the rank or use more frames.")
    if options.get("optimiser", "auto") not in ("auto", "lbfgs"):
        raise ValueError("The components of LowRank are fitted by L-BFGS alone: leave optimiser out.")
    usual = {"tolerance": 2e-3, "accuracy": 1e-2} if grid.ndim == 3 else {"tolerance": 1e-3, "accuracy": 1e-3}
    given = {name: value for name, value in options.items() if value is not None}
    problem = Problem(reference, kspace, model, **{**usual, **given, "optimiser": "lbfgs"})
    finest = problem._plan.levels[-1]
    trajectory, used = used_samples(kspace)
    # Frames that repeat one trajectory add no detail, only states of motion.
    pooled = (within(trajectory, finest.band) & used).sum() / min(len(trajectory), model.rank)
    supported = float(max(finest.resolution, (grid.fov.prod() / pooled) ** (1 / grid.ndim)))
    # Pooled samples leave any lattice.
    levels = tuple(
        dataclasses.replace(level, transform=level.transform and dataclasses.replace(level.transform, lattice=None))
        for level in problem._plan.levels
    )
    return problem._with(
        _plan=dataclasses.replace(problem._plan, levels=levels, supported=supported),
        penalties=problem.penalties if "penalties" in given else model._spline.default_penalties(grid, supported),
    )


def schedule(problem: Problem) -> list[int]:
    """The level of each round."""
    return [0] * _FIRST_ROUNDS + [i for i in range(1, len(problem._plan.levels)) for _ in range(_LATER_ROUNDS)]


def fit_low_rank(
    problem: Problem,
    start: Motion | None,
    workers: Workers,
    checkpoint: Checkpoint | None,
    advance: Callable[[int], Any],
) -> tuple[LowRank, FrameFits]:
    """The model with its components, and each frame's weights. `advance` is called as the rounds finish."""
    model, plan, grid, rounds = problem.model, problem._plan, problem.reference.grid, schedule(problem)
    assert isinstance(model, LowRank)
    prepared = prepare(problem)
    sources = [source for source in prepared.sources if isinstance(source, VoxelSource)]
    samples = [select_samples(problem.kspace, level, grid, plan.ramp) for level in plan.levels]
    tissue, length = Tissue(model._spline, sources[-1]), anatomical_length(grid)
    factors = _first_factors(problem, model, start, tissue)
    organ_level = max(sum(level.resolution >= 0.8 * length for level in plan.levels) - 1, 0)
    history = _History(
        *(np.zeros((len(rounds), *array.shape)) for array in (*factors, factors.weights[:, 0])),
        *np.zeros((2, len(rounds)), int),
    )
    done = np.zeros(len(rounds), bool) if checkpoint is None else checkpoint.restore(history)  # type: ignore[arg-type]
    explorer = None

    def weigh(level: int, factors: Factors, fit: bool = True) -> tuple[Response, Pass]:
        current = model._with_components(factors.components.astype(real_dtype()))
        response = tabulate(sources[level], current, factors.weights, _MARGIN, workers)
        chosen = response or Exact(sources[level], current, problem.kspace.coils, workers)
        prior = Prior.of(factors.weights, 0.01 * length) if fit and plan.iterations else None
        return chosen, sweep(chosen, samples[level], factors.weights, prior, model.smoothness, workers)

    for index, level in enumerate(rounds):
        if not done[: index + 1].all():
            response, found = weigh(level, factors)
            factors = Factors(factors.components, found.weights)
            if level == 0 and plan.iterations:
                explorer = explorer or Explorer(sources[0], model, workers)
                factors = tissue.principal(explorer.widen(factors.components, samples[0], found), model.rank)
            count = min(len(problem.kspace), -(-(3 * model.rank + 2) // workers.chunk) * workers.chunk)
            bins = pool(
                response, samples[level], Cells.of(samples[level], grid), found, factors.weights, count, workers
            )
            del response
            budget = Budget(np.asarray(plan.iterations, np.int32), np.asarray(plan.tolerance, real_dtype()))
            outcome = fit_components(
                model._spline, sources[level], _penalties(problem, level), bins, factors.components, budget, workers
            )
            factors = tissue.principal(Factors(np.asarray(outcome.point), factors.weights), model.rank)
            organ = found.relative_residual if level <= organ_level else history.organ_residual[index - 1]
            converged = np.where(np.isfinite(outcome.value), outcome.converged, -1)
            for array, value in zip(history, (*factors, organ, outcome.iterations, converged), strict=True):
                array[index] = value
            if checkpoint is not None:
                checkpoint.write(np.array([index]), _History(*(a[index : index + 1] for a in history)))  # type: ignore[arg-type]
        factors = Factors(history.components[index], history.weights[index])
        advance(1)

    last = len(plan.levels) - 1
    found = weigh(last, factors)[1]
    still = weigh(last, Factors(0 * factors.components[:], 0 * factors.weights), fit=False)[1]
    factors = tissue.principal(Factors(factors.components, found.weights), model.rank)
    fitted = model._with_components(factors.components.astype(real_dtype()))
    organ = found.relative_residual if organ_level == last else history.organ_residual[-1]
    ending = (int(history.iterations.sum()), int(history.converged[-1]))
    return fitted, summarise(
        problem, fitted, factors.weights, samples[last], (still, found), organ, ending, float(prepared.scale)
    )


def _first_factors(problem: Problem, model: LowRank, start: Motion | None, tissue: Tissue) -> Factors:
    grid, frames, spline = problem.reference.grid, len(problem.kspace), model._spline
    if start is None:
        return Factors(np.zeros((model.rank, *spline.initial(grid).shape)), np.zeros((frames, model.rank)))
    checked_start(start, grid, frames)
    if isinstance(start.model, LowRank) and start.model.components is not None:
        weights, start = start.parameters, Motion(start.model._spline, start.model.components, start.grid)
        components = np.asarray(start_parameters(start, spline, grid, len(start)))
    else:
        fields = np.asarray(start_parameters(start, spline, grid, len(start)))
        courses, sizes, components = np.linalg.svd(fields.reshape(len(fields), -1), full_matrices=False)
        kept = 3 * model.rank
        weights, components = (courses * sizes)[:, :kept], components[:kept].reshape(-1, *fields.shape[1:])
    return tissue.principal(Factors(components, np.broadcast_to(weights, (frames, len(components)))), model.rank)


def _penalties(problem: Problem, level: int) -> tuple[Penalty, ...]:
    """Coarse levels keep only the penalties that need no grid, which would cost more there than the data do."""
    plan, model = problem._plan, problem.model
    assert isinstance(model, LowRank)
    if level == len(plan.levels) - 1:
        return problem.penalties
    guides = model._spline._guiding_penalties(problem.reference.grid, plan.levels[level].resolution)
    return (*(term for term in problem.penalties if type(term) in (Bending, Curvature)), *guides)
