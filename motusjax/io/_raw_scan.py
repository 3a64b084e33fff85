"""From raw readouts to a `Scan`: sorted by their flags, grouped into frames, and rid of EPI's ghost."""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

from .._core.blocks import squared_radius
from ._files import WarnOnce, log
from ._placement import Coordinates, SlabPlacement, with_phase_origin
from ._readouts import (
    ALSO_IMAGING,
    CALIBRATION,
    LAST_IN_REPETITION,
    SEPARATE,
    SURFACE_COIL,
    Acquisition,
    ReadAhead,
    Readout,
    Source,
    read_ahead,
    with_sequence,
)
from ._scan import LARGE, Block, Frame, Request, SampleStore, Scan, by_duration
from ._survey import survey_scan

_DAY = 86_400  # s

# In seconds: a twentieth of a breath, and the longest frame that still follows one.
_USUAL_DURATION, _LONGEST_DURATION = 0.2, 1.0

# To find EPI's ghost from the image: the lines that it takes, and the phases that are tried.
_FEWEST_LINES, _PHASES = 16, 256
_WIDEST_SHIFT = 8  # samples
# A mismatch that is found from the image must lower the sum of its magnitudes by this share.
_LEAST_GAIN = 0.01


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


# Sorting a scan's readouts by their flags, and giving those of the image their coordinates, place and time.


def raw_scan(source: Source, request: Request) -> Scan:
    if request.trajectory is not None and request.trajectory.events is not None:
        source, request = with_sequence(source, request.trajectory), request._replace(trajectory=None)
    start = read_ahead(source, request.select)
    source = with_phase_origin(source, start, request)
    encoding, reference = start.encoding, request.reference
    if reference is not None and len(reference.shape) != encoding.ndim:
        raise ValueError(
            f"{source.name} is a {encoding.ndim}D scan, but the reference is {len(reference.shape)}D: pass an image "
            f"of the same {'slice' if encoding.ndim == 2 else 'volume'}."
        )
    if encoding.multiband > 1 and encoding.ndim == 2:
        raise ValueError(
            f"{source.name} is a multiband scan, with {encoding.multiband} slices in each readout: separate them first."
        )
    scan = Scan(source.name, iter(()), encoding.scales, source.units, source.sign, encoding.band)
    scan.alternatives, scan.doubt, scan.self_described = source.alternatives, source.doubt, True
    scan.advice = "the position, directions or field of view in either file"
    reader = _Reader(scan, source, start, request)
    if reader.coordinates.cartesian:
        scan.units, scan.gridded = "cycles/fov", True
    elif reader.coordinates.stacked:  # the counter says nothing about the units of the stored components
        scan.scales = {name: np.r_[scale[:2], 1 / encoding.encoded.fov[2]] for name, scale in scan.scales.items()}
        scan.band = np.r_[encoding.band[:2], np.inf]
    if scan.units is not None:
        scan.scales = {scan.units: scan.scales[scan.units]}
    held = (start.held.pop() for _ in range(len(start.held)))
    start.held.reverse()
    scan.frames = reader.frames(grouped(scan, reader.lines(itertools.chain(held, source.acquisitions)), request))
    return scan


