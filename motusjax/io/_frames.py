"""Which frames of a result go into an export, a contour or a dose, and the numbered files that hold them."""

import re
import warnings
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from .._core.arrays import choice
from .._fit.result import Result, name_frames, troubled, unusable

IF_FAILED = ("refuse", "skip", "keep")


def chosen_frames(result: Result, frames: Iterable[int] | None) -> list[int]:
    count, chosen = len(result), set()
    if frames is not None and not isinstance(frames, Iterable):
        raise TypeError(f"frames must be a list or range of frame numbers, not {frames!r}.")
    for frame in range(count) if frames is None else frames:
        if isinstance(frame, bool) or not isinstance(frame, int | np.integer) or not -count <= frame < count:
            raise ValueError(f"The result has no frame {frame}: its frames are 0 to {count - 1}.")
        chosen.add(int(frame) % count)
    if not chosen:
        raise ValueError("frames is empty: leave it out to write all frames.")
    return sorted(chosen)


def trusted_frames(result: Result, frames: list[int], failed: str) -> list[int]:
    """The frames to write. No frame in trouble gets through without a warning."""
    choice(failed, "failed", IF_FAILED)
    lost, doubtful = unusable(result), troubled(result)
    bad = [frame for frame in frames if lost[frame]]
    if bad and failed == "refuse":
        raise ValueError(
            f"The motion of {name_frames(result, bad)} cannot be trusted, so nothing was written: "
            "fit again, or set failed (--failed) to skip or keep."
        )
    if bad and failed == "skip":
        if len(bad) == len(frames):
            raise ValueError(f"Nothing is left to write without {name_frames(result, bad)}: fit again.")
        warnings.warn(f"Left out {name_frames(result, bad)}.", stacklevel=3)
        frames = [frame for frame in frames if not lost[frame]]
    if kept := [frame for frame in frames if doubtful[frame]]:
        warnings.warn(f"The export includes {name_frames(result, kept)}: check before use.", stacklevel=3)
    return frames


def frame_path(folder: Path, stem: str, ending: str, frame: int, frames: int) -> Path:
    """Named so that the files sort in the order of the result's `frames`."""
    return folder / f"{stem}-{frame:0{max(4, len(str(frames - 1)))}d}{ending}"


def files_like(folder: Path, stem: str, ending: str) -> list[Path]:
    pattern = re.compile(rf"{re.escape(stem)}(-\d+)?{re.escape(ending)}")
    return sorted(path for path in folder.iterdir() if pattern.fullmatch(path.name)) if folder.is_dir() else []


def warn_of_leftovers(earlier: Iterable[Path], written: Iterable[Path]) -> None:
    if left := sorted(set(earlier) - set(written)):
        warnings.warn(
            f"{left[0].parent} still holds {len(left)} of the files of an earlier export, from {left[0].name} on: "
            "delete them if they belong to another result.",
            stacklevel=3,
        )
