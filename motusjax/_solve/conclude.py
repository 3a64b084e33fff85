"""From the fitted frames to a result: their verdicts, and what is kept to judge and show them later."""

import numpy as np
from jaxtyping import Int

from .._corrections import Coils
from .._evidence import Example, Record
from .._evidence.examples import example_of
from .._inputs.image import Image
from .._models import is_low_rank
from .._models.base import hook
from .._models.penalties import total_weight
from .._motion import Motion
from .._result.result import Result
from .._result.status import FAILED, Status
from .._support.arrays import changed
from .judge import judged
from .problem import Problem, plan_of
from .summary import FrameFits, settings_of

_ROLES = ("bending", "sliding", "volume", "variation")
_MOST_TRAINING = 256


def as_result(problem: Problem, fits: FrameFits, reference: Image | None = None, coils: Coils | None = None) -> Result:
    """`reference` is the user's, if the problem holds a stand-in for it."""
    reference = problem.reference if reference is None else reference
    motion = Motion(
        problem.model,
        fits.parameters,
        reference.grid,
        mask=problem.mask,
        geometry=reference.geometry,
        times=problem.kspace.times,
    )
    record = None
    examples: tuple[Example, ...] = ()
    if fits.evidence is not None:
        weights = np.array([total_weight(problem.penalties, role) for role in _ROLES], np.float32)
        record = Record(fits.evidence, weights, np.array(problem.kspace.coils, np.float32), fits.stiffness)
        fits = fits._replace(status=judged(problem, fits))
        motion, examples = changed(motion, _training=_training(record, fits)), _examples(problem, fits)
    settings = settings_of(problem) | ({"prior": _chosen(problem, fits)} if fits.stiffness is not None else {})
    return Result(motion, *fits[1:7], reference, settings, coils, record, examples)  # type: ignore[call-arg]


def _chosen(problem: Problem, fits: FrameFits) -> dict[str, float]:
    """The prior in a few numbers. The factors are geometric means over the image and the frames."""
    model = problem.model
    found = {"knot_spacing": float(np.max(hook(model, "feature_size")(problem.reference.grid)))}
    if is_low_rank(model):
        found["rank"] = int(np.any(fits.parameters, 0).sum())
    assert fits.stiffness is not None
    for name, factors in zip(("stiffness", "incompressibility"), fits.stiffness.swapaxes(0, 1), strict=True):
        found |= {name: float(np.exp(np.log(factors).mean())), f"least_{name}": float(factors.min())}
    return {name: value if isinstance(value, int) else float(f"{value:.3g}") for name, value in found.items()}


def _training(record: Record, fits: FrameFits) -> Record | None:
    """The sound frames, or an even selection of them that keeps those which the fit did not see."""
    sound = np.flatnonzero(~np.isin(fits.status, (*FAILED, Status.OUTLIER)) & record.frames.fitted)
    if len(sound) > _MOST_TRAINING:
        unseen = record.frames.unseen[sound, 0] > 0
        parts = [part for part in (sound[unseen], sound[~unseen]) if len(part)]
        sound = np.concatenate([part[:: -(-2 * len(part) // _MOST_TRAINING)] for part in parts])
    return record.rows(sound) if len(sound) else None


def _examples(problem: Problem, fits: FrameFits) -> tuple[Example, ...]:
    """Of the frame that moves most, and of the one that fits worst."""
    assert fits.evidence is not None
    fitted = fits.evidence.fitted
    if not fitted.any():
        return ()
    troubled = np.asarray(fits.status) != Status.CONVERGED
    ranks = (fits.evidence.deformation.distance, np.asarray(fits.residual_after) + troubled)
    frames = dict.fromkeys(int(np.where(fitted, rank, -1).argmax()) for rank in ranks)
    band, grid = plan_of(problem).levels[-1].band, problem.reference.grid
    return tuple(example_of(problem.kspace, _companions(problem, fits, frame), band, grid) for frame in frames)


def _companions(problem: Problem, fits: FrameFits, frame: int) -> Int[np.ndarray, " n"]:
    """`frame`, then the low-rank frames with the nearest weights: its own few readouts would make no image."""
    if not is_low_rank(problem.model) or problem.kspace.trajectory.ndim == 2:
        return np.array([frame])
    weights, status = np.asarray(fits.parameters), np.asarray(fits.status)
    nearest = np.argsort(np.linalg.norm(weights - weights[frame], axis=1))
    return np.r_[frame, nearest[(nearest != frame) & (status[nearest] == status[frame])][: len(weights) // 5]]
