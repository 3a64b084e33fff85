"""The joint fit: from coarse to fine, rounds that update every frame's weights and then the components.

    u_t(r) = sum_n weights[t, n] component_n(r)

The model is that of low-rank MR-MOTUS (Huttinga et al., Magn. Reson. Med. 85, 2021). Here its two factors are fitted in
turn, and the components see bins of like frames unless the plan takes no shortcut.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..._core.arrays import real_dtype
from ..._core.devices import Workers
from ..._core.grid import anatomical_length
from ..._core.resources import memory_limit, one_blas_thread, run_on_threads
from ..._core.stopping import Budget, Outcome
from ..._models.low_rank import LEAST_CHOSEN_RANK, LowRank, lacks_components, spline_of, with_components
from ..._models.penalties import rescaled
from ..._motion.motion import Motion
from ..._operator.data_term import Samples, sample_scales
from ..._posterior.deformation import deformation
from ..._posterior.evidence import Deformation
from ..._posterior.stiffness import first_stiffness
from ..._posterior.verdicts import POOR_FIT, Status
from ..batches import MOST_FRAMES_PER_DEVICE
from ..checkpoint import Checkpoint
from ..conclude import FrameFits, frame_evidence, shows_anatomy
from ..objective import runs_on_host, select_samples
from ..prior import MOST_CHANGES, follow_evidence
from ..problem import Problem, frame_bytes, plan_of, prepare
from .bins import Bins, Cells, pool
from .components import Explorer, Factors, TissueMetric, first_factors, fit_components
from .device_weights import most_probable_weights
from .evidence import SeriesEvidence
from .plan import held_out_frames, level_penalties, schedule
from .response import Exact, Response, tabulate
from .weights import FrameResiduals, Prior, Weights, has_signal, sweep, weighted_residual

# How far a round may move the weights, as a share of their range.
_MARGIN = 0.1
# A table pays while its terms, times the coils, are under this many times the exact model's columns in all frames.
_TERMS_PER_COLUMN, _FEW_TERMS = 2.4, 100
# The factors on the barrier against folds in the extra rounds of a fit that has one.
_BARRIERS = (10, 100)
# The least factor by which the stiffness is changed, as a round fits many bins.
_WORTH_A_ROUND = 2.5
# And the most by which it rises at once. The evidence holds near the present field, and counts the model's error as
# noise, so a long step overshoots and leaves more of that error.
_LONGEST_STEP = 8


class Progress(NamedTuple):
    """The state after a round. A checkpoint gives each field a leading axis over the rounds.

    Attributes:
        coarse_residual: Each frame's relative residual at the level at which it is judged.
        iterations: L-BFGS iterations so far.
        status: How the last of them ended.
        stiffness: The factors on the default penalties.
        changes: How often they have been changed.
        strains: Each frame's growth, compression and shear before the first change, by which it is judged.
    """

    components: Float[np.ndarray, "*R_and_coefficients"]
    weights: Float[np.ndarray, "*rounds frames R"]
    coarse_residual: Float[np.ndarray, "*rounds frames"]
    iterations: Int[np.ndarray, "*rounds"]
    status: Int[np.ndarray, "*rounds"]
    stiffness: Float[np.ndarray, "*rounds_and_2_nodes"]
    changes: Int[np.ndarray, "*rounds"]
    strains: Float[np.ndarray, "*rounds 3 frames"]


def fit_low_rank(
    problem: Problem,
    start: Motion | None,
    workers: Workers,
    checkpoint: Checkpoint | None,
    advance: Callable[[int], Any],
) -> tuple[LowRank, FrameFits]:
    """The model with its components, and each frame's weights. `advance` is called as the rounds finish."""
    with one_blas_thread():
        series, rounds, frames = _Series(problem, workers), schedule(problem), len(problem.kspace)
        first = first_factors(start, series.model, series.grid, frames, series.metric)
        none, uniform = np.zeros((), int), first_stiffness(series.grid, 1)[0]
        state = Progress(*first, np.zeros(frames), none, none, uniform, none, np.zeros((3, frames), np.float32))
        finished = 0
        if checkpoint is not None:
            history = Progress(*(np.zeros((len(rounds), *array.shape), array.dtype) for array in state))
            finished = int(checkpoint.restore(history).cumprod().sum())  # type: ignore[arg-type]
            state = Progress(*(array[finished - 1] for array in history)) if finished else state
        advance(finished)
        programs = {series.plan.levels[level].transform: level for level in rounds[finished:]}
        if series.on_host:
            run_on_threads(series.compile, sorted(programs.values(), reverse=True), workers.threads)
        for index in range(finished, len(rounds)):
            state = series.round(rounds[index], state, index > 0 and rounds[index - 1] == rounds[-1])
            if checkpoint is not None:
                checkpoint.write(np.array([index]), Progress(*(np.asarray(array)[None] for array in state)))  # type: ignore[arg-type]
            advance(1)
        return series.finish(state)


