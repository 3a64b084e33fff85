"""Giving a scan the coordinates, counters and grid of the pulse sequence that played it."""

import functools
import itertools
import operator
from collections import deque
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from ..common.messages import by, log
from ..common.request import AdcEvents, Trajectory
from ..common.scan import Arrangement
from .source import NOISE, Acquisition, Encoding, Source, Space

# By the definition OrientationMapping: the sequence's x, y and z as rows, along read, phase and slice.
# Each keeps x, y and z on the same gradient coils, for an unrotated slab of that orientation.
_MAPPINGS = {
    "TRA": ((1, 0, 0), (0, 1, 0), (0, 0, 1)),
    "SAG": ((0, 0, -1), (0, 1, 0), (1, 0, 0)),
    "COR": ((0, -1, 0), (0, 0, 1), (-1, 0, 0)),
}
_FIRST_RUN, _LAST_RUN = 1, 2  # the values of the label ONCE
_MIRRORED = (
    "Siemens' Pulseq interpreter plays x with either sign, by its version and its orientation mapping, so left and "
    "right may be exchanged."
)


def with_sequence(source: Source, trajectory: Trajectory) -> Source:
    """The scanner's protocol does not describe such a scan, so of its header only the slab's place is kept."""
    events = trajectory.events
    assert events is not None
    mapping = _mapping(source, events.orientation)
    directions = np.array(_MAPPINGS[mapping])
    stated = np.abs(directions) @ source.encodings[0].recon.fov
    fov, in_plane = stated if events.fov is None else events.fov, np.abs(directions).argmax(0)[:2]
    if source.siemens and not np.allclose(fov[in_plane], stated[in_plane], 0.01):
        log.warning(
            "%s has a field of view of %s mm, and its sequence one of %s mm: taking the sequence as played unscaled.",
            *(source.name, by(stated[in_plane].tolist()), by(fov[in_plane].tolist())),
        )
    axes, reach = trajectory.encoded_axes(), np.abs(trajectory.array[trajectory.imaging()]).max(0)
    order, ndim = axes + [axis for axis in range(3) if axis not in axes], len(axes)
    matrix = np.where(np.isin(range(3), axes), 2 * np.ceil(reach * fov - 0.01).clip(1), 1).astype(int)
    space, embedded = Space(matrix[order], fov[order]), source.encodings[0].embedded
    encoding = Encoding(space, space, "Pulseq", embedded=embedded, directions=directions[order])
    # With the two Fourier signs, these are all directions that the axes can have. Measured scans leave only x open.
    reversible = range(3 if mapping != "TRA" and ndim == 3 else 1)
    return replace(
        source,
        encodings=[encoding],
        acquisitions=_along(source, events, trajectory.array[:, axes]),
        units="cycles/mm",
        # The interpreter plays y and z against Siemens' phase and slice directions, which undoes that vendor's sign.
        sign=-1 if source.siemens else source.sign,
        alternatives=tuple(_reversed(axis, ndim) for axis in reversible),
        doubt=_MIRRORED if source.siemens else "",
    )


def _mapping(source: Source, orientation: str) -> str:
    if orientation == "TRA" or (source.siemens and orientation in _MAPPINGS):
        return orientation
    log.warning(
        "%s: its sequence has the OrientationMapping %s, and only %s on Siemens are known: taking x, y and z as read, "
        "phase and slice.",
        *(source.name, orientation, ", ".join(_MAPPINGS)),
    )
    return "TRA"


def _reversed(axis: int, ndim: int) -> Arrangement:
    flips = tuple(-1 if other == axis else 1 for other in range(ndim))
    return Arrangement(tuple(range(ndim)), flips, f"its {('first', 'second', 'third')[axis]} axis reversed")


def _along(source: Source, events: AdcEvents, points: Float[np.ndarray, "n d"]) -> Iterator[Acquisition]:
    """One readout for each ADC event, in run after run of the sequence."""
    lines, queue = np.split(points, np.cumsum(events.lengths)[:-1]), _Queue(source.acquisitions)
    for run in itertools.count():
        played = (events.once != _FIRST_RUN) | (run == 0)
        if (closing := events.once == _LAST_RUN).any() and queue.holds_more(events.lengths[played].sum()):
            played &= ~closing
        for count, event in enumerate(np.flatnonzero(played if played.any() else ~played)):
            pieces: list[Acquisition] = []
            missing = len(lines[event])
            while missing:
                if (readout := queue.take()) is None:
                    if count or pieces:
                        raise ValueError(
                            f"{source.name} ends after {count} of the {played.sum()} readouts of the sequence "
                            "(--trajectory): they are from different scans, or the scan was stopped early."
                        )
                    return
                fits = readout.samples.shape[1] <= missing
                added = readout.flags & NOISE and not (fits and events.flags[event] & NOISE)  # by the scanner
                if added or not readout.samples.size:
                    yield readout
                elif fits and all(len(piece.samples) == len(readout.samples) for piece in pieces[:1]):
                    pieces.append(readout)
                    missing -= readout.samples.shape[1]
                else:
                    raise ValueError(
                        f"{source.name} has a readout of {readout.samples.shape[1]} samples where the sequence "
                        f"(--trajectory) has one of {len(lines[event])}: they are from different scans."
                    )
            whole = _joined(pieces, lines[event])
            own = {name: max(int(values[event]), whole.counter(name)) for name, values in events.counters.items()}
            counters = whole.counters | own | {"encoding_space_ref": 0}
            yield whole._replace(flags=whole.flags | int(events.flags[event]), counters=counters, steps=(0, 0))


def _joined(pieces: list[Acquisition], points: Float[np.ndarray, "n d"]) -> Acquisition:
    """Siemens' interpreter stores a long event in pieces, and numbers them with the counter `set`."""
    if len(pieces) == 1:
        return pieces[0]._replace(coordinates=points)
    parts = np.split(points, np.cumsum([piece.samples.shape[1] for piece in pieces])[:-1])
    return pieces[0]._replace(
        samples=np.hstack([piece.samples[:, piece.kept] for piece in pieces]),
        coordinates=np.vstack([part[piece.kept] for part, piece in zip(parts, pieces, strict=True)]),
        flags=functools.reduce(operator.or_, (piece.flags for piece in pieces)),
        counters=pieces[0].counters | {"set": pieces[0].counter("set") // len({p.counter("set") for p in pieces})},
        discard=(0, 0),
    )


class _Queue:
    """Readouts in order, with a look ahead that tells the last run of a sequence from the others."""

    def __init__(self, readouts: Iterator[Acquisition]) -> None:
        self.readouts = readouts
        self.held: deque[Acquisition] = deque()

    def take(self) -> Acquisition | None:
        return self.held.popleft() if self.held else next(self.readouts, None)

    def holds_more(self, samples: int) -> bool:
        """Than this many samples, leaving out noise, which the scanner may have added."""
        for at in itertools.count():
            self.held.extend(itertools.islice(self.readouts, int(at == len(self.held))))
            if samples < 0 or at == len(self.held):
                break
            samples -= 0 if self.held[at].flags & NOISE else self.held[at].samples.shape[1]
        return samples < 0
