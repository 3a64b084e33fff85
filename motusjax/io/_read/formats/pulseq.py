"""Pulseq sequence files (.seq) as trajectories, through pypulseq."""

import re
import tempfile
import traceback
from pathlib import Path
from typing import Any

import numpy as np

from ..common.messages import Facts, by, log, parsing
from ..common.request import AdcEvents, Trajectory
from ..common.text import header_lines
from ..raw import source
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
    "NOISE": source.NOISE,
    "NAV": source.PHASE_CORRECTION,
    "REF": source.CALIBRATION,
    "IMA": source.ALSO_IMAGING,
    "REV": source.REVERSE,
}
_EXTENSIONS = ("TRIGGERS", "LABELSET", "LABELINC", "DELAYS")


def _recognises(_: Path, start: bytes) -> bool:
    lines = header_lines(start)
    return "[VERSION]" in lines or any(line.startswith("# Pulseq sequence file") for line in lines[:1])


def _trajectory(path: Path) -> Trajectory:
    sequence = _sequence(path)
    with parsing(path, "Pulseq"):
        blocks = (sequence.get_block(number) for number, events in sequence.block_events.items() if events[5])
        lengths = np.array([block.adc.num_samples for block in blocks], int)
    if not len(lengths):
        raise ValueError(f"{path} is a sequence without readouts: give that of the scan.")
    with parsing(path, "Pulseq"):
        k, *_, times = sequence.calculate_kspace()
        labels = {
            name: np.broadcast_to(v, lengths.shape) for name, v in sequence.evaluate_labels(evolution="adc").items()
        }
        excitations, offsets, *_ = sequence.rf_times()
        latest = np.searchsorted(excitations, times[np.cumsum(lengths) - lengths]) - 1
        fov = np.array(sequence.definitions.get("FOV", []), float).ravel()
    flags = sum((flag * (labels[name] != 0) for name, flag in _FLAGS.items() if name in labels), 0 * lengths)
    if len(excitations):  # a readout before any excitation can only be noise
        flags = flags | source.NOISE * (latest < 0)
    imaging = flags & (source.NOISE | source.PHASE_CORRECTION) == 0
    counters = {name: labels[label] for label, name in _COUNTERS.items() if label in labels}
    # Old sequences state the field of view in mm, and newer ones in metres.
    stated = fov * (1 if fov.max() > 5 else 1000) if fov.shape == (3,) and (fov > 0).all() else None
    trajectory = Trajectory(
        np.nan_to_num(k.T / 1000).astype(np.float32), events=AdcEvents(lengths, counters, flags, imaging, stated)
    )
    if not imaging.any() or len(trajectory.encoded_axes()) < 2:
        raise ValueError(f"{path} is a sequence that encodes fewer than two directions: give that of an image.")
    if len(excitations) and len(trajectory.encoded_axes()) == 2:
        # Slices are excited at different frequencies, and must not be mixed for want of a label.
        frequencies = np.round(offsets[0][latest])
        if len(distinct := np.unique(frequencies[imaging])) > 1:
            log.warning("%s has %d slices, which are all placed at the centre of the slab.", path, len(distinct))
            counters.setdefault("slice", np.searchsorted(distinct, frequencies))
    return trajectory


def _sequence(path: Path) -> Any:
    """From a tidy copy: pypulseq rejects a byte-order mark, and never returns if a shape ends the file."""
    import pypulseq

    text = "\n".join(header_lines(path.read_bytes())) + "\n\n"
    for name in re.findall(r"^extension (\w+)", text, re.MULTILINE):
        if name not in _EXTENSIONS:
            raise ValueError(
                f"{path} uses the extension {name}, which is not read: save its "
                "k-space coordinates as an array, and give that as the trajectory (--trajectory)."
            )
    with tempfile.TemporaryDirectory() as folder:
        copy, sequence = Path(folder, "sequence.seq"), pypulseq.Sequence(use_block_cache=False)
        copy.write_text(text, "ascii", "replace")
        with parsing(path, "Pulseq"):
            try:
                sequence.read(str(copy))
            except Exception as error:
                traceback.clear_frames(error.__traceback__)  # closes the file that pypulseq leaves open
                raise
    return sequence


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
