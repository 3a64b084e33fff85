"""What a result says about each frame of a joint fit."""

import numpy as np
from jaxtyping import Float

from .._evidence import Deformation
from .._forward.data_term import Samples
from .._models import LowRank
from .._models.low_rank import LEAST_CHOSEN_RANK, with_components
from .._motion import Motion
from .._result.status import Status
from .._solve import Problem
from .._solve.objective import sample_scales
from .._solve.summary import POOR_FIT, FrameFits, frame_evidence
from .._support.arrays import real_dtype
from .plan import held_out_frames
from .series import FrameResiduals, has_signal, weighted_residual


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