class _Reader:
    def __init__(self, scan: Scan, source: Source, start: ReadAhead, request: Request) -> None:
        self.scan, self.source, self.select, self.warn = scan, source, request.select, WarnOnce(scan.name)
        self.first, self.encoding = start.first, start.encoding
        self.coordinates = Coordinates(source, start, request, self.warn)
        self.placement = SlabPlacement(source, start.first, request.reference, self.warn)
        scan.compression = survey_scan(source, start, request)
        self.navigators: list[Readout] = []
        self.mismatch: OddEvenMismatch | None = None
        self.origin = next(one for one in start.held if one.kind == "imaging" and self._is_like_first(one)).stamp
        self.begun = False
        self.needs_calibration = self.encoding.accelerated and not (request.has_image or self.encoding.embedded)
        self.surface_flags: set[bool] = set()
        self.reference_scan: tuple[int, int] | None = None

    def lines(self, acquisitions: Iterable[Acquisition]) -> Iterator[Line]:
        for acquisition in acquisitions:
            kind = acquisition.kind
            self.needs_calibration &= not acquisition.flags & (CALIBRATION | ALSO_IMAGING)
            if kind == "imaging":
                if acquisition.is_selected(self.select) and not self._is_prescan(acquisition):
                    self._check(acquisition)
                    self.begun, doubtful = True, bool(acquisition.flags & SURFACE_COIL)
                    yield self._line(acquisition, self.coordinates.imaging(acquisition), doubtful)
            elif kind == "other" or len(acquisition.samples) != len(self.first.samples):
                log.debug("%s: leaving out a readout that is auxiliary, or has other channels.", self.scan.name)
            elif kind == "noise":
                self._keep_noise(acquisition)
            elif acquisition.counter("slice") != self.first.counter("slice"):
                continue
            elif kind == "calibration":
                yield from self._calibration(acquisition)
            elif placed := self.coordinates.auxiliary(acquisition):
                self.navigators.append((placed[0][:, acquisition.kept], placed[1][acquisition.kept]))
        self.coordinates.finish()
        if self.needs_calibration:
            self.warn(
                "is accelerated but has no calibration lines, so its image may be aliased: give the coil maps as "
                "sensitivities (--sensitivities)."
            )
        if self.mismatch:
            log.info("%s: matched forward and reversed lines by its phase-correction lines.", self.scan.name)

    def frames(self, groups: Iterable[list[Line]]) -> Iterator[Frame]:
        """An EPI scan without phase-correction lines is corrected by its first frame's image."""
        own, units = None, self.scan.units
        step = np.inf if units is None else 1 / (self.encoding.encoded.fov[1] * self.scan.scales[units][1])
        for index, lines in enumerate(groups):
            usable = index == 0 and not (self.mismatch or self.encoding.accelerated)
            if usable and (own := from_image([line.block[:2] for line in lines], step)):
                log.info("%s has no phase-correction lines: removed the Nyquist ghost by its image.", self.scan.name)
            if own is not None:
                for at, line in enumerate(lines):
                    samples, points = own.removed(*line.block[:2])
                    lines[at] = line.with_block(samples=samples, coordinates=points)
            yield joined(lines)

    def _line(self, acquisition: Acquisition, placed: Readout, doubtful: bool) -> Line:
        samples, points = placed[0][:, acquisition.kept], placed[1][acquisition.kept]
        if not samples.size:
            raise ValueError(f"{self.scan.name} discards all samples of a readout: convert the raw data again.")
        where = points[0, 1:] if self.coordinates.cartesian else points[[0, -1]]
        place = (acquisition.counter("average"), where.tobytes())
        if self.navigators:  # the latest group holds until the next
            self.mismatch, self.navigators = from_navigators(self.navigators) or self.mismatch, []
        if self.mismatch:
            samples, points = self.mismatch.removed(samples, points)
        if self.scan.compression is not None:
            samples = self.scan.compression @ samples
        block = Block(samples, points, *self.placement.of(acquisition), seconds=self._seconds(acquisition))
        frame = acquisition.counter("repetition"), acquisition.counter("phase")
        last = bool(acquisition.flags & LAST_IN_REPETITION)
        return Line(block, frame, last, place, acquisition.kind == "calibration", doubtful)

    def _calibration(self, acquisition: Acquisition) -> Iterator[Line]:
        """Lines among those of the image belong to it. Those of a separate scan may have any contrast."""
        embedded = self.encoding.embedded
        alike = self._is_like_first(acquisition) and acquisition.is_selected(self.select)
        among = alike and (embedded or (embedded is None and self.begun))
        if not among:
            contrast = acquisition.counter("contrast"), acquisition.counter("set")
            self.reference_scan = self.reference_scan or contrast
            if contrast != self.reference_scan:
                return
        if (placed := self.coordinates.auxiliary(acquisition)) is None:
            self.warn("has calibration lines whose place in k-space is unknown: leaving them out.")
        elif among:
            yield self._line(acquisition, placed, doubtful=embedded is None)
        else:
            try:
                self.scan.calibration.append(self._line(acquisition, placed, doubtful=False).block)
            except ValueError:
                self.warn("has calibration lines of another slice, or without samples: leaving them out.")

    def _is_like_first(self, acquisition: Acquisition) -> bool:
        return (
            acquisition.samples.shape == self.first.samples.shape
            and acquisition.coordinates.shape == self.first.coordinates.shape
            and all(acquisition.counter(name) == self.first.counter(name) for name in SEPARATE)
        )

    def _is_prescan(self, acquisition: Acquisition) -> bool:
        """Siemens' converter puts the surface-coil flag on imaging lines that were received at another gain."""
        flagged = bool(acquisition.flags & SURFACE_COIL)
        if flagged and (
            acquisition.samples.shape != self.first.samples.shape
            or acquisition.counter("encoding_space_ref") != self.first.counter("encoding_space_ref")
        ):
            return True
        self.surface_flags.add(flagged)
        if len(self.surface_flags) > 1 and self.source.siemens:
            self.warn(
                "has imaging lines with the surface-coil flag, which need a raw data correction factor that the file "
                "lacks: keeping them as they are. The scanner's .dat file has the factor."
            )
        return False

    def _seconds(self, acquisition: Acquisition) -> float | None:
        """Since the first imaging readout. Some converters leave every stamp at zero."""
        seconds = self.source.tick * (acquisition.stamp - self.origin)
        return seconds + _DAY * (seconds < -_DAY / 2) if acquisition.stamp or self.origin else None

    def _keep_noise(self, acquisition: Acquisition) -> None:
        own, imaging = acquisition.dwell, self.first.dwell
        factor = (own / imaging) ** 0.5 if own > 0 and imaging > 0 else 1.0  # noise grows with the root of bandwidth
        self.scan.noise.append(acquisition.samples[:, acquisition.kept] * factor)

    def _check(self, acquisition: Acquisition) -> None:
        for name in SEPARATE:
            if (own := acquisition.counter(name)) != (value := self.first.counter(name)):
                raise ValueError(
                    f"{self.scan.name} holds more than one {name} ({value}, {own}, ...): choose "
                    f"the reference's with select={{{name!r}: {value}}} (--select {name}={value})."
                )
        if len(acquisition.samples) != len(self.first.samples):
            raise ValueError(
                f"{self.scan.name} has imaging readouts with {len(self.first.samples)} and with "
                f"{len(acquisition.samples)} coils: flag those that are not imaging data, or use select (--select)."
            )
        if acquisition.channels != self.first.channels:
            self.warn("changes its channel_mask during the scan, which is ignored: the coil maps may not hold for all.")


