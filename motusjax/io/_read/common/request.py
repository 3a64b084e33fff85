"""What a caller asks of a k-space reader, and the trajectory that may come with it."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool, Float, Int

from ...._core.image import Image
from .messages import by

Item = TypeVar("Item")
Select = Mapping[str, int]
_MOST_UNTIMED = 256


class AdcEvents(NamedTuple):
    """The ADC events of a pulse sequence.

    Attributes:
        lengths: The samples in each.
        counters: Those that the sequence sets, under the names that `select` has for them.
        flags: Those that the sequence sets, numbered as in MRD.
        imaging: Whether it is neither noise nor a navigator.
        fov: Along x, y and z in mm, if the sequence states it.
        once: 1 or 2 for an event that only the first or the last of several runs plays, and otherwise 0.
        orientation: That of the slab which x, y and z are meant for: "TRA", "SAG" or "COR".
    """

    lengths: Int[np.ndarray, " events"]
    counters: dict[str, Int[np.ndarray, " events"]]
    flags: Int[np.ndarray, " events"]
    imaging: Bool[np.ndarray, " events"]
    fov: Float[np.ndarray, " 3"] | None
    once: Int[np.ndarray, " events"]
    orientation: str


@dataclass(frozen=True)
class Trajectory:
    """Coordinates that come apart from their samples.

    Attributes:
        array: With the components on its first or last axis, or complex for kx + i ky. From BART it is
            `(frames, readouts, samples, d)`, and from a sequence `(samples, 3)` in cycles/mm.
        column_major: Whether the first axis of a complex array runs along a readout.
    """

    array: np.ndarray
    column_major: bool = False
    from_bart: bool = False
    events: AdcEvents | None = None

    @classmethod
    def of(cls, values: Any, column_major: bool = False) -> "Trajectory":
        array = np.asarray(values)
        if array.dtype.kind not in "iufc":
            raise TypeError(f"trajectory must be a file or an array of numbers, not {type(values).__name__}.")
        return cls(array if np.iscomplexobj(array) and array.imag.any() else array.real, column_major)

    def with_components(self, *, first: bool) -> np.ndarray:
        """A complex array gets its components on the first or the last axis. Any other has them already."""
        if not np.iscomplexobj(self.array):
            return self.array
        array = self.array.ravel() if self.array.size == max(self.array.shape, default=1) else self.array
        return np.stack([array.real, array.imag], 0 if first else -1)

    def encoded_axes(self) -> list[int]:
        """Those of a sequence's x, y and z that it encodes. Across a slice, k changes by far less than one step."""
        assert self.events is not None
        spans, fov = np.ptp(self.array[self.imaging()], axis=0), self.events.fov
        return np.flatnonzero(spans > (0.02 * spans.max() if fov is None else 0.9 / fov)).tolist()

    def imaging(self) -> Bool[np.ndarray, " samples"]:
        """Which of a sequence's samples are not noise or navigators."""
        assert self.events is not None
        return np.repeat(self.events.imaging, self.events.lengths)

    def listed(self) -> Float[np.ndarray, "n d"]:
        """The points in the order of acquisition."""
        if np.iscomplexobj(self.array):
            flat = self.array.ravel("F" if self.column_major else "C")
            return np.stack([flat.real, flat.imag], -1)
        if self.events is not None:
            return self.array[:, self.encoded_axes()]
        array = self.array if self.from_bart else self.array.squeeze()
        if array.ndim < 2 or not {array.shape[0], array.shape[-1]} & {2, 3}:
            raise ValueError(
                f"The trajectory has the shape {by(array.shape)}: it needs a first or last axis of 2 or 3."
            )
        array = array if array.shape[-1] in (2, 3) else array.T
        return array.reshape(-1, array.shape[-1])


class Request(NamedTuple):
    """The options of `read_kspace`. With `live`, each frame is given out as soon as it is complete."""

    reference: Image | None
    trajectory: Trajectory | None
    per_frame: int | None
    duration: float | None
    variable: str | None
    select: Select
    live: bool

    @property
    def has_image(self) -> bool:
        return self.reference is not None and bool(np.any(self.reference.array))


def by_duration(name: str, timed: Iterable[tuple[float | None, Item]], duration: float) -> Iterator[list[Item]]:
    """Runs of items whose seconds lie in one interval of `duration`. A clock that still reads zero gives None."""
    untimed = ValueError(
        f"{name} has no time stamps: give readouts_per_frame (--readouts-per-frame) in place of "
        "frame_duration (--frame-duration)."
    )
    group: list[Item] = []
    current, running = 0, not np.isfinite(duration)
    for seconds, item in timed:
        running, interval = running or seconds is not None, int((seconds or 0) / duration + 1e-6)
        if not running and len(group) > _MOST_UNTIMED:
            raise untimed
        if interval != current and group:
            yield group
            group = []
        group.append(item)
        current = interval
    if not running:
        raise untimed
    yield group
