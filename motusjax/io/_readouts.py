"""A raw scan as a `Source` of readouts, in terms that are common to all vendors. They are those of MRD.

`_placement` gives the readouts their coordinates, and `_raw_scan` forms them into the frames of a `Scan`.
"""

import functools
import itertools
import operator
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

from ._files import Facts, by, damaged, log
from ._scan import AdcEvents, Arrangement, Select, Trajectory, unit_scales
from ._stack import place_facts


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

MOST_AHEAD = 8192  # readouts
SURVEY_RUN = 4  # consecutive readouts, which cost little more to find than one

# By the definition OrientationMapping: the sequence's x, y and z as rows, along read, phase and slice.
# Each keeps x, y and z on the same gradient coils, for an unrotated slab of that orientation.
_MAPPINGS = {
    "TRA": ((1, 0, 0), (0, 1, 0), (0, 0, 1)),
    "SAG": ((0, 0, -1), (0, 1, 0), (1, 0, 0)),
    "COR": ((0, -1, 0), (0, 0, 1), (-1, 0, 0)),
}
_FIRST_RUN, _LAST_RUN = 1, 2  # the values of the label ONCE
_MIRRORED = (
    "Siemens' Pulseq interpreter plays x with either sign, by its version and its orientation mapping, so left and "
    "right may be exchanged."
)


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
        survey: Gives about a share of the readouts, those that are `surveyed`, and leaves `acquisitions` where it is.
            A pipe has none.
        size: The bytes that all readouts take in the file, or somewhat more.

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
    survey: Callable[[float], Iterator[Acquisition]] | None = None
    size: int = 0

    def __post_init__(self) -> None:
        for matrix, fov in (space for encoding in self.encodings for space in (encoding.encoded, encoding.recon)):
            if not ((matrix >= 1) & (matrix <= _LARGEST_MATRIX) & (fov > 0) & np.isfinite(fov)).all():
                raise damaged(self.name, "raw data", f"it has a matrix of {by(matrix)} over {by(fov.tolist())} mm")

    def encoding_of(self, acquisition: Acquisition) -> Encoding:
        index = acquisition.counter("encoding_space_ref")
        if index >= len(self.encodings):
            raise ValueError(f"{self.name} uses encoding space {index}, which its header lacks: convert it again.")
        return self.encodings[index]


