"""Giving a scan the coordinates, counters and grid of the pulse sequence that played it."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from ..common.messages import by, log
from ..common.request import AdcEvents, Trajectory
from ..common.scan import Arrangement
from .source import NOISE, Acquisition, Encoding, Source, Space

_MIRRORED = (
    "Siemens' Pulseq interpreter plays x with either sign, by its version and its orientation mapping, so left and "
    "right may be exchanged."
)


def with_sequence(source: Source, trajectory: Trajectory) -> Source:
    """The scanner's protocol does not describe such a scan, so of its header only the slab's place is kept."""
    events = trajectory.events
    assert events is not None
    stated = source.encodings[0].recon.fov
    fov = stated if events.fov is None else events.fov
    if source.siemens and not np.allclose(fov[:2], stated[:2], 0.01):
        log.warning(
            "%s has a field of view of %s mm, and its sequence one of %s mm: taking the sequence as played unscaled.",
            *(source.name, by(stated[:2].tolist()), by(fov[:2].tolist())),
        )
    axes, reach = trajectory.encoded_axes(), np.abs(trajectory.array[trajectory.imaging()]).max(0)
    order, ndim = axes + [axis for axis in range(3) if axis not in axes], len(axes)
    matrix = np.where(np.isin(range(3), axes), 2 * np.ceil(reach * fov - 0.01).clip(1), 1).astype(int)
    space = Space(matrix[order], fov[order])
    return replace(
        source,
        encodings=[Encoding(space, space, "Pulseq", embedded=source.encodings[0].embedded, order=tuple(order))],
        acquisitions=_along(source, events, trajectory.array[:, axes]),
        units="cycles/mm",
        # The interpreter plays y and z against Siemens' phase and slice directions, which undoes that vendor's sign.
        sign=-1 if source.siemens else source.sign,
        alternative=Arrangement(tuple(range(ndim)), (-1, 1, 1)[:ndim], "its first axis reversed"),
        doubt=_MIRRORED if source.siemens else "",
    )


def _along(source: Source, events: AdcEvents, points: Float[np.ndarray, "n d"]) -> Iterator[Acquisition]:
    """Each readout takes the next samples of the sequence. A long event may be split, and the sequence may repeat."""
    ends, used = np.cumsum(events.lengths), 0
    for acquisition in source.acquisitions:
        start, length = used % len(points), acquisition.samples.shape[1]
        event = int(np.searchsorted(ends, start, "right"))
        fits = start + length <= ends[event]
        if acquisition.flags & NOISE and not (fits and events.flags[event] & NOISE):  # the scanner's own
            yield acquisition
            continue
        if not fits:
            raise ValueError(
                f"{source.name} has a readout of {length} samples where the sequence (--trajectory) has one of "
                f"{events.lengths[event]}: they are from different scans."
            )
        used += length
        own = {name: max(int(values[event]), acquisition.counter(name)) for name, values in events.counters.items()}
        yield acquisition._replace(
            coordinates=points[start : start + length],
            flags=acquisition.flags | int(events.flags[event]),
            counters=acquisition.counters | own | {"encoding_space_ref": 0},
            steps=(0, 0),
        )
    if used % len(points):
        raise ValueError(
            f"{source.name} has {used} samples from each coil, but the sequence (--trajectory) has {len(points)}: "
            "they are from different scans, or the scan was stopped early."
        )
