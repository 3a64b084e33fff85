"""What every k-space reader returns, and its conversion to the reference's axes and units."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

from ...._core.kspace import KSpace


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


def assemble(frames: list[ConvertedFrame], noise: Sequence[np.ndarray], calibration: KSpace | None = None) -> KSpace:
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
    return KSpace(
        samples, k, weights=weights, noise=noise_samples, readouts=readouts, times=times, calibration=calibration
    )
