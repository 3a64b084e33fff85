"""Pulseq sequence files (.seq) as trajectories.

pypulseq gives the events and the gradient waveforms. What it gets wrong or refuses is done here: telling whether the
file is whole, reading the labels, and finding which RF pulses excite and which refocus.
"""

import tempfile
import traceback
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._files import Facts, by, header_lines, log, parsing
from .._readouts import ALSO_IMAGING, CALIBRATION, NOISE, PHASE_CORRECTION, REVERSE
from .._scan import AdcEvents, Trajectory
from .format import Format

_COUNTERS = {
    "REP": "repetition",
    "PHS": "phase",
    "AVG": "average",
    "SEG": "segment",
    "SLC": "slice",
    "ECO": "contrast",
    "SET": "set",
}
_FLAGS = {
    "NOISE": NOISE,
    "NAV": PHASE_CORRECTION,
    "REF": CALIBRATION,
    "IMA": ALSO_IMAGING,
    "REV": REVERSE,
}
# The extensions that move no sample in k-space.
_EXTENSIONS = ("TRIGGERS", "LABELSET", "LABELINC", "DELAYS", "RF_SHIMS")
# Columns of a block: two in pypulseq's table, and one in the file.
_RF, _ADC, _EXTENSION = 1, 5, 7
_T2 = 0.2  # s, long for tissue: a pulse of much longer ago leaves no signal
# A pulse of over 90 degrees after a weaker one is meant to refocus. This outweighs the factor of 4 by which its own
# signal, at the centre of k-space, would beat an echo at the edge.
_UNMEANT = 0.1
_ADIABATIC = 0.01  # such a pulse counts as one of 180 degrees, but may be the excitation if no other can

# The rows of words under each title, such as "[RF]" or "extension LABELSET 1".
Sections = dict[str, list[list[str]]]
# The integral of the gradients up to each time in seconds, in cycles/mm.
Moment = Callable[[Float[np.ndarray, " n"]], Float[np.ndarray, "n 3"]]


class _Pulse(NamedTuple):
    """An RF pulse, at its centre. `excites` and `refocuses` are the shares of the magnetisation that it does so to."""

    seconds: float
    moment: Float[np.ndarray, " 3"]
    hertz: float
    excites: float
    refocuses: float


class _Pathway(NamedTuple):
    """Magnetisation from the pulse number `excitation`, at k = moment - `zero`, with the signal `strength`."""

    excitation: int
    zero: Float[np.ndarray, " 3"]
    strength: float


def _recognises(_: Path, start: bytes) -> bool:
    lines = header_lines(start)
    return "[VERSION]" in lines or any(line.startswith("# Pulseq sequence file") for line in lines[:1])


def _trajectory(path: Path) -> Trajectory:
    sections = _sections(path)
    with parsing(path, "Pulseq"):
        sequence = _sequence(sections)
        times, moment = _sample_times(sequence), _moment(sequence)
        pulses, labels = _pulses(sequence, moment), _labels(sections)
        fov = np.array(sequence.definitions.get("FOV", []), float).ravel()
    if not times:
        raise ValueError(f"{path} is a sequence without readouts: give that of the scan.")
    with parsing(path, "Pulseq"):
        lengths = np.array([len(own) for own in times])
        k, shots = _followed(pulses, times, moment)
    flags = sum((flag * (labels[name] != 0) for name, flag in _FLAGS.items() if name in labels), 0 * lengths)
    if excited := shots.max() >= 0:  # a readout before any excitation can only be noise
        flags = flags | NOISE * (shots < 0)
    imaging = flags & (NOISE | PHASE_CORRECTION) == 0
    counters = {name: labels[label] for label, name in _COUNTERS.items() if label in labels}
    # Old sequences state the field of view in mm, and newer ones in metres.
    stated = fov * (1 if fov.max() > 5 else 1000) if fov.shape == (3,) and (fov > 0).all() else None
    orientation = str(sequence.definitions.get("OrientationMapping", "TRA")).upper()
    events = AdcEvents(lengths, counters, flags, imaging, stated, labels.get("ONCE", 0 * lengths), orientation)
    trajectory = Trajectory(k.astype(np.float32), events=events)
    if not imaging.any() or len(trajectory.encoded_axes()) < 2:
        raise ValueError(f"{path} is a sequence that encodes fewer than two directions: give that of an image.")
    # Slices and echoes must not be mixed for want of a label.
    if excited and len(trajectory.encoded_axes()) == 2:
        frequencies = np.round([pulses[shot].hertz for shot in shots])
        if len(distinct := np.unique(frequencies[imaging])) > 1:
            log.warning("%s has %d slices, which are all placed at the centre of the slab.", path, len(distinct))
            counters.setdefault("slice", np.searchsorted(distinct, frequencies))
    if excited and (echoes := _echoes(trajectory, shots)).any():
        log.info("%s reads each line at %d echoes without a label: counting them as contrasts.", path, echoes.max() + 1)
        counters["contrast"] = counters.get("contrast", 0) * (echoes.max() + 1) + echoes
    return trajectory


