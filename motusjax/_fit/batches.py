"""Streaming a long series of independent frames through the solver, in chunks that bound memory."""

import collections
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from .._core.arrays import changed, real_dtype
from .._core.devices import placed_on
from .._core.resources import cpu_cores, host_memory, memory_limit, one_blas_thread, require_memory, run_on_threads
from .._posterior.evidence import Evidence
from .._posterior.stiffness import first_stiffness
from .checkpoint import Checkpoint
from .conclude import FrameFits
from .plan import frame_footprints
from .prior import with_chosen_stiffness
from .problem import Prepared, Problem, frame_bytes, plan_of, prepare
from .solve import FrameSolver

Frames = Int[np.ndarray, " n"]
MOST_FRAMES_PER_DEVICE = 32


def group_by_band(problem: Problem, build: Callable[..., Problem]) -> list[tuple[Frames, Problem]]:
    """Frames that differ in band or sample count get their own plans, so that no frame depends on its company."""
    groups = collections.defaultdict(list)
    for frame, footprint in enumerate(frame_footprints(problem.kspace, problem.reference.grid)):
        groups[footprint].append(frame)
    if len(groups) == 1:
        return [(np.arange(len(problem.kspace)), problem)]
    planned = []
    for frames in groups.values():
        kspace = problem.kspace[frames]
        try:
            own = build(kspace)
        except ValueError:
            # The series as a whole was accepted, so these frames are reported as failed and do not stop the rest.
            own = changed(problem, kspace=kspace)
        planned.append((np.array(frames), own))
    return planned


def fit_series(
    groups: list[tuple[Frames, Problem]],
    start: Float[np.ndarray, " frames *parameters"],
    *,
    batch_size: int | None,
    devices: Sequence[jax.Device],
    checkpoint: Checkpoint | None,
    advance: Callable[[int], Any],
) -> FrameFits:
    """Fit every frame that `checkpoint` does not hold, calling `advance` with the number of frames as they finish."""
    require_memory(
        2 * start.nbytes, "The result", "reconstruct fewer frames at a time or use wider knots", host_memory()
    )
    kinds = (np.int32, np.int32, real_dtype(), real_dtype(), np.complex128, real_dtype())
    figures, blank = (
        [np.zeros(len(start), kind) for kind in kinds],
        Evidence.blank(len(start), groups[0][1].reference.grid.ndim),
    )
    fits = FrameFits(np.zeros(start.shape, start.dtype), *figures, blank)  # type: ignore[call-arg, arg-type]
    if plan_of(groups[0][1]).adaptive:
        fits = fits._replace(stiffness=first_stiffness(groups[0][1].reference.grid, len(start)))
    done = np.zeros(len(start), bool) if checkpoint is None else checkpoint.restore(fits)
    advance(int(done.sum()))

    def fit_chunk(frames: Frames, problem: Problem, prepared: Prepared, size: int, chunk: Frames) -> None:
        # The last chunk is filled up with repeats, which spares it a compilation of its own.
        filled = np.pad(chunk, (0, size - len(chunk)), "edge")
        with placed_on(devices):
            part = changed(problem, kspace=problem.kspace[filled])
            found = fit_frames(part, prepared, start[frames[filled]], tuple(devices) if len(devices) > 1 else None)
        found = jax.tree.map(lambda array: array[: len(chunk)], found)
        if checkpoint is not None:
            checkpoint.write(frames[chunk], found)
        for whole, array in zip(jax.tree.leaves(fits), jax.tree.leaves(found), strict=True):
            whole[frames[chunk]] = array
        advance(len(chunk))

    for frames, problem in groups:
        pending = np.flatnonzero(~done[frames])
        if len(pending):
            size, workers = _chunking(problem, batch_size, devices)
            chunks = [pending[first : first + size] for first in range(0, len(pending), size)]
            if len(devices) == 1:
                problem = changed(problem, _plan=plan_of(problem).with_threads(max(cpu_cores() // len(frames), 1)))
            with one_blas_thread():
                run_on_threads(partial(fit_chunk, frames, problem, prepare(problem), size), chunks, workers)
    return fits


def fit_frames(
    problem: Problem,
    prepared: Prepared,
    start: Float[np.ndarray, " frames *parameters"],
    devices: tuple[jax.Device, ...] | None,
) -> FrameFits:
    """One chunk: solve, and if the prior is left to the data, choose it and solve again."""
    solver = FrameSolver(problem, prepared, start, devices)
    return with_chosen_stiffness(solver, solver.solve()) if plan_of(problem).adaptive else solver.solve()


def _chunking(problem: Problem, batch_size: int | None, devices: Sequence[jax.Device]) -> tuple[int, int]:
    """The frames in a chunk, and the chunks that run at once.

    A CPU is fastest with one frame on each core, as no frame then waits for a slower one. An accelerator needs a batch.
    """
    limit = memory_limit(next((one for one in devices if one.process_index == jax.process_index()), None))
    affordable = max(int(0.5 * limit / frame_bytes(problem)), 1)
    on_cpu = devices[0].platform == "cpu"
    if batch_size is None:
        batch_size = 1 if on_cpu and not plan_of(problem).type3_only else min(affordable, MOST_FRAMES_PER_DEVICE)
    batch_size = min(batch_size, -(-len(problem.kspace) // len(devices)))
    require_memory(batch_size * frame_bytes(problem), f"A batch of {batch_size} frames", "lower batch_size", limit)
    workers = min(cpu_cores(), max(affordable // batch_size, 1)) if on_cpu and len(devices) == 1 else 1
    return batch_size * len(devices), workers
