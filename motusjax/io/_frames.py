"""Which frames or respiratory bins are written, the numbered files that hold them, and their room on the disk."""

import errno
import logging
import os
import re
import shutil
import tempfile
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._core.arrays import changed, choice, whole_number
from .._core.atomic import atomic_write
from .._fit.result import Result, name_frames, troubled, unusable, verdicts
from .._motion.breathing import Bins, mean_motions, respiratory_bins

_log = logging.getLogger("motusjax")
FrameWriter = Callable[[int, Path], None]
# A phase is named by its whole percentage.
_MOST_BINS = 100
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


def trusted_frames(result: Result, frames: list[int], failed: str, stacklevel: int = 3) -> list[int]:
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
        warnings.warn(f"Left out {name_frames(result, bad)}.", stacklevel=stacklevel)
        frames = [frame for frame in frames if not lost[frame]]
    if kept := [frame for frame in frames if doubtful[frame]]:
        warnings.warn(f"The export includes {name_frames(result, kept)}: check before use.", stacklevel=stacklevel)
    return frames


@dataclass(frozen=True)
class Selection:
    """What is written: `frames` of `result`. With `bins`, these are the means of the frames of `source` in each."""

    result: Result
    frames: list[int]
    source: Result
    kind: str = "frame"
    bins: Bins | None = None

    def number(self, frame: int) -> str:
        """For a file's name, so that the files sort in their order. A phase's is its percentage."""
        if self.bins is None:
            return f"{frame:0{max(4, len(str(len(self.result) - 1)))}d}"
        return f"{100 * frame // len(self.result) if self.kind == 'phase' else frame:02d}"

    def name(self, frame: int, digits: int = 1) -> str:
        """As in "frame 3" and "phase 30%"."""
        return f"{self.kind} {int(self.number(frame)):0{digits if self.bins is None else 1}d}" + "%" * (
            self.kind == "phase"
        )

    @cached_property
    def statuses(self) -> list[str]:
        if self.bins is None:
            return verdicts(self.result)
        return [
            f"mean of {n} frame{'s' * (n > 1)}" for n in np.bincount(self.bins.number[self.bins.number >= 0]).tolist()
        ]

    def paths(self, folder: Path, stem: str, ending: str) -> dict[int, Path]:
        return {frame: folder / f"{stem}-{self.number(frame)}{ending}" for frame in self.frames}


def kind_of(phases: int | None, amplitudes: int | None) -> str:
    if phases is not None and amplitudes is not None:
        raise ValueError("Frames are sorted by phase or by amplitude: give one of phases and amplitudes.")
    return "phase" if phases is not None else "amplitude" if amplitudes is not None else "frame"


def select(
    result: Result,
    frames: Iterable[int] | None = None,
    failed: str = "refuse",
    phases: int | None = None,
    amplitudes: int | None = None,
) -> Selection:
    """The arguments are those of `export`."""
    chosen, kind = chosen_frames(result, frames), kind_of(phases, amplitudes)
    if kind == "frame":
        return Selection(result, trusted_frames(result, chosen, failed, 4), result)
    choice(failed, "failed", IF_FAILED)
    if (count := whole_number(amplitudes if phases is None else phases, f"{kind}s", 2)) > _MOST_BINS:
        raise ValueError(f"{kind}s must be at most {_MOST_BINS}, not {count}: 4D planning usually takes 10.")
    if len(flagged := np.compress(troubled(result)[chosen], chosen)):
        which, kept = name_frames(result, flagged), failed == "keep"
        if not kept and not (chosen := np.setdiff1d(chosen, flagged).tolist()):
            raise ValueError(f"Nothing is left to sort without {which}: fit again, or set failed (--failed) to keep.")
        warnings.warn(f"The bins {'include' if kept else 'leave out'} {which}.", stacklevel=3)
    bins = respiratory_bins(result.motion, result.reference, chosen, count, kind)
    _log.info("%d of the %d frames are in the %d %s bins.", (bins.number >= 0).sum(), len(result), count, kind)
    # Any frames will do to carry the reference and the settings.
    means = changed(result[chosen[:count]], motion=mean_motions(result.motion, bins.number))
    return Selection(means, list(range(count)), result, kind, bins)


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


# Refusing what the disk cannot hold, before anything is written.


FEWER_FRAMES = "sort the frames into respiratory phases (--phases 10), select some (--frames), "
# The most that a file takes for each voxel, which is the strain of an oblique slice, and besides its voxels.
_VOXEL_BYTES, _HEADER_BYTES = 72, 1 << 18
_BLOCK_BYTES = 4096  # in which a disk stores files


def require_space(path: Path, needed: float, what: str, remedy: str) -> None:
    """For a file or a folder at `path`, which may not exist yet. `remedy` lists others, each with its comma."""
    if needed > (free := _free_bytes(path)):
        raise OSError(
            errno.ENOSPC,
            f"{what} would take about {_size(needed)}, but the disk of {path} has {_size(free)} free, so nothing was "
            f"written: {remedy}make room or write elsewhere",
        )


class Files(NamedTuple):
    """A writer, its file for each frame, and the most voxels that one has."""

    write: FrameWriter
    paths: Mapping[int, Path]
    voxels: int


def require_space_for_frames(series: list[Files], remedy: str) -> None:
    """All of `series` share a folder.

    How well a file compresses is not known beforehand. So unless all would fit at their largest, the first, the middle
    and the last are tried in the temporary folder.
    """
    files = [path for _, paths, _ in series for path in paths.values()]
    folder = files[0].parent
    if sum(len(paths) * (_VOXEL_BYTES * voxels + _HEADER_BYTES) for _, paths, voxels in series) <= _free_bytes(folder):
        return
    sizes = [_largest_tried(write, paths) for write, paths, _ in series]
    total = sum(size * len(paths) for size, (_, paths, _) in zip(sizes, series, strict=True))
    # A file that is replaced gives its room back, but only once the new one is whole.
    replaced = sum(path.stat().st_size for path in files if path.is_file())
    needed = min(total, max(total - replaced, 0) + max(sizes))
    require_space(folder, needed, f"{len(files)} file{'s' * (len(files) > 1)} of up to {_size(max(sizes))}", remedy)


def _largest_tried(write: FrameWriter, paths: Mapping[int, Path]) -> int:
    frames, largest = list(paths), 0
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        trial = Path(folder, paths[frames[0]].name)
        for frame in {frames[0], frames[len(frames) // 2], frames[-1]}:
            with atomic_write(trial) as draft:
                write(frame, draft)
            largest = max(largest, trial.stat().st_size)
    return largest + -largest % _BLOCK_BYTES


def _free_bytes(path: Path) -> float:
    """Some network file systems state no size at all."""
    path = path.expanduser().absolute()
    usage = shutil.disk_usage(next(folder for folder in (path, *path.parents) if os.path.isdir(folder)))
    return usage.free if usage.total else np.inf


def _size(count: float) -> str:
    power = int(np.clip(np.log10(max(1.001 * count, 1)) // 3, 1, 4))
    return f"{count / 1000**power:.3g} {' kMGT'[power]}B"