def _sections(path: Path) -> Sections:
    sections: Sections = {}
    rows: list[list[str]] = []
    for words in (line.split() for line in header_lines(path.read_bytes()) if line and not line.startswith("#")):
        if words[0].startswith("[") or words[0] == "extension":
            rows = sections.setdefault(" ".join(words), [])
        else:
            rows.append(words)
    for kind, *rest in map(str.split, sections):
        if kind == "extension" and len(rest) == 2 and rest[0] not in _EXTENSIONS:
            raise ValueError(
                f"{path} uses the extension {rest[0]}, which is not read: save its "
                "k-space coordinates as an array, and give that as the trajectory (--trajectory)."
            )
    return sections


def _sequence(sections: Sections) -> Any:
    """From a tidy copy without extensions, as pypulseq knows only some, and never returns from a shape that is cut."""
    import pypulseq

    if not sections.get("[BLOCKS]"):
        raise ValueError("it has no blocks")
    _check_shapes(sections.get("[SHAPES]", []))
    blocks = [row[:_EXTENSION] + ["0"] * len(row[_EXTENSION:]) for row in sections["[BLOCKS]"]]
    lines = []
    for title, rows in (sections | {"[BLOCKS]": blocks}).items():
        if rows and not title.startswith(("extension", "[EXTENSIONS]", "[SIGNATURE]")):
            lines += [title, *("\n" * (row[0] == "shape_id") + " ".join(row) for row in rows), "\n"]
    with tempfile.TemporaryDirectory() as folder:
        copy, sequence = Path(folder, "sequence.seq"), pypulseq.Sequence(use_block_cache=False)
        copy.write_text("\n".join(lines), "ascii", "replace")
        try:  # the search for duplicates fails on an old file's gradient that no block uses
            sequence.read(str(copy), detect_rf_use=False, remove_duplicates=False)
        except Exception as error:
            traceback.clear_frames(error.__traceback__)  # closes the file that pypulseq leaves open
            raise
    return sequence


def _check_shapes(rows: list[list[str]]) -> None:
    """Each must have its samples, listed or packed: two equal values are followed by the count of further ones."""
    starts = [at for at, row in enumerate(rows) if at == 0 or row[0] == "shape_id"]
    for start, stop in zip(starts, [*starts[1:], len(rows)], strict=False):
        values, at, count = [float(row[0]) for row in rows[start + 2 : stop]], 0, 0.0
        while at < len(values):
            packed = at + 2 < len(values) and values[at] == values[at + 1]
            at, count = (at + 3, count + 2 + values[at + 2]) if packed else (at + 1, count + 1)
        if not values or int(rows[start + 1][1]) not in (len(values), count):
            raise ValueError(f"{' '.join(rows[start])} lacks samples")


def _labels(sections: Sections) -> dict[str, Int[np.ndarray, " events"]]:
    """The value of each label at each ADC event. A block's extensions are a linked list, which starts at the last."""
    links = {int(row[0]): tuple(map(int, row[1:])) for row in sections.get("[EXTENSIONS]", [])}
    kinds = {int(title.split()[2]): title for title in sections if title.startswith("extension")}
    entries = {(kind, int(row[0])): row[1:] for kind, title in kinds.items() for row in sections[title]}
    current: dict[str, int] = {}
    seen = []
    for block in sections["[BLOCKS]"]:
        link = int(block[_EXTENSION]) if len(block) > _EXTENSION else 0
        own: list[tuple[str, list[str]]] = []
        while link:
            if len(own) > len(links):
                raise ValueError("its list of extensions has no end")
            kind, number, link = links[link]
            own.append((kinds[kind].split()[1], entries[kind, number]))
        for action, entry in reversed(own):
            if action in ("LABELSET", "LABELINC"):
                current = current | {entry[1]: int(entry[0]) + current.get(entry[1], 0) * (action == "LABELINC")}
        if int(block[_EXTENSION - 1]):
            seen.append(current)
    return {name: np.array([values.get(name, 0) for values in seen], int) for name in current}


