"""Where each readout lies in k-space, and where its slab lies in the patient and in the reference.

Coordinates come from the caller, the file, the counters, or two of them for a stack.
"""

import contextlib
import functools
import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from jaxtyping import Complex, Float

from .._core.image import Geometry, Image, in_frame_of_reference
from ._files import WarnOnce, log
from ._readouts import MOST_AHEAD, REVERSE, Acquisition, Encoding, Ramp, ReadAhead, Readout, Source
from ._scan import Request

_STEPS = ("kspace_encode_step_1", "kspace_encode_step_2")
_GIVE_TRAJECTORY = "give the trajectory (--trajectory), such as the scan's Pulseq file"
# This many readouts with all counters alike, and no other, show that the sequence did not set them.
_MOST_ALIKE = 32

_STILL = 0.5  # mm by which a table at rest may seem to move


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
            stacked = np.empty((len(points), 3), np.result_type(points, np.float32))
            stacked[:, 0], stacked[:, 1] = points[:, 0], points[:, 1]
            stacked[:, 2] = self.by_counters.offset(acquisition, 2)
            return stacked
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


# Placing readouts by their counters, in cycles per encoded field of view.


class CounterCoordinates:
    """Turns counters into coordinates, and refuses those that cannot be positions."""

    def __init__(self, source: Source, first: Acquisition, warn: WarnOnce) -> None:
        self.source, self.first, self.warn = source, first, warn
        self.encoding = source.encoding_of(first)
        self.forward_centre: int | None = None
        self.varied, self.count, self.alike = [False, False], 0, 0

    def line(self, acquisition: Acquisition, *, ramped: bool) -> Readout:
        """The samples, and their `(n, d)` coordinates in the first readout's encoding space."""
        encoding, samples = self.source.encoding_of(acquisition), acquisition.samples
        length, centre, reverse = samples.shape[1], self._centre(acquisition, encoding), acquisition.flags & REVERSE
        points = np.empty((length, self.encoding.ndim), np.float32)
        if ramped and encoding.ramp is not None:
            samples, points[:, 0] = self._on_ramps(acquisition, encoding, centre)
        else:
            steps = (np.arange(length) - centre) / self._oversampling(acquisition, encoding)
            points[:, 0] = steps[::-1] if reverse else steps
        for axis in range(1, self.encoding.ndim):
            points[:, axis] = self.offset(acquisition, axis)
        if encoding is not self.encoding:
            points *= (self.encoding.encoded.fov / encoding.encoded.fov)[: self.encoding.ndim]
        return samples, points

    def offset(self, acquisition: Acquisition, axis: int) -> int:
        """The steps from k = 0 along the phase (1) or the slice direction (2)."""
        encoding, step = self.source.encoding_of(acquisition), acquisition.steps[axis - 1]
        size, stated = int(encoding.encoded.matrix[axis]), encoding.centres[axis]
        offset = step - (acquisition.centre_steps[axis - 1] or (size // 2 if stated is None else stated))
        if abs(offset) > size and acquisition.kind == "imaging":
            raise ValueError(
                f"{self.source.name} has a {_STEPS[axis - 1]} of {step}, far outside its encoded matrix of {size}, so "
                f"that counter is no position in k-space: {_GIVE_TRAJECTORY}."
            )
        return offset

    def watch(self, acquisition: Acquisition, *, cartesian: bool) -> None:
        """Notes an imaging readout that is placed by one counter, or if `cartesian` by both."""
        self.count += 1
        self.varied = [
            was or a != b for was, a, b in zip(self.varied, acquisition.steps, self.first.steps, strict=True)
        ]
        self.alike += acquisition.counters == self.first.counters
        if self.alike == _MOST_ALIKE and cartesian and not any(self.varied):
            self.refuse_constant((1, 2))

    def refuse_constant(self, axes: tuple[int, ...]) -> None:
        """A single line or plane is a scan only if it passes the centre, and a single line is none even then."""
        for axis in axes:
            if self.count < 2 or axis >= self.encoding.ndim or self.varied[axis - 1]:
                continue
            if self.offset(self.first, axis) or (1 in axes and not any(self.varied)):
                raise ValueError(
                    f"{self.source.name} has the same {_STEPS[axis - 1]} in all {self.count} readouts, and no "
                    f"coordinates that tell them apart: {_GIVE_TRAJECTORY}."
                )

    def _centre(self, acquisition: Acquisition, encoding: Encoding) -> int:
        """The sample at k = 0, counted after a reversed line is turned round."""
        length, centre, size = acquisition.samples.shape[1], acquisition.centre, encoding.encoded.matrix[0]
        if centre == 0 and length >= size:  # left unset: a whole line cannot start at 0
            centre = length // 2
        elif centre == 0 and encoding.centres[0]:
            centre = encoding.centres[0]
        elif centre == 0 and length <= size // 2 + 1:
            self.warn("has center_sample 0: taking its readouts to start at the centre of k-space.")
        elif centre == 0 or centre > max(length, size):
            raise ValueError(
                f"{self.source.name} has center_sample {centre} in readouts of {length} samples, for a matrix of "
                f"{size}, so the echo's place is unknown: correct it, or {_GIVE_TRAJECTORY}."
            )
        if not acquisition.flags & REVERSE:
            if acquisition.kind != "calibration":
                self.forward_centre = centre
            return centre
        # Writers that repeat the centre of the forward lines, as Siemens does, count it after turning the line round.
        usual = length // 2 if self.forward_centre is None else self.forward_centre
        return centre if self.source.siemens or centre == usual else length - 1 - centre

    def _oversampling(self, acquisition: Acquisition, encoding: Encoding) -> int:
        """Readouts that span the encoded matrix several times are oversampled beyond what the header says."""
        ratio = (acquisition.samples.shape[1] - sum(acquisition.discard)) / encoding.encoded.matrix[0]
        if ratio < 1.5 or encoding.encoded.fov[0] > 1.5 * encoding.recon.fov[0]:
            return 1
        self.warn(
            f"has readouts {ratio:.3g} times as long as its matrix: taking them as oversampled {round(ratio)}-fold."
        )
        return round(ratio)

    def _on_ramps(
        self, acquisition: Acquisition, encoding: Encoding, centre: int
    ) -> tuple[Complex[np.ndarray, "coils n"], Float[np.ndarray, " n"]]:
        assert encoding.ramp is not None
        samples, length = acquisition.samples, acquisition.samples.shape[1]
        ramp = encoding.ramp._replace(duration=encoding.ramp.duration or length * acquisition.dwell)
        if not 0 < ramp.duration <= 1.05 * (ramp.up + ramp.flat + ramp.down):
            raise ValueError(
                f"{self.source.name} is an EPI scan whose dwell time is missing, or does not fit its gradient's ramps: "
                f"correct its header, or {_GIVE_TRAJECTORY}."
            )
        true, steady = (encoding.encoded.matrix[0] * shares for shares in ramp_positions(ramp, length))
        polarity = -1 if acquisition.flags & REVERSE else 1
        off_centre = np.dot(acquisition.pose[:3], acquisition.pose[3:6]) / encoding.encoded.fov[0]
        if self.source.siemens and off_centre:
            # The receiver shifts the field of view by one frequency, which is too much on the ramps.
            samples = samples * np.exp(2j * np.pi * polarity * off_centre * (steady - true)).astype(np.complex64)
        return samples, polarity * true - true[min(centre, length - 1)]


# Where the samples of an EPI readout lie on its gradient's ramps.


@functools.lru_cache(8)
def ramp_positions(ramp: Ramp, length: int) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, " n"]]:
    """Where the samples of a forward lobe lie, and where they would under its full gradient throughout.

    Both are counted from the lobe's middle, as shares of the area that is sampled.
    """
    total = ramp.up + ramp.flat + ramp.down
    delay = (total - ramp.duration) / 2
    if ramp.delay and abs(ramp.delay - delay) > 1:  # headers round it to whole microseconds
        delay = ramp.delay

    def under_ramp(time: np.ndarray, rise: float) -> np.ndarray:
        share = np.clip(time / max(rise, 1e-9), 0, 1)
        return rise * (2 / np.pi * (1 - np.cos(np.pi / 2 * share)) if ramp.sinusoidal else share**2 / 2)

    def area(time: np.ndarray) -> np.ndarray:
        fall = under_ramp(np.array(ramp.down), ramp.down) - under_ramp(total - time, ramp.down)
        return under_ramp(time, ramp.up) + np.clip(time - ramp.up, 0, ramp.flat) + fall

    times = delay + (np.arange(length) + 0.5) * ramp.duration / length
    start, end, risen, whole = area(np.array([delay, delay + ramp.duration, ramp.up, total]))
    return (area(times) - whole / 2) / (end - start), (risen + times - ramp.up - whole / 2) / (end - start)