# Grouping placed readouts into frames: by a count, by a duration, or by the file's counters.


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
        block = Block(store.kept(line.block.samples), store.kept(line.block.coordinates), *line.block[2:])
        groups[line.frame].append(Line(block, *line[1:]))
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
    extent = np.max([[np.abs(k).max() for k in points.T] for points, _ in _in_runs(lines)], 0) + 1e-30
    squared = [np.minimum.reduceat(squared_radius(points / extent), starts) for points, starts in _in_runs(lines)]
    nearest = np.sqrt(np.concatenate(squared))
    central = np.flatnonzero(nearest <= max(0.04, 1.5 * nearest.min()))
    # A pause of the scanner is no reason for longer frames.
    steps = np.diff(times)
    busy = np.r_[0, np.minimum(steps, _LONGEST_DURATION / 4 + np.median(steps)).cumsum()]
    gap = max(float(np.diff(np.r_[0, busy[central], busy[-1]]).max()), 1e-9)
    if gap > min(_LONGEST_DURATION, busy[-1] / 3):
        return None
    return _USUAL_DURATION if gap < _USUAL_DURATION / 4 else gap * float(np.ceil(_USUAL_DURATION / gap - 0.25))


def _in_runs(lines: list[Line]) -> Iterator[tuple[Float[np.ndarray, "M d"], Int[np.ndarray, " lines"]]]:
    """The coordinates of many lines at a time, and where each line starts in them."""
    for first in range(0, len(lines), 128):
        own = [line.block.coordinates for line in lines[first : first + 128]]
        yield np.concatenate(own), np.cumsum([0, *map(len, own[:-1])])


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


# The Nyquist ghost of EPI: the projections of forward and reversed lines differ by a constant and a linear phase.


class OddEvenMismatch(NamedTuple):
    """Reversed lines lie `shift` further along the readout than forward ones, and are turned by `phase` radians."""

    shift: float
    phase: float

    def removed(self, samples: Complex[np.ndarray, "coils n"], points: Float[np.ndarray, "n d"]) -> Readout:
        """Each direction takes half, as a gradient delay acts on both alike. On the ramps it shifts less."""
        if len(points) < 2 or not (steps := np.gradient(points[:, 0])).any():
            return samples, points
        points = points.copy()
        points[:, 0] -= self.shift / 2 * steps / np.abs(steps).max()
        return samples * np.complex64(np.exp(0.5j * self.phase * np.sign(steps.sum()))), points


