"""Turning ISMRMRD acquisitions into frames."""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._inputs.image import Image
from ._messages import log
from ._mrd_header import Encoding
from ._mrd_source import LAST_IN_REPETITION, REVERSE, Acquisition, Source
from ._placement import placement, slab_geometry
from ._scan import Block, Frame, Scan

# Readouts that differ in one of these show different images, and cannot share a reference.
_SEPARATE = ("slice", "contrast", "set", "encoding_space_ref")
COUNTERS = ("repetition", "phase", "average", "segment", *_SEPARATE)
# Time stamps count ticks of this many seconds since midnight. The format leaves that open, and this is Siemens' clock.
_TICK = 2.5e-3
_TICKS_A_DAY = round(86_400 / _TICK)


class _Line(NamedTuple):
    block: Block
    frame: tuple[int, int]  # repetition and cardiac phase
    last: bool


def counter(acquisition: Acquisition, name: str) -> int:
    return int(acquisition.head[name] if name == "encoding_space_ref" else acquisition.head["idx"][name])


def first_imaging(source: Source, select: Mapping[str, int]) -> tuple[Acquisition, Encoding, list[Acquisition]]:
    """The first selected imaging readout, its encoding, and the noise readouts before it."""
    for name, value in select.items():
        if name not in COUNTERS or not isinstance(value, int | np.integer):
            raise ValueError(f"select (--select) takes whole numbers for {', '.join(COUNTERS)}, not {name}={value!r}.")
    noise = []
    for acquisition in source.acquisitions:
        if acquisition.is_noise:
            noise.append(acquisition)
        elif _is_selected(acquisition, select):
            index = counter(acquisition, "encoding_space_ref")
            if index >= len(source.encodings):
                raise ValueError(
                    f"{source.name} uses encoding space {index}, which its header lacks: convert it again."
                )
            return acquisition, source.encodings[index], noise
    if select:
        raise ValueError(f"{source.name} has no imaging readouts with {dict(select)}: correct select (--select).")
    raise ValueError(f"{source.name} has no imaging readouts, only noise or auxiliary ones: pass the scan itself.")


def mrd_scan(
    source: Source,
    reference: Image | None,
    trajectory: Float[np.ndarray, "n d"] | None,
    per_frame: int | None,
    select: Mapping[str, int],
    *,
    live: bool,
) -> Scan:
    """With `live`, each frame is given out as soon as it is complete, so its readouts must be consecutive."""
    first, encoding, noise = first_imaging(source, select)
    if reference is not None and len(reference.shape) != encoding.ndim:
        raise ValueError(
            f"{source.name} is a {encoding.ndim}D scan, but the reference is {len(reference.shape)}D: pass an image "
            f"of the same {'slice' if encoding.ndim == 2 else 'volume'}."
        )
    scan = Scan(source.name, iter(()), encoding.scales, band=encoding.band)
    scan.advice = "the position, directions or field of view in either file"
    if trajectory is None and not first.coordinates.size:
        if encoding.trajectory != "cartesian":
            raise ValueError(
                f"{source.name} has a trajectory of type {encoding.trajectory!r} but does not store it: give the "
                "trajectory (--trajectory)."
            )
        scan.scales, scan.units = {"cycles/fov": scan.scales["cycles/fov"]}, "cycles/fov"
    reader = _Reader(scan, first, encoding, reference, trajectory)
    lines = reader.lines(itertools.chain(noise, [first], source.acquisitions), select)
    if per_frame is not None:
        groups: Iterable[list[_Line]] = iter(lambda: list(itertools.islice(lines, per_frame)), [])
    else:
        groups = _consecutive(source.name, lines) if live else _sorted(lines)
    scan.frames = map(_joined, groups)
    return scan


def _is_selected(acquisition: Acquisition, select: Mapping[str, int]) -> bool:
    return acquisition.is_imaging and all(counter(acquisition, name) == value for name, value in select.items())