def _events(sequence: Any, column: int, name: str) -> list[tuple[float, int, Any]]:
    """The start of each block that has such an event, the event's number, and the event."""
    found, known, start = [], {}, 0.0
    for block, numbers in sequence.block_events.items():
        if number := numbers[column]:
            if number not in known:
                known[number] = getattr(sequence.get_block(block), name)
            found.append((start, number, known[number]))
        start += sequence.block_durations[block]
    return found


def _sample_times(sequence: Any) -> list[Float[np.ndarray, " n"]]:
    times, longest = [], max(sequence.block_durations.values())
    for start, number, adc in _events(sequence, _ADC, "adc"):
        if not (adc.num_samples > 0 and 0 < adc.num_samples * adc.dwell <= 1.01 * longest):
            raise ValueError(f"ADC event {number} does not fit its block")
        times.append(start + adc.delay + (np.arange(adc.num_samples) + 0.5) * adc.dwell)
    return times


def _moment(sequence: Any) -> Moment:
    areas = [None if gradient is None else gradient.antiderivative() for gradient in sequence.get_gradients()]
    return lambda t: np.stack([0 * t if a is None else a(t.clip(a.x[0], a.x[-1])) / 1000 for a in areas], -1)


def _pulses(sequence: Any, moment: Moment) -> list[_Pulse]:
    """Those that may excite or refocus. Before format 1.5 none states its use, and later ones need not."""
    events = _events(sequence, _RF, "rf")
    # pypulseq writes pulses that differ only in their use as one, which can leave a file without an excitation.
    trusted = any(rf.use in ("excitation", "undefined") for *_, rf in events)
    played = [one for one in events if not trusted or one[2].use in ("excitation", "refocusing", "undefined")]
    times = np.array([start + rf.delay + rf.center for start, _, rf in played], float)
    pulses, flips = [], {}
    for (_, number, rf), seconds, area in zip(played, times, moment(times), strict=True):
        shares = float(rf.use == "excitation"), float(rf.use == "refocusing")
        if rf.use == "undefined" or not trusted:
            waveform = tuple(sequence.rf_library.data[number][:4])  # RF spoiling makes many events of one
            if waveform not in flips:
                flips[waveform] = _flip_angle(rf)
            flip = flips[waveform]
            shares = max(np.sin(flip), _ADIABATIC * (flip > np.pi / 2)), np.sin(flip / 2) ** 2
        pulses.append(_Pulse(seconds, area, rf.freq_offset, *shares))
    return pulses


def _flip_angle(rf: Any) -> float:
    """At the peak of the pulse's spectrum, which a multiband pulse has off resonance. In radians, and at most pi."""
    count = max(len(rf.t), 64)
    signal = np.interp((np.arange(count) + 0.5) * rf.shape_dur / count, rf.t, rf.signal)
    return min(np.pi, 2 * np.pi * float(np.abs(np.fft.fft(signal, 4 * count)).max()) * rf.shape_dur / count)


def _followed(
    pulses: list[_Pulse], times: list[Float[np.ndarray, " n"]], moment: Moment
) -> tuple[Float[np.ndarray, "samples 3"], Int[np.ndarray, " events"]]:
    """Each sample's k, and for each ADC event the pulse that excited its signal, or -1."""
    k, edges = moment(np.concatenate(times)), np.cumsum([0, *map(len, times)])
    if not np.isfinite(k).all():
        raise ValueError("a gradient is not finite")
    played = np.searchsorted([pulse.seconds for pulse in pulses], [own[0] for own in times])
    shots, pathway, before = np.full(len(times), -1), None, 0
    for count, first, size in zip(*np.unique(played, return_index=True, return_counts=True), strict=True):
        points = k[edges[first] : edges[first + size]]
        pathway, before = _strongest(_pathways(pulses, before, count, pathway), points), count
        if pathway is not None:
            points -= pathway.zero
            shots[first : first + size] = pathway.excitation
    return k, shots


