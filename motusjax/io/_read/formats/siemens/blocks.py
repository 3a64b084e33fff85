"""The data blocks of a Siemens measurement, one at a time.

twixtools gives the layout of their headers. Its `read_twix` would first list every block of the file.
"""

import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from ...common.messages import WarnOnce
from ...raw import source
from ...raw.source import Acquisition
from .protocol import Protocol

_FLAGS = {
    "NOISEADJSCAN": source.NOISE,
    "PATREFSCAN": source.CALIBRATION,
    "PATREFANDIMASCAN": source.ALSO_IMAGING,
    "REFLECT": source.REVERSE,
    "PHASCOR": source.PHASE_CORRECTION,
    "LASTSCANINMEAS": source.LAST_IN_REPETITION,
    **dict.fromkeys(
        ("RTFEEDBACK", "HPFEEDBACK", "REFPHASESTABSCAN", "PHASESTABSCAN", "RETRO_DUMMYSCAN", "MDH_VOP", "noname60"),
        source.DUMMY,
    ),
}
_COUNTERS = {
    "repetition": "Rep",
    "phase": "Phs",
    "average": "Ave",
    "segment": "Seg",
    "slice": "Sli",
    "contrast": "Eco",
    "set": "Set",
}
_MOST_CHANNELS = 1024
# The dwell times of the adjustments' noise scans in microseconds, which their protocols do not give.
_NOISE_DWELL = {"AdjCoilSens": 5.0, "AdjQuietCoilSens": 4.0}


class Measurement(NamedTuple):
    """Where it lies in the file, in bytes. `old` is the layout of software VB, with a full header for each channel."""

    start: int
    stop: int
    protocol: str
    old: bool


def truncated(path: Path) -> ValueError:
    return ValueError(
        f"{path} cannot be read as Siemens raw data: it is truncated or damaged. Copy or export it again."
    )


def acquisitions(
    path: Path, file: BinaryIO, measurement: Measurement, protocol: Protocol | None
) -> Iterator[Acquisition]:
    """Without a protocol, the noise readouts alone."""
    from twixtools import mdh_def

    bits, warn = {name: 1 << bit for name, bit in mdh_def.mask_dict.items()}, WarnOnce(str(path))
    layout = np.dtype(mdh_def.VB17_header if measurement.old else mdh_def.Scan_header)
    before, between = (
        (0, layout.itemsize) if measurement.old else (layout.itemsize, np.dtype(mdh_def.Channel_header).itemsize)
    )
    factors, dwell = (np.empty(0), 0.0) if protocol is None else (protocol.correction_factors, protocol.dwell)
    file.seek(measurement.start)
    position = measurement.start + int.from_bytes(file.read(4), "little")
    while True:
        file.seek(position)
        content = file.read(layout.itemsize) if position < measurement.stop else b""
        if not any(content):
            if protocol is not None:
                warn("has no mark for the end of its measurement: the scan was stopped, or the file is incomplete.")
            return
        if len(content) < layout.itemsize:
            raise truncated(path)
        head = np.frombuffer(content, layout)[0]
        mask, length, coils = int(head["EvalInfoMask"]), int(head["SamplesInScan"]), int(head["UsedChannels"])
        if mask & bits["ACQEND"]:
            return
        is_data = not mask & bits["SYNCDATA"]
        size = before + coils * (between + 8 * length) if is_data else int(head["FlagsAndDMALength"]) % (1 << 25)
        if (
            size < layout.itemsize
            or position + size > measurement.stop
            or (is_data and not 0 < coils <= _MOST_CHANNELS)
        ):
            raise truncated(path)
        if is_data and (protocol is not None or mask & bits["NOISEADJSCAN"]):
            file.seek(position + before)
            samples = np.frombuffer(file.read(size - before), "<c8").reshape(coils, -1)[:, between // 8 :]
            if mask & bits["RAWDATACORRECTION"] and len(factors) == coils and factors.all():
                samples = samples * factors[:, None]
            elif mask & bits["RAWDATACORRECTION"]:
                warn("lacks the raw data correction factors that some readouts need: leaving those as they are.")
            flags = sum({flag for name, flag in _FLAGS.items() if mask & bits[name]})
            yield _acquisition(
                head, samples, flags, _noise_dwell(measurement, length) if flags & source.NOISE else dwell
            )
        position += size


def _acquisition(head: Any, samples: np.ndarray, flags: int, dwell: float) -> Acquisition:
    counters, names = head["Counter"], head.dtype.names
    table = head["PTABPosZ"] / 1000 if "PTABPosZ" in names else head["PTABPosNeg"] / -10
    return Acquisition(
        samples,
        np.empty((samples.shape[1], 0)),
        flags,
        {name: int(counters[field]) for name, field in _COUNTERS.items()},
        (int(counters["Lin"]), int(counters["Par"])),
        int(head["CenterCol"]),
        (int(head["CenterLin"]), int(head["CenterPar"])),
        head["CutOff"].item(),
        _pose(head["SliceData"].tobytes()),
        (0.0, 0.0, float(table)),
        int(head["TimeStamp"]),
        dwell,
    )


@functools.lru_cache(256)
def _pose(slice_data: bytes) -> tuple[float, ...]:
    """The quaternion has its scalar first, and its matrix has the phase, read and slice directions as columns."""
    from scipy.spatial.transform import Rotation

    values = np.frombuffer(slice_data, "<f4").astype(float)
    if not (np.isfinite(values).all() and values[3:].any()):
        return (0.0,) * 12
    phase, read, normal = Rotation.from_quat(np.roll(values[3:], -1)).as_matrix().T
    return tuple(np.r_[values[:3], read, phase, normal].tolist())


def _noise_dwell(measurement: Measurement, length: int) -> float:
    """A scan's own noise readouts last 7.68 ms, or 1/130 s in software VB."""
    return _NOISE_DWELL.get(measurement.protocol, (1e6 / 130 if measurement.old else 7680) / max(length, 1))
