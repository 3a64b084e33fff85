"""Placing readouts by their counters, in cycles per encoded field of view."""

import numpy as np
from jaxtyping import Complex, Float

from ..common.messages import WarnOnce
from .ramps import ramp_positions
from .source import REVERSE, Acquisition, Encoding, Readout, Source

_STEPS = ("kspace_encode_step_1", "kspace_encode_step_2")
_GIVE_TRAJECTORY = "give the trajectory (--trajectory), such as the scan's Pulseq file"
# This many readouts with all counters alike, and no other, show that the sequence did not set them.
_MOST_ALIKE = 32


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
