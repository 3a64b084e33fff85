"""Sorting a scan's readouts by their flags, and giving those of the image their coordinates, place and time."""

import itertools
from collections.abc import Iterable, Iterator

import numpy as np

from ..common.messages import WarnOnce, log
from ..common.request import Request
from ..common.scan import Block, Frame, Scan
from .coordinates import Coordinates
from .frames import Line, grouped, joined
from .ghosts import OddEvenMismatch, from_image, from_navigators
from .placement import SlabPlacement, with_phase_origin
from .read_ahead import ReadAhead, read_ahead
from .sequence import with_sequence
from .source import ALSO_IMAGING, CALIBRATION, LAST_IN_REPETITION, SEPARATE, SURFACE_COIL, Acquisition, Readout, Source

_DAY = 86_400  # s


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
