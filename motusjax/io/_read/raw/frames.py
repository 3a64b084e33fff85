"""Grouping placed readouts into frames: by a count, by a duration, or by the file's counters."""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ..common.messages import log
from ..common.request import Request, by_duration
from ..common.scan import Block, Frame, Scan
from ..common.store import LARGE, SampleStore

# In seconds: a twentieth of a breath, and the longest frame that still follows one.
_USUAL_DURATION, _LONGEST_DURATION = 0.2, 1.0


class Line(NamedTuple):
    """A placed readout.

    Attributes:
        frame: Its repetition and cardiac phase.
        last: Whether it is flagged as the frame's last.
        place: Equal for readouts that measure the same.
        calibration: Such lines do not count as readouts of a frame.
        doubtful: It belongs to a prescan, and not to the image, if lines like it repeat those of the image.
    """

    block: Block
    frame: tuple[int, int]
    last: bool
    place: tuple[object, ...]
    calibration: bool
    doubtful: bool

    def with_block(self, **changes: Any) -> "Line":
        return self._replace(block=self.block._replace(**changes))


def grouped(scan: Scan, lines: Iterable[Line], request: Request) -> Iterator[list[Line]]:
    if request.per_frame is not None:
        groups = _counted(lines, request.per_frame)
    elif request.duration is not None:
        groups = by_duration(scan.name, ((line.block.seconds, line) for line in lines), request.duration)
    else:
        groups = _consecutive(scan.name, lines) if request.live else _sorted(scan.name, lines, request.has_image)
    for group in groups:
        _set_prescans_aside(scan, group)
        if group:
            yield group


def _counted(lines: Iterable[Line], per_frame: int) -> Iterator[list[Line]]:
    frame, count = [], 0
    for line in lines:
        frame.append(line)
        count += not line.calibration
        if count == per_frame:
            yield frame
            frame, count = [], 0
    yield frame


def _sorted(name: str, lines: Iterable[Line], has_image: bool) -> Iterator[list[Line]]:
    groups, store = defaultdict(list), SampleStore(name)
    for line in lines:
        groups[line.frame].append(line.with_block(samples=store.kept(line.block.samples)))
    if len(groups) == 1 and (duration := _natural_duration(*groups.values())):
        if has_image:
            log.info("%s has no frame counter, and is one frame: frame_duration (--frame-duration) divides it.", name)
        else:
            log.info("%s has no frame counter: forming frames of %.3g s (--frame-duration).", name, duration)
            timed = by_duration(name, [(line.block.seconds, line) for line in groups.popitem()[1]], duration)
            groups.update(((index, 0), group) for index, group in enumerate(timed))
    for key in sorted(groups):
        yield groups.pop(key)


def _natural_duration(lines: list[Line]) -> float | None:
    """Short frames that all pass the centre of k-space, or None if the scan does not keep coming back to it."""
    times = np.array([line.block.seconds or 0 for line in lines])
    if (np.diff(times) < 0).any() or np.ptp(times) < 2 * _USUAL_DURATION:
        return None
    extent = np.max([np.abs(line.block.coordinates).max(0) for line in lines], 0) + 1e-30
    nearest = np.array([np.linalg.norm(line.block.coordinates / extent, axis=1).min() for line in lines])
    central = np.flatnonzero(nearest <= max(0.04, 1.5 * nearest.min()))
    # A pause of the scanner is no reason for longer frames.
    steps = np.diff(times)
    busy = np.r_[0, np.minimum(steps, _LONGEST_DURATION / 4 + np.median(steps)).cumsum()]
    gap = max(float(np.diff(np.r_[0, busy[central], busy[-1]]).max()), 1e-9)
    if gap > min(_LONGEST_DURATION, busy[-1] / 3):
        return None
    return _USUAL_DURATION if gap < _USUAL_DURATION / 4 else gap * float(np.ceil(_USUAL_DURATION / gap - 0.25))


def _consecutive(name: str, lines: Iterable[Line]) -> Iterator[list[Line]]:
    finished = set()
    for key, group in itertools.groupby(lines, lambda line: line.frame):
        frame: list[Line] = []
        for line in group:
            if key in finished and not line.calibration:
                raise ValueError(
                    f"{name} returns to repetition {key[0]}, phase {key[1]} after that frame ended: give "
                    "readouts_per_frame (--readouts-per-frame) to form frames in the order of arrival."
                )
            frame.append(line)
            if line.last and not all(one.calibration for one in frame):
                finished.add(key)
                yield frame
                frame = []
        if not all(line.calibration for line in frame):
            finished.add(key)
        yield frame


def _set_prescans_aside(scan: Scan, lines: list[Line]) -> None:
    if not any(line.doubtful or line.calibration for line in lines):
        return
    certain = {line.place for line in lines if not line.doubtful}
    repeating = {line.calibration for line in lines if line.doubtful and line.place in certain}
    alone = all(line.calibration for line in lines)
    aside = [alone or (line.doubtful and line.calibration in repeating) for line in lines]
    scan.calibration += [line.block for line in itertools.compress(lines, aside) if line.calibration]
    lines[:] = [line for line, apart in zip(lines, aside, strict=True) if not apart]


def joined(lines: list[Line]) -> Frame:
    """Blocks of readouts with the slab in one place. Empties the list as it goes, to release its memory."""
    frame = []
    while lines:
        blocks = [lines.pop().block]
        most = LARGE // blocks[0].samples.nbytes
        while lines and lines[-1].block.axes is blocks[0].axes and len(blocks) < most:
            blocks.append(lines.pop().block)
        blocks.reverse()
        samples, points = np.hstack([b.samples for b in blocks]), np.vstack([b.coordinates for b in blocks])
        readouts = np.repeat(np.arange(len(blocks), dtype=np.int32), [len(b.coordinates) for b in blocks])
        times = [b.seconds for b in blocks]
        seconds = None if set(times) == {None} else float(np.mean([time or 0 for time in times]))
        frame.append(blocks[0]._replace(samples=samples, coordinates=points, readouts=readouts, seconds=seconds))
    return frame[::-1]