# Where a slab of raw data lies in the patient and in the reference.


def with_phase_origin(source: Source, start: ReadAhead, request: Request) -> Source:
    """Siemens' slices lie evenly about the slab's centre, and the plain FFT of the partitions gives them. So the phase
    refers to slice `count // 2`, which for an even count is half a slice beyond the header's position."""
    encoding = start.encoding
    if not source.siemens or encoding.trajectory == "Pulseq" or not has_partitions(source, start, request):
        return source
    count, thickness = int(encoding.recon.matrix[2]), float(encoding.recon.fov[2])
    return replace(source, phase_origin=(count // 2 - (count - 1) / 2) * thickness / count)


def slab_geometry(source: Source, acquisition: Acquisition) -> Geometry | None:
    """The slab's axes and the origin of its phase, or None if its directions were left at zero."""
    encoding, (position, *directions) = source.encoding_of(acquisition), np.reshape(acquisition.pose, (4, 3))
    axes = np.array(directions)
    if not axes.any():
        return None
    if encoding.ndim == 2 and not axes[2].any():
        axes[2] = np.cross(axes[0], axes[1])
    centre = position + source.table + source.phase_origin * axes[2]
    try:
        slab = Geometry(tuple(centre), tuple(map(tuple, encoding.directions @ axes)))
    except ValueError:
        raise ValueError(
            f"{source.name} has no valid position, or read, phase and slice directions that are not perpendicular unit "
            "vectors: convert the raw data again."
        ) from None
    return in_frame_of_reference(slab, source.frame_of_reference)


class SlabPlacement:
    """Follows the slab from readout to readout."""

    def __init__(self, source: Source, first: Acquisition, reference: Image | None, warn: WarnOnce) -> None:
        self.source, self.first, self.warn, self.encoding = source, first, warn, source.encoding_of(first)
        own = slab_geometry(source, first)
        self.target = own if reference is None or reference.geometry is None else reference.geometry
        if reference is not None and (own is None or reference.geometry is None):
            log.info(
                "%s has no patient geometry: taking the reference's axes as read, phase and slice, about one centre.",
                source.name if own is None else "The reference",
            )
            if any(source.table):
                warn("was scanned with the table moved. If the reference was not, that move is read as motion.")
        elif reference is not None and any(first.table) and not (source.siemens or any(source.table)):
            warn(
                "has a patient_table_position, which is ignored as writers differ on its origin and sign. A move of "
                "the table since the reference is read as motion, unless the header gives relativeTablePosition."
            )
        self.pose: tuple[float, ...] = ()
        self.place = (np.eye(self.encoding.ndim), np.zeros(self.encoding.ndim))

    def of(self, acquisition: Acquisition) -> tuple[Float[np.ndarray, "d d"], Float[np.ndarray, " d"]]:
        """The slab's axes (rows) and its centre in mm, both along the target's axes."""
        table = acquisition.table
        if table != self.first.table and any(table) and np.abs(np.subtract(table, self.first.table)).max() > _STILL:
            self.warn("has a table position that changes during the scan: that move is read as motion.")
        if acquisition.pose != self.pose:
            slab = slab_geometry(self.source, acquisition)
            if slab is not None and self.target is not None:  # a readout without directions stays with the last one
                self.place = self._in_target(slab, self.target)
            self.pose = acquisition.pose
        return self.place

    def _in_target(self, slab: Geometry, target: Geometry) -> tuple[np.ndarray, np.ndarray]:
        ndim, to_target = self.encoding.ndim, np.array(target.axes).T
        axes, centre = np.array(slab.axes) @ to_target, np.subtract(slab.centre, target.centre) @ to_target
        if ndim == 2:
            tilt = np.degrees(np.arcsin(min(1.0, float(np.linalg.norm(axes[2, :2])))))
            if tilt > 2 or abs(centre[2]) > max(self.encoding.encoded.fov[2] / 2, 1.0):
                raise ValueError(
                    f"{self.source.name} is a slice {abs(centre[2]):.1f} mm from the reference's and tilted against it "
                    f"by {tilt:.0f} degrees: pass an image of the same slice, or pick the slice with select "
                    "(--select slice=N)."
                )
        return axes[:ndim, :ndim], centre[:ndim]