class _Reader:
    """Gives each imaging readout its coordinates and its place, and sets the noise aside."""

    def __init__(
        self, scan: Scan, first: Acquisition, encoding: Encoding, reference: Image | None, trajectory: np.ndarray | None
    ) -> None:
        self.scan, self.first, self.encoding, self.trajectory = scan, first, encoding, trajectory
        self.separate = {name: counter(first, name) for name in _SEPARATE}
        own = slab_geometry(scan.name, first.head, encoding.ndim)
        self.target = own if reference is None or reference.geometry is None else reference.geometry
        if reference is not None and (own is None or reference.geometry is None):
            log.info(
                "%s has no patient geometry: taking the reference's axes as read, phase and slice, about one centre.",
                scan.name if own is None else "The reference",
            )
        self.pose = b""
        self.place = (np.eye(encoding.ndim), np.zeros(encoding.ndim))
        self.forward_centre: int | None = None
        self.used = 0  # points of the given trajectory

    def lines(self, acquisitions: Iterable[Acquisition], select: Mapping[str, int]) -> Iterator[_Line]:
        for acquisition in acquisitions:
            if acquisition.is_noise:
                self._keep_noise(acquisition)
            elif _is_selected(acquisition, select):
                self._check(acquisition)
                kept = _kept(acquisition)
                block = Block(
                    acquisition.samples[:, kept], self._coordinates(acquisition)[kept], *self._place(acquisition)
                )
                block = block._replace(seconds=self._seconds(acquisition))
                frame = (counter(acquisition, "repetition"), counter(acquisition, "phase"))
                if not block.samples.size:
                    raise ValueError(f"{self.scan.name} discards all samples of a readout: convert the raw data again.")
                yield _Line(block, frame, bool(acquisition.flags & LAST_IN_REPETITION))
        if self.trajectory is not None and self.used % len(self.trajectory):
            raise ValueError(
                f"{self.scan.name} has {self.used} imaging samples, but the trajectory (--trajectory) has "
                f"{len(self.trajectory)} points: they are from different scans."
            )

    def _seconds(self, acquisition: Acquisition) -> float | None:
        """Since the first imaging readout. Some converters leave every stamp at zero."""
        own, first = (int(one.head["acquisition_time_stamp"]) for one in (acquisition, self.first))
        return _TICK * (own - first + _TICKS_A_DAY * (first - own > _TICKS_A_DAY / 2)) if own or first else None

    def _keep_noise(self, acquisition: Acquisition) -> None:
        if len(acquisition.samples) != len(self.first.samples):
            log.debug("%s: leaving out a noise readout with other channels than the scan's.", self.scan.name)
            return
        own, imaging = float(acquisition.head["sample_time_us"]), float(self.first.head["sample_time_us"])
        factor = (own / imaging) ** 0.5 if own > 0 and imaging > 0 else 1.0  # noise grows with the root of bandwidth
        self.scan.noise.append(acquisition.samples[:, _kept(acquisition)] * factor)

    def _check(self, acquisition: Acquisition) -> None:
        for name, value in self.separate.items():
            if counter(acquisition, name) != value:
                raise ValueError(
                    f"{self.scan.name} holds more than one {name} ({value}, {counter(acquisition, name)}, ...): choose "
                    f"the reference's with select={{{name!r}: {value}}} (--select {name}={value})."
                )
        if len(acquisition.samples) != len(self.first.samples):
            raise ValueError(
                f"{self.scan.name} has imaging readouts with {len(self.first.samples)} and with "
                f"{len(acquisition.samples)} coils: flag those that are not imaging data, or use select (--select)."
            )
        if self.trajectory is None and acquisition.coordinates.shape[1] != self.first.coordinates.shape[1]:
            raise ValueError(
                f"{self.scan.name} stores a trajectory for only some readouts: give trajectory (--trajectory)."
            )

    def _place(self, acquisition: Acquisition) -> tuple[np.ndarray, np.ndarray]:
        head, name, ndim = acquisition.head, self.scan.name, self.encoding.ndim
        pose = b"".join(head[field].tobytes() for field in ("position", "read_dir", "phase_dir", "slice_dir"))
        if pose != self.pose:
            slab = slab_geometry(name, head, ndim)
            if slab is not None:  # a readout without directions stays where the last one was
                self.place = placement(name, slab, self.target, ndim, self.encoding.encoded.fov[2])
            self.pose = pose
        return self.place

    def _coordinates(self, acquisition: Acquisition) -> Float[np.ndarray, "n d"]:
        points, ndim, length = acquisition.coordinates, self.encoding.ndim, acquisition.samples.shape[1]
        if self.trajectory is not None:  # one that is shorter than the scan repeats
            points = self.trajectory.take(np.arange(self.used, self.used + length), 0, mode="wrap")
            self.used += length
        elif not points.size:
            return self._cartesian(acquisition)
        if points.shape[1] < ndim:
            raise ValueError(
                f"{self.scan.name} is a {ndim}D scan, but its trajectory has {points.shape[1]} components: give all "
                f"{ndim} as trajectory (--trajectory)."
            )
        if ndim == 2 and points.shape[1] > 2 and points[:, 2].min() < -1e-3 * np.abs(points[:, :2]).max():
            raise ValueError(
                f"{self.scan.name} has a 3D trajectory but a matrix of one slice: correct encodedSpace in its header."
            )
        return points[:, :ndim]  # further components are density weights or times

    def _cartesian(self, acquisition: Acquisition) -> Float[np.ndarray, "n d"]:
        length, centre = acquisition.samples.shape[1], int(acquisition.head["center_sample"])
        if centre == 0 and length >= self.encoding.encoded.matrix[0]:  # left unset: a whole line cannot start at 0
            centre = length // 2
        points = np.empty((length, self.encoding.ndim), np.float32)
        if acquisition.flags & REVERSE:
            # Writers that repeat the centre of the forward lines count it after turning the line round.
            mirrored = centre == (length // 2 if self.forward_centre is None else self.forward_centre)
            points[:, 0] = (length - 1 - centre if mirrored else centre) - np.arange(length)
        else:
            points[:, 0], self.forward_centre = np.arange(length) - centre, centre
        for axis in range(1, self.encoding.ndim):
            points[:, axis] = counter(acquisition, f"kspace_encode_step_{axis}") - self.encoding.centre_steps[axis - 1]
        return points


def _kept(acquisition: Acquisition) -> slice:
    head = acquisition.head
    return slice(int(head["discard_pre"]), max(0, acquisition.samples.shape[1] - int(head["discard_post"])))


def _sorted(lines: Iterable[_Line]) -> Iterator[list[_Line]]:
    frames = defaultdict(list)
    for line in lines:
        frames[line.frame].append(line)
    for key in sorted(frames):
        yield frames.pop(key)


def _consecutive(name: str, lines: Iterable[_Line]) -> Iterator[list[_Line]]:
    finished = set()
    for key, group in itertools.groupby(lines, lambda line: line.frame):
        frame = []
        for line in group:
            if key in finished:
                raise ValueError(
                    f"{name} returns to repetition {key[0]}, phase {key[1]} after that frame ended: give "
                    "readouts_per_frame (--readouts-per-frame) to form frames in the order of arrival."
                )
            frame.append(line)
            if line.last:
                finished.add(key)
                yield frame
        if key not in finished:
            finished.add(key)
            yield frame


def _joined(lines: list[_Line]) -> Frame:
    """One block for each run of readouts with the slab in one place."""
    frame = []
    for _, run in itertools.groupby((line.block for line in lines), lambda block: id(block.axes)):
        blocks = list(run)
        samples, points = np.hstack([b.samples for b in blocks]), np.vstack([b.coordinates for b in blocks])
        readouts = np.repeat(np.arange(len(blocks)), [len(b.coordinates) for b in blocks])
        times = [b.seconds for b in blocks]
        seconds = None if set(times) == {None} else float(np.mean([time or 0 for time in times]))
        frame.append(blocks[0]._replace(samples=samples, coordinates=points, readouts=readouts, seconds=seconds))
    return frame
