"""Where each readout's coordinates come from: the caller, the file, the counters, or two of them for a stack."""

import contextlib
import itertools
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from ..common.messages import WarnOnce
from ..common.request import Request
from .cartesian import CounterCoordinates
from .read_ahead import MOST_AHEAD, ReadAhead
from .source import REVERSE, Acquisition, Readout, Source


class Coordinates:
    """Places readouts in k-space.

    Attributes:
        cartesian: The counters give all components, in cycles per field of view.
        stacked: The partition counter gives the third, in those units whatever the others have.
    """

    def __init__(self, source: Source, start: ReadAhead, request: Request, warn: WarnOnce) -> None:
        self.name, self.first, self.encoding, self.warn = source.name, start.first, start.encoding, warn
        self.source = source
        self.given = None if request.trajectory is None else request.trajectory.listed()
        self.by_counters, self.used = CounterCoordinates(source, start.first, warn), 0
        # Some writers make room for a trajectory and leave it at zero.
        self.cartesian = self.given is None and not start.first.coordinates.size
        if self.given is None and start.first.coordinates.size and not start.first.coordinates.any():
            self.cartesian = not any(one.coordinates.any() for one in _ahead(source, start, request, 64))
        if self.cartesian and self.encoding.trajectory != "cartesian":
            raise ValueError(
                f"{self.name} has a trajectory of type {self.encoding.trajectory!r} but does not store it: give the "
                f"trajectory (--trajectory){', as its .seq file' * (self.encoding.trajectory == 'Pulseq')}."
            )
        if self.cartesian and self.encoding.ignored:
            warn(f"describes its trajectory as {self.encoding.ignored!r}, which is not known: taking it as Cartesian.")
        self.stacked = not self.cartesian and self.encoding.ndim == 3 and _is_stack(source, start, request)
        # The reference scan of an EPI scan may have plain lines, which all run one way.
        reference_scan = [one for one in start.held if one.kind == "calibration"]
        self.plain_calibration = bool(reference_scan) and not any(one.flags & REVERSE for one in reference_scan)

    def imaging(self, acquisition: Acquisition) -> Readout:
        length = acquisition.samples.shape[1]
        if self.cartesian or self.stacked:
            self.by_counters.watch(acquisition, cartesian=self.cartesian)
        if self.encoding.ndim == 2 and acquisition.steps[1] != self.first.steps[1]:
            text = "counts partitions in kspace_encode_step_2, but has a matrix of one slice"
            if self.cartesian:
                raise ValueError(f"{self.name} {text}: correct encodedSpace in its header.")
            self.warn(f"{text}: ignoring that counter. For a stack of stars, correct encodedSpace in its header.")
        if self.given is not None:  # one that is shorter than the scan repeats
            points = self.given.take(np.arange(self.used, self.used + length), 0, mode="wrap")
            self.used += length
            return acquisition.samples, self._components(acquisition, points)
        if acquisition.coordinates.shape[1] != self.first.coordinates.shape[1]:
            raise ValueError(f"{self.name} stores a trajectory for only some readouts: give trajectory (--trajectory).")
        if self.cartesian:
            return self.by_counters.line(acquisition, ramped=True)
        return acquisition.samples, self._components(acquisition, acquisition.coordinates)

    def auxiliary(self, acquisition: Acquisition) -> Readout | None:
        """A calibration or phase-correction line, or None if its place is unknown."""
        if self.cartesian:
            plain = self.plain_calibration and acquisition.kind == "calibration"
            with contextlib.suppress(ValueError):  # a faulty auxiliary line does not spoil the scan
                if self.source.encoding_of(acquisition).ndim == self.encoding.ndim:
                    return self.by_counters.line(acquisition, ramped=not plain)
            return None
        same_space = acquisition.counter("encoding_space_ref") == self.first.counter("encoding_space_ref")
        if self.given is None and same_space and acquisition.coordinates.shape[1] == self.first.coordinates.shape[1]:
            return acquisition.samples, self._components(acquisition, acquisition.coordinates)
        return None

    def finish(self) -> None:
        if self.given is not None and self.used % len(self.given):
            raise ValueError(
                f"{self.name} has {self.used} imaging samples, but the trajectory (--trajectory) has "
                f"{len(self.given)} points: they are from different scans."
            )
        self.by_counters.refuse_constant((1, 2) if self.cartesian else (2,) if self.stacked else ())

    def _components(self, acquisition: Acquisition, points: Float[np.ndarray, "n stored"]) -> Float[np.ndarray, "n d"]:
        ndim = self.encoding.ndim
        if points.shape[1] < 2:
            raise ValueError(
                f"{self.name} is a {ndim}D scan, but its trajectory has {points.shape[1]} components: give all "
                f"{ndim} as trajectory (--trajectory)."
            )
        if (ndim == 2 or self.stacked) and points.shape[1] > 2 and _is_signed(points):
            raise ValueError(
                f"{self.name} has a 3D trajectory but a matrix of one slice: correct encodedSpace in its header."
                if ndim == 2
                else f"{self.name} stores kz for only some readouts: give the trajectory (--trajectory)."
            )
        if self.stacked:
            return np.c_[points[:, :2], np.full(len(points), self.by_counters.offset(acquisition, 2), np.float32)]
        return points[:, :ndim]  # further components are density weights or times


def has_partitions(source: Source, start: ReadAhead, request: Request) -> bool:
    """Whether it is a 3D scan that is Cartesian along the slice direction."""
    encoding = start.encoding
    return encoding.ndim == 3 and (encoding.trajectory == "cartesian" or _is_stack(source, start, request))


def _is_stack(source: Source, start: ReadAhead, request: Request) -> bool:
    """Whether the third component is absent, or is not kz but zeros or density weights."""
    first, given = start.first, None if request.trajectory is None else request.trajectory.listed()
    own = first.coordinates if given is None else given
    if own.shape[1] < 3 or given is not None:
        return own.shape[1] < 3 or not own[:, 2].any()
    for other in _ahead(source, start, request, MOST_AHEAD):
        points = other.coordinates
        if points.shape != own.shape or _is_signed(points):
            return False
        third = points[:, 2]
        # No path through k-space has a kz that falls to the centre and rises again on the same side.
        dips = third[[0, -1]].min() > 2 * third.min() + 1e-6 and np.dot(points[0, :2], points[-1, :2]) < 0
        if not (dips or np.allclose(third, own[:, 2])):
            return False
        if other.steps[1] != first.steps[1] and (dips or np.ptp(third) == 0 or np.allclose(points, own)):
            return True
    return not own[:, 2].any()


def _is_signed(points: Float[np.ndarray, "n stored"]) -> bool:
    return bool(points[:, 2].min() < -1e-3 * np.abs(points[:, :2]).max())


def _ahead(source: Source, start: ReadAhead, request: Request, most: int) -> Iterator[Acquisition]:
    """Up to `most` imaging readouts from the start. What is read for them is held for later."""

    def more() -> Iterator[Acquisition]:
        for acquisition in source.acquisitions:
            if acquisition.kind != "imaging" or acquisition.is_selected(request.select):
                start.held.append(acquisition)
                yield acquisition

    alike = (
        one
        for one in itertools.chain(list(start.held), more())
        if one.kind == "imaging" and one.samples.shape == start.first.samples.shape
    )
    return itertools.islice(alike, most)