def surveyed(number: int, share: float) -> bool:
    """Whether a survey takes this readout. An irrational step spreads them evenly, and keeps time with no counter."""
    return (number // SURVEY_RUN * 2**0.5) % 1 < share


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


# Reading ahead to a scan's first imaging readout, which all others are held against.


class ReadAhead(NamedTuple):
    """`held` are the readouts that were read ahead and are still needed, with `first` among them."""

    first: Acquisition
    encoding: Encoding
    held: list[Acquisition]


def check_select(select: Select) -> None:
    for name, value in select.items():
        if name not in (*COUNTERS, MEASUREMENT) or not isinstance(value, int | np.integer):
            raise ValueError(
                f"select (--select) takes whole numbers for {', '.join(COUNTERS)} and {MEASUREMENT}, "
                f"not {name}={value!r}."
            )


def read_ahead(source: Source, select: Select) -> ReadAhead:
    """The surface-coil flag marks prescans, but also imaging lines. So it is on `first` only if it is on all."""
    held, flagged = [], []
    for acquisition in source.acquisitions:
        kind = acquisition.kind
        if kind == "imaging" and acquisition.is_selected(select):
            held.append(acquisition)
            if not acquisition.flags & SURFACE_COIL:
                return ReadAhead(acquisition, source.encoding_of(acquisition), held)
            flagged.append(acquisition)
            if acquisition.counter("repetition") > flagged[0].counter("repetition") or len(flagged) == MOST_AHEAD:
                break
            if acquisition.flags & LAST_IN_REPETITION and source.siemens:
                break
        elif kind == "noise" or (
            kind in ("calibration", "phase-correction")
            and acquisition.counter("slice") == select.get("slice", acquisition.counter("slice"))
        ):
            held.append(acquisition)
    if flagged:
        return ReadAhead(flagged[-1], source.encoding_of(flagged[-1]), held)
    if select:
        raise ValueError(f"{source.name} has no imaging readouts with {dict(select)}: correct select (--select).")
    raise ValueError(f"{source.name} has no imaging readouts, only noise or auxiliary ones: pass the scan itself.")


# Giving a scan the coordinates, counters and grid of the pulse sequence that played it.


def with_sequence(source: Source, trajectory: Trajectory) -> Source:
    """The scanner's protocol does not describe such a scan, so of its header only the slab's place is kept."""
    events = trajectory.events
    assert events is not None
    mapping = _mapping(source, events.orientation)
    directions = np.array(_MAPPINGS[mapping])
    stated = np.abs(directions) @ source.encodings[0].recon.fov
    fov, in_plane = stated if events.fov is None else events.fov, np.abs(directions).argmax(0)[:2]
    if source.siemens and not np.allclose(fov[in_plane], stated[in_plane], 0.01):
        log.warning(
            "%s has a field of view of %s mm, and its sequence one of %s mm: taking the sequence as played unscaled.",
            *(source.name, by(stated[in_plane].tolist()), by(fov[in_plane].tolist())),
        )
    axes, reach = trajectory.encoded_axes(), np.abs(trajectory.array[trajectory.imaging()]).max(0)
    order, ndim = axes + [axis for axis in range(3) if axis not in axes], len(axes)
    matrix = np.where(np.isin(range(3), axes), 2 * np.ceil(reach * fov - 0.01).clip(1), 1).astype(int)
    space, embedded = Space(matrix[order], fov[order]), source.encodings[0].embedded
    encoding = Encoding(space, space, "Pulseq", embedded=embedded, directions=directions[order])
    # With the two Fourier signs, these are all directions that the axes can have. Measured scans leave only x open.
    reversible = range(3 if mapping != "TRA" and ndim == 3 else 1)
    return replace(
        source,
        encodings=[encoding],
        acquisitions=_along(source, events, trajectory.array[:, axes]),
        units="cycles/mm",
        # The interpreter plays y and z against Siemens' phase and slice directions, which undoes that vendor's sign.
        sign=-1 if source.siemens else source.sign,
        alternatives=tuple(_reversed(axis, ndim) for axis in reversible),
        doubt=_MIRRORED if source.siemens else "",
    )


def _mapping(source: Source, orientation: str) -> str:
    if orientation == "TRA" or (source.siemens and orientation in _MAPPINGS):
        return orientation
    log.warning(
        "%s: its sequence has the OrientationMapping %s, and only %s on Siemens are known: taking x, y and z as read, "
        "phase and slice.",
        *(source.name, orientation, ", ".join(_MAPPINGS)),
    )
    return "TRA"


def _reversed(axis: int, ndim: int) -> Arrangement:
    flips = tuple(-1 if other == axis else 1 for other in range(ndim))
    return Arrangement(tuple(range(ndim)), flips, f"its {('first', 'second', 'third')[axis]} axis reversed")


def _along(source: Source, events: AdcEvents, points: Float[np.ndarray, "n d"]) -> Iterator[Acquisition]:
    """One readout for each ADC event, in run after run of the sequence."""
    lines, queue = np.split(points, np.cumsum(events.lengths)[:-1]), _Queue(source.acquisitions)
    for run in itertools.count():
        played = (events.once != _FIRST_RUN) | (run == 0)
        if (closing := events.once == _LAST_RUN).any() and queue.holds_more(events.lengths[played].sum()):
            played &= ~closing
        for count, event in enumerate(np.flatnonzero(played if played.any() else ~played)):
            pieces: list[Acquisition] = []
            missing = len(lines[event])
            while missing:
                if (readout := queue.take()) is None:
                    if count or pieces:
                        raise ValueError(
                            f"{source.name} ends after {count} of the {played.sum()} readouts of the sequence "
                            "(--trajectory): they are from different scans, or the scan was stopped early."
                        )
                    return
                fits = readout.samples.shape[1] <= missing
                added = readout.flags & NOISE and not (fits and events.flags[event] & NOISE)  # by the scanner
                if added or not readout.samples.size:
                    yield readout
                elif fits and all(len(piece.samples) == len(readout.samples) for piece in pieces[:1]):
                    pieces.append(readout)
                    missing -= readout.samples.shape[1]
                else:
                    raise ValueError(
                        f"{source.name} has a readout of {readout.samples.shape[1]} samples where the sequence "
                        f"(--trajectory) has one of {len(lines[event])}: they are from different scans."
                    )
            whole = _joined(pieces, lines[event])
            own = {name: max(int(values[event]), whole.counter(name)) for name, values in events.counters.items()}
            counters = whole.counters | own | {"encoding_space_ref": 0}
            yield whole._replace(flags=whole.flags | int(events.flags[event]), counters=counters, steps=(0, 0))


def _joined(pieces: list[Acquisition], points: Float[np.ndarray, "n d"]) -> Acquisition:
    """Siemens' interpreter stores a long event in pieces, and numbers them with the counter `set`."""
    if len(pieces) == 1:
        return pieces[0]._replace(coordinates=points)
    parts = np.split(points, np.cumsum([piece.samples.shape[1] for piece in pieces])[:-1])
    return pieces[0]._replace(
        samples=np.hstack([piece.samples[:, piece.kept] for piece in pieces]),
        coordinates=np.vstack([part[piece.kept] for part, piece in zip(parts, pieces, strict=True)]),
        flags=functools.reduce(operator.or_, (piece.flags for piece in pieces)),
        counters=pieces[0].counters | {"set": pieces[0].counter("set") // len({p.counter("set") for p in pieces})},
        discard=(0, 0),
    )


class _Queue:
    """Readouts in order, with a look ahead that tells the last run of a sequence from the others."""

    def __init__(self, readouts: Iterator[Acquisition]) -> None:
        self.readouts = readouts
        self.held: deque[Acquisition] = deque()

    def take(self) -> Acquisition | None:
        return self.held.popleft() if self.held else next(self.readouts, None)

    def holds_more(self, samples: int) -> bool:
        """Than this many samples, leaving out noise, which the scanner may have added."""
        for at in itertools.count():
            self.held.extend(itertools.islice(self.readouts, int(at == len(self.held))))
            if samples < 0 or at == len(self.held):
                break
            samples -= 0 if self.held[at].flags & NOISE else self.held[at].samples.shape[1]
        return samples < 0


# What a raw scan holds, for `describe`.


def raw_facts(source: Source) -> Facts:
    kinds: Counter[str] = Counter()
    seen: dict[str, set[int]] = defaultdict(set)
    frames, first, extent, last = set(), None, 0.0, 0
    for readout in source.acquisitions:
        kinds[readout.kind] += 1
        if readout.kind == "imaging":
            first, last = first or readout, readout.stamp
            frames.add((readout.counter("repetition"), readout.counter("phase")))
            extent = max(extent, float(np.abs(readout.coordinates[:, :2]).max(initial=0)))
            seen["coils"].add(readout.samples.shape[0])
            seen["samples"].add(readout.samples.shape[1])
            for name in COUNTERS:
                seen[name].add(readout.counter(name))
    encoding = source.encodings[min(min(seen["encoding_space_ref"], default=0), len(source.encodings) - 1)]
    detail = f", stored, up to {extent:.4g}" if extent else ", EPI with ramp sampling" * (encoding.ramp is not None)
    others = kinds.total() - kinds["imaging"] - kinds["noise"]
    facts = source.facts | {
        "trajectory": f"{encoding.ndim}D {encoding.trajectory}{detail}",
        "encoded": f"{by(encoding.encoded.matrix)} over {by(encoding.encoded.fov.tolist())} mm",
        "reconstructed": f"{by(encoding.recon.matrix)} over {by(encoding.recon.fov.tolist())} mm",
        "readouts": f"{kinds['imaging']} imaging, {kinds['noise']} noise, {others} other",
    }
    facts |= {f"{name} lines": str(kinds[name]) for name in ("calibration", "phase-correction") if kinds[name]}
    if first is None:
        return facts
    facts |= {"samples a readout": _span(seen["samples"]), "coils": _span(seen["coils"]), "frames": str(len(frames))}
    facts |= {name: _span(seen[name]) for name in COUNTERS if len(seen[name]) > 1}
    if last > first.stamp:
        facts["duration"] = f"{source.tick * (last - first.stamp):.3g} s"
    position, axes = np.add(first.pose[:3], source.table), np.reshape(first.pose[3:], (3, 3))
    return facts | (place_facts(position, axes[: encoding.ndim]) if axes.any() else {"geometry": "not stated"})


def _span(values: set[int]) -> str:
    return str(min(values)) if len(values) == 1 else f"{min(values)} to {max(values)}"