def _pathways(pulses: list[_Pulse], start: int, stop: int, earlier: _Pathway | None) -> list[_Pathway]:
    """What may be read after the pulses `start` to `stop`: one of them excites and the later ones refocus, or they all
    refocus what was read before. An excitation sets k to 0, and a refocusing pulse turns it into -k."""
    found, mirrored, sign, share = [], np.zeros(3), 1, 1.0
    for number in reversed(range(start, stop)):
        pulse = pulses[number]
        decay = np.exp((pulse.seconds - pulses[stop - 1].seconds) / _T2)
        wide = number > start and pulse.refocuses > 1.01 * max(0.5, pulses[number - 1].refocuses)
        strength = pulse.excites * share * decay * (_UNMEANT if wide else 1)
        found.append(_Pathway(number, mirrored + sign * pulse.moment, strength))
        # Stimulated echoes keep a train as strong as its weakest pulse allows.
        mirrored, sign, share = mirrored + 2 * sign * pulse.moment, -sign, min(share, pulse.refocuses)
    if earlier is not None:
        excitation, decay = pulses[earlier.excitation], np.exp((pulses[start - 1].seconds - pulse.seconds) / _T2)
        if earlier.excitation == start - 1:  # after a gradient echo, only a stronger pulse is meant to refocus
            share *= share > 1.01 * excitation.refocuses
        elif stop - start == 1:  # the echoes of a running train settle near sin(flip / 2)
            share **= 0.5
        found.append(_Pathway(earlier.excitation, mirrored + sign * earlier.zero, excitation.excites * share * decay))
    return [pathway for pathway in found if pathway.strength > 0]


def _strongest(pathways: list[_Pathway], moments: Float[np.ndarray, "n 3"]) -> _Pathway | None:
    """The one that gives the readouts most signal, which falls as 1 / k^2: spoilers and crushers leave the others far
    out. Two are compared along the direction in which they differ, so that the phase encoding plays no part."""
    if len(pathways) < 2:
        return next(iter(pathways), None)
    best, middle, spread = pathways[0], moments.mean(0), moments.var(0).sum() + 1e-12
    for other in pathways[1:]:
        direction = (other.zero - best.zero) / (np.linalg.norm(other.zero - best.zero) + 1e-12)
        best = max(best, other, key=lambda one: one.strength / (spread + ((middle - one.zero) @ direction) ** 2))
    return best


def _echoes(trajectory: Trajectory, shots: Int[np.ndarray, " events"]) -> Int[np.ndarray, " events"]:
    """The echo of each ADC event, if most excitations read all their lines several times under the same labels."""
    events, groups = trajectory.events, defaultdict(list)
    assert events is not None
    lines = np.split(trajectory.listed(), np.cumsum(events.lengths)[:-1])
    labels = [values for name, values in events.counters.items() if name != "segment"]
    for event in np.flatnonzero(events.imaging):
        groups[shots[event], *(values[event] for values in labels)].append(event)
    echoes, repeating = np.zeros(len(shots), int), 0
    for group in groups.values():
        visits = _visits([lines[event] for event in group]) if len(group) > 1 else []
        count = min(map(len, visits), default=1)
        repeating += count > 1
        for own in visits:  # a line that is read more often than the others began as a navigator
            echoes[np.array(group)[own[-count:]]] = np.arange(count)
    return echoes * (2 * repeating > len(groups))


def _visits(lines: list[Float[np.ndarray, "n d"]]) -> list[Int[np.ndarray, " visits"]]:
    """The readouts of each line, in either direction. Empty if a line is read only once."""
    marks = np.array([(line[0], line.mean(0), line[-1]) for line in lines])
    visits, left = [], np.arange(len(lines))
    while len(left):
        own, line = marks[left[0]], lines[left[0]]
        length, step = np.linalg.norm(own[2] - own[0]), np.linalg.norm(np.diff(line, axis=0), axis=1).sum() / len(line)
        direction, gaps = (own[2] - own[0]) / (length + 1e-12), marks[left, None] - np.stack([own, own[::-1]])
        along = gaps @ direction
        across = np.linalg.norm(gaps - along[..., None] * direction, axis=-1)
        # Echoes may be asymmetric along the line, whereas other lines lie at least half a sample's step beside it.
        same = ((np.abs(along) <= length / 2) & (across <= step / 5)).all(-1).any(-1)
        if same.sum() < 2:
            return []
        visits.append(left[same])
        left = left[~same]
    return visits


def _facts(path: Path) -> Facts:
    trajectory = _trajectory(path)
    assert trajectory.events is not None
    reach, fov = np.abs(trajectory.listed()).max(0), trajectory.events.fov
    return {
        "readouts": f"{len(trajectory.events.lengths)}, with {len(trajectory.array)} samples",
        "resolution": f"{by((0.5 / reach).tolist())} mm",
        "field of view": "not stated" if fov is None else f"{by(fov.tolist())} mm",
    }


PULSEQ = Format("Pulseq", _recognises, (".seq",), trajectory=_trajectory, facts=_facts)
