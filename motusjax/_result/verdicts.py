"""How each frame of a result fared, in the words that exports, summaries and reports share."""

from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Bool

from .._evidence import Record
from .status import FAILED, UNTROUBLED, Status

if TYPE_CHECKING:
    from .result import Result

_MISFITS = (Status.POOR_FIT, Status.STALLED, Status.OUTLIER, Status.UNSUPPORTED, Status.IMPLAUSIBLE, Status.RESIZED)
_NEAR_NOISE = 1.3


def verdicts(result: "Result") -> list[str]:
    """A few words for each frame, such as "converged" or "poor fit and folds"."""
    return [
        Status(int(status)).name.lower().replace("_", " ") + " and folds" * bool(folded)
        for status, folded in zip(np.asarray(result.status), np.asarray(result.folded), strict=True)
    ]


def compared_with_data(result: "Result") -> bool:
    """False for a motion that was fitted elsewhere, which has no residuals."""
    return Status.UNCHECKED not in np.asarray(result.status)


def fit_failed(result: "Result") -> Bool[np.ndarray, " frames"]:
    return np.isin(result.status, FAILED)


def unusable(result: "Result") -> Bool[np.ndarray, " frames"]:
    return fit_failed(result) | np.asarray(result.folded)


def troubled(result: "Result") -> Bool[np.ndarray, " frames"]:
    return ~np.isin(result.status, UNTROUBLED) | np.asarray(result.folded)


def residual_in_words(result: "Result", record: Record | None) -> str | None:
    """Whether it is good, and why. None for a result without a record."""
    if record is None or not (fitted := record.frames.fitted).any():
        return None
    if count := np.isin(result.status, _MISFITS).sum():
        return f"not good in {count} of {len(result)} frames: see the warnings"
    frames = record.frames.rows(fitted)
    cost, noise = frames.cost.sum(), frames.noise_floor().sum()
    before = np.asarray(result.residual_before)[fitted] ** 2 @ frames.power.sum(1)
    if cost <= _NEAR_NOISE * noise:
        measure = "the scan's noise samples" if frames.noise.all() else "its evenness over k-space"
        return f"good: by {measure}, it is no more than noise"
    explained = max(before - cost, 0) / max(before - noise, 1e-30)
    share = f"the motion explains {explained:.0%} of what differs from the reference beyond the noise"
    if explained >= 0.5:
        return f"good: {share}"
    return f"fair: {share}, so little has moved, or the reference differs in more than position"


def name_frames(result: "Result", frames: Any) -> str:
    """As in "frame 3 (poor fit)"."""
    words = verdicts(result)
    listed = ", ".join(f"{frame} ({words[frame]})" for frame in frames[:5])
    return f"frame{'s' * (len(frames) > 1)} {listed}" + f" and {len(frames) - 5} more" * (len(frames) > 5)