class _Weighed(NamedTuple):
    """A state with new weights at the finest level. `measured` is each frame's least Jacobian and its deformation."""

    state: Progress
    found: FrameResiduals
    bins: Bins
    measured: tuple[Float[np.ndarray, " frames"], Deformation]


class _Series:
    """What the rounds share. Unless `on_host`, jaxopt fits both weights and components, each in one program."""

    def __init__(self, problem: Problem, workers: Workers) -> None:
        assert lacks_components(problem.model)
        self.problem, self.model, self.workers = problem, problem.model, workers
        self.plan, self.grid, prepared = plan_of(problem), problem.reference.grid, prepare(problem)
        self.operators = prepared.operators
        self.samples = [select_samples(problem.kspace, level, self.grid, self.plan.ramp) for level in self.plan.levels]
        self.cells = [Cells.of(samples, self.grid) for samples in self.samples]
        if len(self.cells) > 1 and self.plan.levels[0].transform == self.plan.levels[1].transform:
            self.cells[0] = self.cells[0]._replace(room=self.cells[1].room)
        self.metric, self.scale = TissueMetric(spline_of(self.model), self.operators[-1]), float(prepared.scale)
        self.seen = ~held_out_frames(len(problem.kspace))
        self.length = anatomical_length(self.grid)
        # Finer bins follow large motion better, and in 2D they cost little.
        wanted = (self.model.rank + 1) * (4 if self.grid.ndim == 2 else 2)
        # Spare room in the last chunk costs nothing, so it is filled with further bins.
        self.bins = min(len(problem.kspace), -(-wanted // workers.chunk) * workers.chunk)
        self._evidence = SeriesEvidence(problem, spline_of(self.model), self.samples[-1])
        self.on_host = runs_on_host(self.plan.optimiser, workers.devices, 1)
        self.frame_workers = workers
        if not self.on_host and workers.batch_size == 1:
            # A frame's derivatives along its weights are taken at once.
            affordable = max(int(0.5 * memory_limit() / (frame_bytes(problem) * (1 + self.model.rank))), 1)
            self.frame_workers = workers.for_items(len(problem.kspace), min(affordable, MOST_FRAMES_PER_DEVICE))

    def compile(self, level: int) -> None:
        """Levels compile side by side sooner than one after another."""
        blank = Bins.blank(self.bins, self.model.rank, self.problem.kspace.coils, self.cells[level], self.grid.ndim)
        nothing = np.zeros((self.model.rank, *spline_of(self.model).initial(self.grid).shape))
        self._minimise(level, blank, nothing, first_stiffness(self.grid, 1)[0], -1)

    def round(self, level: int, state: Progress, has_evidence: bool) -> Progress:
        """`has_evidence` says that the last round was at the finest level too."""
        response, found = self._weigh(level, Factors(*state[:2]))
        factors = Factors(state.components, found.weights)
        if level == 0 and self.plan.iterations:
            factors = self.metric.principal(self._explorer.widen(factors[0], self.samples[0], found), self.model.rank)
        bins = self._pooled(level, response, found, factors.weights)
        if has_evidence and level:
            # This round is run in any case. In 3D it is the only one that a small change would get.
            state = (
                self._with_chosen_stiffness(state, found, bins, 1 if self.grid.ndim == 3 else _WORTH_A_ROUND) or state
            )
        return self._improved(level, state, factors, found, bins)

    def finish(self, state: Progress) -> tuple[LowRank, FrameFits]:
        """Further rounds while the evidence asks for another stiffness or a frame folds, then the frames' figures."""
        last = len(self.operators) - 1

        def ask(fit: _Weighed, least: float) -> Progress | None:
            return self._with_chosen_stiffness(fit.state, fit.found, fit.bins, max(least, _WORTH_A_ROUND))

        def refit(fit: _Weighed, state: Progress, barrier: float = 1) -> _Weighed:
            factors = Factors(state.components, fit.found.weights)
            return self._weighed(self._improved(last, state, factors, fit.found, fit.bins, barrier))

        fit = follow_evidence(self._weighed(state), ask, refit, self.plan, int(state.changes))
        for barrier in _BARRIERS:
            if self.plan.iterations and self.plan.own_penalties and (fit.measured[0] <= 0).any():
                fit = refit(fit, fit.state, barrier)
        state, found, bins, measured = fit
        known = has_signal(self.samples[last]) | (self.model.smoothness > 0)
        kept = self._evidence.shrinkage(found, bins, state.stiffness)
        factors = Factors(state.components, found.weights * known[:, None] * kept)
        factors = self.metric.principal(factors, self.model.rank, separate=True)
        if (kept < 1).any():
            found = self._weigh(last, factors, held=True)[1]
        if (kept < 1).any() or not known.all():
            measured = self._deformation(factors)
        if state.changes:
            measured = measured[0], Deformation(measured[1].distance, *state.strains)
        still = self._weigh(last, Factors(0 * state.components, 0 * state.weights), held=True)[1]
        model = with_components(self.model, factors.components.astype(real_dtype()))
        motion = Motion(model, factors.weights.astype(real_dtype()), self.grid)
        ending = (self._coarse_residual(last, found, state), int(state.iterations), Status(int(state.status)))
        fits = summarise(self.problem, motion, self.samples[last], (still, found), self.scale, *ending, measured)
        return model, fits._replace(stiffness=state.stiffness[None] if self.plan.adaptive else None)

    def _weighed(self, state: Progress) -> _Weighed:
        last = len(self.operators) - 1
        response, found = self._weigh(last, Factors(*state[:2]))
        measured = self._deformation(Factors(state.components, found.weights))
        return _Weighed(state, found, self._pooled(last, response, found, found.weights, measured[0] <= 0), measured)

    def _pooled(
        self, level: int, response: Response, found: FrameResiduals, weights: Weights, folded: np.ndarray | bool = False
    ) -> Bins:
        seen = found._replace(trust=found.trust * self.seen)
        samples, cells = self.samples[level], self.cells[level]
        return pool(response, samples, cells, seen, weights, self.bins, folded)

    def _unpooled(self, level: int, bins: Bins, found: FrameResiduals, weights: Weights) -> Bins:
        """Each frame as a bin of its own. It shares the barrier against folds of the nearest of `bins`."""
        nearest = np.linalg.norm(weights[:, None] - bins.weights, axis=2).argmin(1)
        shares = found.trust * self.seen + 1e-30
        return Bins(self.samples[level], weights, bins.outermost[nearest], shares / shares.sum(), found.residual)

    def _improved(
        self, level: int, state: Progress, factors: Factors, found: FrameResiduals, bins: Bins, barrier: float = 1
    ) -> Progress:
        if not self.plan.binned:
            bins = self._unpooled(level, bins, found, factors.weights)
        outcome = self._minimise(level, bins, factors.components, state.stiffness, self.plan.iterations, barrier)
        status = Status.CONVERGED if outcome.stopped else Status.ITERATION_LIMIT
        status = Status.STALLED if outcome.stalled(self._budget(0), self.length) else status
        components, weights = self.metric.principal(
            Factors(np.asarray(outcome.point), factors.weights), self.model.rank
        )
        return state._replace(
            components=components,
            weights=weights,
            coarse_residual=self._coarse_residual(level, found, state),
            iterations=np.asarray(state.iterations + outcome.iterations),
            status=np.asarray(status if np.isfinite(outcome.value) else Status.NOT_FINITE),
        )

    def _with_chosen_stiffness(
        self, state: Progress, found: FrameResiduals, bins: Bins, least: float
    ) -> Progress | None:
        """None if the stiffness is not the fit's to choose, or would change by a factor under `least`."""
        if not self.plan.adaptive or state.changes >= MOST_CHANGES:
            return None
        choice = self._evidence.stiffness(found, bins, state.components, state.stiffness)
        if choice.change <= least:
            return None
        if not state.changes:
            # A reference that does not match shows under the default penalties, and no other weights should hide it.
            deformed = self._deformation(Factors(state.components, found.weights))[1]
            state = state._replace(strains=np.array(deformed[1:], np.float32))
        stiffness = np.minimum(choice.stiffness, _LONGEST_STEP * state.stiffness)
        return state._replace(stiffness=stiffness, changes=np.asarray(state.changes + 1))

    @functools.cached_property
    def _explorer(self) -> Explorer:
        return Explorer(
            self.operators[0], self.model, self.frame_workers if self.plan.binned else self.workers, self.on_host
        )

    def _weigh(self, level: int, factors: Factors, held: bool = False) -> tuple[Response, FrameResiduals]:
        operator, model = self.operators[level], with_components(self.model, factors.components.astype(real_dtype()))
        columns = len(factors.weights) * (1 + model.rank)
        worthwhile = max(_TERMS_PER_COLUMN * columns / operator.scanner.coils, _FEW_TERMS)
        samples, weights, workers = self.samples[level], factors.weights, self.frame_workers
        block, smoothness = samples.values.shape[-1], model.smoothness
        table = None if self.plan.type3_only else tabulate(operator, model, weights, _MARGIN, self.workers, worthwhile)
        prior = None if held or not self.plan.iterations else Prior.of(factors.weights, 0.01 * self.length)
        if self.on_host:
            response = table or Exact(operator, model, workers, block)
            return response, sweep(response, samples, weights, prior, smoothness if prior else 0, workers)
        compiled = table.on_device(workers, block) if table else Exact(operator, model, workers, block)
        found = sweep(compiled, samples, weights, None, 0, workers)
        if prior is None:
            return compiled, found
        weights = most_probable_weights(compiled, samples, found, prior, self._budget(self.plan.iterations), workers)
        return compiled, sweep(compiled, samples, weights, None, smoothness, workers)

    def _minimise(
        self, level: int, bins: Bins, start: np.ndarray, stiffness: np.ndarray, iterations: int, barrier: float = 1
    ) -> Outcome:
        distance = np.sqrt(bins.shares @ (bins.weights**2).sum(1))
        budget, penalties = self._budget(iterations), level_penalties(self.problem, level, distance)
        penalties = tuple(rescaled(term, barrier) if term.role == "folding" else term for term in penalties)
        factors = stiffness if self.plan.adaptive and level == len(self.operators) - 1 else None
        spline, workers = spline_of(self.model), self.workers if self.plan.binned else self.frame_workers
        operator = self.operators[level]
        return fit_components(spline, operator, penalties, factors, bins, start, budget, workers, self.on_host)

    def _deformation(self, factors: Factors) -> tuple[Float[np.ndarray, " frames"], Deformation]:
        components, weights = (array.astype(real_dtype()) for array in factors)
        model, problem = with_components(self.model, components), self.problem
        return deformation(model, weights, self.grid, problem.reference.array, problem.mask)  # type: ignore[return-value]

    def _budget(self, iterations: int) -> Budget:
        return Budget(np.asarray(iterations, np.int32), np.asarray(self.plan.tolerance, real_dtype()))

    def _coarse_residual(self, level: int, found: FrameResiduals, state: Progress) -> Float[np.ndarray, " frames"]:
        coarse = level == 0 or shows_anatomy(self.plan.levels[level], self.grid)
        return found.relative_residual * has_signal(self.samples[level]) if coarse else state.coarse_residual


# What a result says about each frame of a joint fit.


def summarise(
    problem: Problem,
    motion: Motion,
    samples: Samples,
    passes: tuple[FrameResiduals, FrameResiduals],
    scale: float,
    coarse_residual: Float[np.ndarray, " frames"],
    iterations: int,
    ending: Status,
    measured: tuple[Float[np.ndarray, " frames"], Deformation],
) -> FrameFits:
    """`passes` are without and with the motion. `iterations` and `ending` are those of the shared components.

    `measured` is what `deformation` gave.
    """
    empty = ~has_signal(samples)
    poor = (coarse_residual > POOR_FIT) & (ending != Status.NOT_FINITE)
    status = np.select([empty, poor], [int(Status.NO_SIGNAL), int(Status.POOR_FIT)], int(ending)).astype(np.int32)
    before, after = (np.where(empty, 1, found.relative_residual).astype(real_dtype()) for found in passes)
    gain = np.where(empty, 0, passes[1].gain) * (sample_scales(problem.kspace) / scale)
    least, deformed = measured
    found = passes[1]
    evidence = frame_evidence(problem, samples, weighted_residual(found, samples), found.gain * ~empty, deformed)
    evidence.unseen[:] = (
        np.stack([before, after], 1) ** 2 * (evidence.power.sum(1) * held_out_frames(len(empty)))[:, None]
    )
    counts = np.full(len(motion), iterations, np.int32)
    return FrameFits(motion.parameters, status, counts, before, after, gain, least, evidence)


def without_empty_components(model: LowRank, fits: FrameFits) -> tuple[LowRank, FrameFits]:
    """They come last, as the components are sorted by strength."""
    assert model.components is not None
    rank = max(int(np.any(fits.parameters, 0).sum()), LEAST_CHOSEN_RANK)
    return with_components(model, model.components[:rank]), fits._replace(parameters=fits.parameters[:, :rank])