def from_navigators(lines: Sequence[Readout]) -> OddEvenMismatch | None:
    """From phase-correction lines, which all run through one line of k-space."""
    if not _are_epi(lines):
        return None
    x, sums = _positions(lines), [0.0, 0.0]
    for line in lines:
        sums[_is_reversed(line)] += _projection(line, x)
    product = np.sum(sums[1] * np.conj(sums[0]), 0)
    if not (np.isfinite(product).all() and product.any()):
        return None
    product /= np.abs(product).max()
    # Neighbours give the slope without unwrapping, and a fit to what is left refines it.
    slope = np.angle(np.vdot(product[:-1], product[1:])) / (x[1] - x[0])
    phase = np.angle(product @ np.exp(-1j * slope * x))
    left, weights = np.angle(product * np.exp(-1j * (phase + slope * x))), np.abs(product)
    more = np.linalg.lstsq(np.c_[weights, weights * x], weights * left)[0]
    return OddEvenMismatch(-(slope + more[1]) / (2 * np.pi), phase + more[0])


def from_image(lines: Sequence[Readout], step: float) -> OddEvenMismatch | None:
    """The mismatch that makes the image most compact, which is where its magnitudes have the least sum.

    Lines must lie about `step` apart, or closer: in an aliased image a wrong mismatch can be the most compact.
    """
    if len(lines) < _FEWEST_LINES or not _are_epi(lines):
        return None
    middles = np.array([points[len(points) // 2] for _, points in lines], float)
    depth = np.abs(middles[:, 2:]).sum(1)
    chosen = np.flatnonzero(depth <= depth.min() + 1e-3 * np.ptp(depth))  # of a volume, the central partition
    ky = middles[chosen, 1]
    count = len(np.unique(np.round(ky / (np.ptp(ky) + 1e-30), 3)))
    if (
        count < _FEWEST_LINES
        or np.ptp(ky) > 1.5 * step * count
        or not _are_epi(lines := [lines[index] for index in chosen.tolist()])
    ):
        return None
    x, y = _positions(lines), np.arange(count) / count * (count - 1) / np.ptp(ky)
    projections, reverse = np.array([_projection(line, x) for line in lines]), np.array([*map(_is_reversed, lines)])
    if not (np.isfinite(projections).all() and projections.any()):
        return None
    waves = np.exp(2j * np.pi * np.outer(ky, y)) / np.abs(projections).max()
    forward, backward = (np.tensordot(projections[own], waves[own], (0, 0)) for own in (~reverse, reverse))
    power, cross = (np.abs(forward) ** 2 + np.abs(backward) ** 2).sum(0), 2 * (backward * forward.conj()).sum(0)
    # Each column's sum depends on its own phase alone, so one table serves for all lines through x and phase.
    turns = np.exp(-2j * np.pi * np.arange(_PHASES) / _PHASES)
    table = np.stack([np.sqrt(np.maximum(power + (cross * turn).real, 0)).sum(1) for turn in turns], 1)
    # A further half turn would only exchange the image and its ghost.
    phases, samples = np.arange(-_PHASES // 4, _PHASES // 4), np.arange(-50 * _WIDEST_SHIFT, 50 * _WIDEST_SHIFT) / 50
    shifts, columns = samples / (len(x) * (x[1] - x[0])), np.arange(len(x))
    costs = np.array(
        [table[columns, np.rint(phases[:, None] - _PHASES * s * x).astype(int) % _PHASES].sum(1) for s in shifts]
    )
    shift, phase = np.unravel_index(costs.argmin(), costs.shape)
    if costs.min() > (1 - _LEAST_GAIN) * table[:, 0].sum():
        return None
    return OddEvenMismatch(float(shifts[shift]), 2 * np.pi * phases[phase] / _PHASES)


def _are_epi(lines: Sequence[Readout]) -> bool:
    """Whether all run along the first axis, some each way."""
    return len({*map(_is_reversed, lines)}) == 2 and all(
        len(points) > 3 and np.ptp(points[:, 1:], axis=0).max() < 0.05 * np.ptp(points[:, 0]) for _, points in lines
    )


def _is_reversed(line: Readout) -> bool:
    return bool(line[1][-1, 0] < line[1][0, 0])


def _positions(lines: Sequence[Readout]) -> Float[np.ndarray, " n"]:
    """Along the readout, across the field of view that its widest step leaves."""
    k = lines[0][1][:, 0].astype(float)
    return (np.arange(len(k)) - len(k) // 2) / (len(k) * np.abs(np.diff(k)).max())


def _projection(line: Readout, x: Float[np.ndarray, " n"]) -> Complex[np.ndarray, "coils n"]:
    k = line[1][:, 0].astype(float)
    return (line[0] * np.abs(np.gradient(k))) @ np.exp(2j * np.pi * np.outer(k, x))
