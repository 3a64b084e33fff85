"""What a caller asks of a k-space reader, the `Scan` that every reader returns, and its way into a `KSpace`."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from .._core.image import Image
from .._core.kspace import KSpace, as_compressed
from .._core.resources import host_memory, require_memory
from ._files import by

Item = TypeVar("Item")
Select = Mapping[str, int]
_MOST_UNTIMED = 256

# Allocators hand blocks of this many bytes back to the system when they are freed, and keep smaller ones.
LARGE = 1 << 26
READING_REMEDY = (
    "keep fewer channels of raw data with compress (--compress), keep a part with select (--select), or take it frame "
    "by frame with stream_kspace"
)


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
    compress: int | None = None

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


# A scan as its file has it, and its conversion to the reference's axes and units.


class Block(NamedTuple):
    """Samples taken with the slab in one place.

    Attributes:
        coordinates: Along the scan's axes, in the file's units.
        axes: The scan's axes as rows, in the reference's axes.
        centre: The slab's centre, in mm from the reference's centre voxel.
        readouts: Labels that change where a new readout begins, if the file tells.
        seconds: The mean time of the readouts, if the file tells.
    """

    samples: Complex[np.ndarray, "coils M"]
    coordinates: Float[np.ndarray, "M d"]
    axes: Float[np.ndarray, "d d"]
    centre: Float[np.ndarray, " d"]
    weights: Float[np.ndarray, " M"] | None = None
    readouts: Int[np.ndarray, " M"] | None = None
    seconds: float | None = None


Frame = list[Block]


class Arrangement(NamedTuple):
    """Another order or direction of the components that files of a kind are known to have."""

    order: tuple[int, ...]
    flips: tuple[int, ...]
    meaning: str

    def applied(self, frame: Frame) -> Frame:
        flips = np.array(self.flips, np.int8)
        return [block._replace(coordinates=block.coordinates[:, self.order] * flips) for block in frame]


@dataclass
class Scan:
    """K-space as its file has it.

    Attributes:
        name: The file, for messages.
        scales: For each unit that the coordinates may have, the factors that turn it into cycles/mm.
        units: The units, if the format or the file states them.
        sign: The sign in the exponent of the signal, if the format or the file states it.
        band: The edge of the encoded k-space in cycles/mm, if a header states it.
        noise: Grows while `frames` is read.
        calibration: The readouts of a separate scan for the coil maps. Grows likewise.
        compression: What made the coils of both from the measured channels, which `noise` still has.
        alternatives: One is taken if the data fit the reference in that way and not as they stand.
        self_described: Whether what is known of units and sign comes from the file itself, and not from a custom.
        gridded: Whether the coordinates are steps on a Cartesian grid, taken so for want of a trajectory.
        doubt: What to say about the axes if there is no image to check them against.
        advice: What to check, besides the reference, if the data fit in no convention.
    """

    name: str
    frames: Iterator[Frame]
    scales: dict[str, Float[np.ndarray, " d"]]
    units: str | None = None
    sign: int | None = None
    band: Float[np.ndarray, " d"] | None = None
    noise: list[Complex[np.ndarray, "coils n"]] = field(default_factory=list)
    calibration: Frame = field(default_factory=list)
    compression: Complex[np.ndarray, "coils measured"] | None = None
    alternatives: tuple[Arrangement, ...] = ()
    self_described: bool = False
    gridded: bool = False
    doubt: str = ""
    advice: str = "the reference's spacing and the order of its axes"


class ConvertedFrame(NamedTuple):
    samples: Complex[np.ndarray, "coils M"]
    trajectory: Float[np.ndarray, "M d"]
    weights: Float[np.ndarray, " M"] | None
    readouts: Int[np.ndarray, " M"] | None
    seconds: float | None


def unit_scales(
    ndim: int, fov: Float[np.ndarray, " d"] | None, voxel: Float[np.ndarray, " d"] | None
) -> dict[str, Float[np.ndarray, " d"]]:
    """The factors to cycles/mm. Units relative to a grid need its field of view and voxel size in mm."""
    scales = {}
    if fov is not None and voxel is not None:
        scales = {"cycles/fov": 1 / fov, "cycles/voxel": 1 / voxel, "rad/voxel": 1 / (2 * np.pi * voxel)}
    physical = {"cycles/mm": 1.0, "cycles/m": 1e-3, "rad/mm": 1 / (2 * np.pi), "rad/m": 1e-3 / (2 * np.pi)}
    return scales | {name: np.full(ndim, factor) for name, factor in physical.items()}


def convert(frame: Frame, scale: Float[np.ndarray, " d"], sign: int, *, consume: bool = False) -> ConvertedFrame:
    """The frame in cycles/mm along the reference's axes, with its phase referred to the reference's centre voxel.

    With `consume` the list is emptied as it goes, so that a large frame is never held twice.
    """
    counts, weights, readouts, seconds = [len(block.coordinates) for block in frame], None, None, None
    if any(block.weights is not None for block in frame):
        weights = np.concatenate([np.ones(len(b.coordinates)) if b.weights is None else b.weights for b in frame])
    if len(labels := [b.readouts for b in frame if b.readouts is not None]) == len(frame):
        readouts = np.cumsum(np.concatenate([np.diff(own, prepend=own[0] - 1) != 0 for own in labels]), dtype=np.int32)
    if timed := [(block.seconds, len(block.coordinates)) for block in frame if block.seconds is not None]:
        seconds = float(np.average([time for time, _ in timed], weights=[count for _, count in timed]))
    samples = np.empty((len(frame[0].samples), sum(counts)), np.result_type(frame[0].samples.dtype, np.complex64))
    points, blocks = np.empty((sum(counts), len(scale)), samples.real.dtype), frame if consume else list(frame)
    for stop in np.cumsum(counts)[::-1]:
        block = blocks.pop()
        part, k = slice(stop - len(block.coordinates), stop), (block.coordinates * (-sign * scale)) @ block.axes
        samples[:, part], points[part] = block.samples, k
        if block.centre.any():
            samples[:, part] *= np.exp(-2j * np.pi * (k @ block.centre)).astype(samples.dtype)
    return ConvertedFrame(samples, points, weights, readouts, seconds)


def assemble(
    frames: list[ConvertedFrame],
    noise: Sequence[np.ndarray],
    calibration: KSpace | None = None,
    compression: Complex[np.ndarray, "coils measured"] | None = None,
) -> KSpace:
    """Pads the frames to one length. Empties the list as it goes, to release their memory."""
    first, count = frames[0], len(frames)
    length = max(len(frame.trajectory) for frame in frames)
    shared = all(np.array_equal(frame.trajectory, first.trajectory) for frame in frames)
    weighted = any(frame.weights is not None or len(frame.trajectory) < length for frame in frames)
    samples = first.samples[None] if count == 1 else np.zeros((count, len(first.samples), length), first.samples.dtype)
    trajectory = np.empty((1 if shared else count, length, first.trajectory.shape[1]), first.trajectory.dtype)
    weights = np.zeros((count, length), first.trajectory.dtype) if weighted else None
    # Padding is a readout of its own.
    readouts = np.zeros((count, length), np.int32) if all(frame.readouts is not None for frame in frames) else None
    times = (
        None if all(frame.seconds is None for frame in frames) else np.array([frame.seconds or 0 for frame in frames])
    )
    for index in reversed(range(count)):
        frame = frames.pop()
        n = len(frame.trajectory)
        if count > 1:
            samples[index, :, :n] = frame.samples
        if index < len(trajectory):
            trajectory[index, :n], trajectory[index, n:] = frame.trajectory, frame.trajectory[-1]
        if weights is not None:
            weights[index, :n] = 1 if frame.weights is None else frame.weights
        if readouts is not None and frame.readouts is not None:
            readouts[index, :n] = frame.readouts
    noise_samples, k = np.hstack(noise) if noise else None, trajectory[0] if shared else trajectory
    own_noise = noise_samples if compression is None else None
    kspace = KSpace(
        samples, k, weights=weights, noise=own_noise, readouts=readouts, times=times, calibration=calibration
    )
    return kspace if compression is None else as_compressed(kspace, compression, noise_samples)


# Holding the samples of a long scan while it is read.


class SampleStore:
    """Packs small arrays into large blocks, so that a scan's memory is released as it moves on to the next stage.

    It stops with advice before they fill the memory.
    """

    def __init__(self, name: str) -> None:
        self.name, self.total, self.free = name, 0, np.empty(0, np.uint8)

    def kept(self, array: np.ndarray) -> np.ndarray:
        before, self.total = self.total, self.total + array.nbytes
        if self.total // LARGE > before // LARGE:
            require_memory(1.15 * self.total, f"{self.name}, as far as it was read,", READING_REMEDY, host_memory())
        if self.total < LARGE or array.nbytes > LARGE // 2:
            return array
        if len(self.free) < array.nbytes:
            self.free = np.empty(LARGE, np.uint8)
        place = self.free[: array.nbytes].view(array.dtype).reshape(array.shape)
        place[...], self.free = array, self.free[array.nbytes + -array.nbytes % 16 :]  # the next one is aligned
        return place

    def kept_whole(self, frame: ConvertedFrame) -> ConvertedFrame:
        readouts = None if frame.readouts is None else self.kept(frame.readouts)
        return frame._replace(
            samples=self.kept(frame.samples), trajectory=self.kept(frame.trajectory), readouts=readouts
        )
