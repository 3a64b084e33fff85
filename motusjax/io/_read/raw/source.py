"""A raw scan in terms that are common to all vendors. They are those of MRD."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

from ..common.messages import Facts, by, damaged, log
from ..common.request import Select
from ..common.scan import Arrangement, unit_scales


def flags(*numbers: int) -> int:
    return sum(1 << (number - 1) for number in numbers)


LAST_IN_REPETITION, NOISE, CALIBRATION, ALSO_IMAGING = flags(14), flags(19), flags(20), flags(21)
REVERSE, PHASE_CORRECTION, DUMMY, SURFACE_COIL = flags(22), flags(24), flags(27), flags(29)
# Navigator, two kinds of feedback, dummy, and two kinds of phase stabilisation.
_AUXILIARY = flags(23, 26, 27, 28, 30, 31)

# Readouts that differ in one of these show different images, and cannot share a reference.
SEPARATE = ("slice", "contrast", "set", "encoding_space_ref")
COUNTERS = ("repetition", "phase", "average", "segment", *SEPARATE)
MEASUREMENT = "measurement"
SIEMENS_TICK = 2.5e-3  # s
_LARGEST_MATRIX = 65535  # MRD counts in 16 bits

Triple = tuple[float, ...]
# A line's samples, and their coordinates in any units.
Readout = tuple[Complex[np.ndarray, "coils n"], Float[np.ndarray, "n d"]]


class Acquisition(NamedTuple):
    """One readout.

    Attributes:
        coordinates: With no components if the file stores none.
        counters: Those of `COUNTERS` that it has.
        steps: The counters of the line and the partition.
        centre: The sample at k = 0.
        centre_steps: The line and the partition at k = 0, or 0 where the header must tell.
        discard: The samples to drop at the start and at the end.
        pose: The slab's centre in LPS mm from the isocentre, then the read, phase and slice directions.
        table: The table's position in mm, from any origin.
        stamp: In ticks since midnight.
        dwell: In microseconds, or 0.
        channels: Equal for readouts of the same coil elements.
    """

    samples: Complex[np.ndarray, "coils n"]
    coordinates: Float[np.ndarray, "n d"]
    flags: int
    counters: dict[str, int]
    steps: tuple[int, int]
    centre: int
    centre_steps: tuple[int, int] = (0, 0)
    discard: tuple[int, int] = (0, 0)
    pose: tuple[float, ...] = (0.0,) * 12
    table: Triple = (0.0,) * 3
    stamp: int = 0
    dwell: float = 0.0
    channels: bytes = b""

    @property
    def kind(self) -> str:
        if self.flags & NOISE:
            return "noise"
        if self.samples.size and self.flags & PHASE_CORRECTION:
            return "phase-correction"
        if not self.samples.size or self.flags & _AUXILIARY:
            return "other"
        return "calibration" if self.flags & CALIBRATION and not self.flags & ALSO_IMAGING else "imaging"

    @property
    def kept(self) -> slice:
        return slice(self.discard[0], max(0, self.samples.shape[1] - self.discard[1]))

    def counter(self, name: str) -> int:
        return self.counters.get(name, 0)

    def is_selected(self, select: Select) -> bool:
        return all(self.counter(name) == value for name, value in select.items() if name != MEASUREMENT)


class Space(NamedTuple):
    matrix: Int[np.ndarray, " 3"]
    fov: Float[np.ndarray, " 3"]  # mm


class Ramp(NamedTuple):
    """The lobe of an EPI readout gradient, and the part of it that is sampled, in microseconds. 0 is not stated."""

    up: float
    flat: float
    down: float
    delay: float
    duration: float
    sinusoidal: bool = False


@dataclass(frozen=True)
class Encoding:
    """One encoding space.

    Attributes:
        trajectory: Its type. Only "cartesian" readouts can be placed by their counters.
        centres: The sample, line and partition at k = 0. None where the header does not tell.
        embedded: Whether calibration lines are lines of the image, or None if the header does not tell.
        accelerated: Whether lines are left out for parallel imaging.
        multiband: The slices that are excited at once.
        directions: The scan's axes as rows, along read, phase and slice.
        ignored: A description of the trajectory that was not understood.
    """

    encoded: Space
    recon: Space
    trajectory: str = "cartesian"
    centres: tuple[int | None, ...] = (None,) * 3
    ramp: Ramp | None = None
    embedded: bool | None = None
    accelerated: bool = False
    multiband: int = 1
    directions: Int[np.ndarray, "3 3"] = field(default_factory=lambda: np.eye(3, dtype=int))
    ignored: str = ""

    @property
    def ndim(self) -> int:
        return 3 if max(self.encoded.matrix[2], self.recon.matrix[2]) > 1 else 2

    @property
    def band(self) -> Float[np.ndarray, " d"]:
        """The edge of the encoded k-space, in cycles/mm."""
        return (self.encoded.matrix / (2 * self.encoded.fov))[: self.ndim]

    @property
    def scales(self) -> dict[str, Float[np.ndarray, " d"]]:
        """The factors to cycles/mm from each unit that a stored trajectory may have."""
        fov, recon_fov = self.encoded.fov[: self.ndim], self.recon.fov[: self.ndim]
        scales = unit_scales(self.ndim, fov, fov / self.encoded.matrix[: self.ndim])
        return scales | {
            "cycles/recon-fov": 1 / recon_fov,
            "cycles/recon-voxel": self.recon.matrix[: self.ndim] / recon_fov,
        }


@dataclass(frozen=True)
class Source:
    """An open scan.

    Attributes:
        siemens: Whether the data follow that vendor's ways.
        tick: The unit of the time stamps, in seconds.
        table: The isocentre in the patient's LPS mm, which is where the table's move has put it.
        phase_origin: The point that the data's phase refers to, in mm along the slice direction from `pose`.
        facts: For `describe`.
        frame_of_reference: The digest of its DICOM frame of reference.

    The others are those of `Scan`.
    """

    name: str
    encodings: list[Encoding]
    acquisitions: Iterator[Acquisition]
    siemens: bool = False
    tick: float = SIEMENS_TICK
    table: Triple = (0.0,) * 3
    phase_origin: float = 0.0
    units: str | None = None
    sign: int | None = None
    alternatives: tuple[Arrangement, ...] = ()
    doubt: str = ""
    facts: Facts = field(default_factory=dict)
    frame_of_reference: str | None = None

    def __post_init__(self) -> None:
        for matrix, fov in (space for encoding in self.encodings for space in (encoding.encoded, encoding.recon)):
            if not ((matrix >= 1) & (matrix <= _LARGEST_MATRIX) & (fov > 0) & np.isfinite(fov)).all():
                raise damaged(self.name, "raw data", f"it has a matrix of {by(matrix)} over {by(fov.tolist())} mm")

    def encoding_of(self, acquisition: Acquisition) -> Encoding:
        index = acquisition.counter("encoding_space_ref")
        if index >= len(self.encodings):
            raise ValueError(f"{self.name} uses encoding space {index}, which its header lacks: convert it again.")
        return self.encodings[index]


def chosen_measurement(name: object, protocols: Sequence[str], select: Select, usual: int | None = None) -> int:
    """Which of a file's measurements to read. Siemens' adjustments give way, and of other scans `usual` or the last."""
    if MEASUREMENT in select:
        if not 0 <= select[MEASUREMENT] < len(protocols):
            raise ValueError(
                f"{name} has no measurement {select[MEASUREMENT]}: its measurements are 0 to {len(protocols) - 1}."
            )
        return select[MEASUREMENT]
    scans = [index for index, protocol in enumerate(protocols) if not protocol.startswith("Adj")]
    chosen = usual if usual is not None and usual in scans else max(scans, default=len(protocols) - 1)
    if len(scans) > 1:
        log.warning(
            "%s holds several scans, as measurements %s: reading %d. Choose another with select (--select %s=N).",
            *(name, ", ".join(map(str, scans)), chosen, MEASUREMENT),
        )
    return chosen
