"""Siemens raw data (.dat, TWIX) of software VB, and of VD, VE and XA with their several measurements in a file."""

import contextlib
import functools
import io
import itertools
import re
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from jaxtyping import Complex

from ..._core.damage import BoundedFile
from .._files import WarnOnce, log, parsing
from .._readouts import (
    ALSO_IMAGING,
    CALIBRATION,
    DUMMY,
    LAST_IN_REPETITION,
    NOISE,
    PHASE_CORRECTION,
    REVERSE,
    Acquisition,
    Encoding,
    Ramp,
    Source,
    Space,
    chosen_measurement,
    surveyed,
)
from .._scan import Select
from .format import Format

_TRAJECTORIES = {1: "cartesian", 2: "radial", 4: "spiral", 8: "BLADE"}
_MOST_SLICES = 256  # more than a protocol has room for
_VOLUME, _TRAPEZOID, _SINUSOID = 4, 2, 4
# By the mode of the reference scan: integrated, separate, a prescan, or shared among averages, repetitions or phases.
_EMBEDDED = {2: True, 4: False, 8: False, 16: True, 32: True, 64: True}
_NUMBER = r"\{\s*([-+.\deE]*)\s*\}\s*"
# A coil element's name, its scale, and the two parts of its raw data correction factor.
_ELEMENT = re.compile(rf'\{{\s*\{{\s*"[^"]*"\s*\}}\s*{_NUMBER * 3}\}}\s*')

_FLAGS = {
    "NOISEADJSCAN": NOISE,
    "PATREFSCAN": CALIBRATION,
    "PATREFANDIMASCAN": ALSO_IMAGING,
    "REFLECT": REVERSE,
    "PHASCOR": PHASE_CORRECTION,
    "LASTSCANINMEAS": LAST_IN_REPETITION,
    **dict.fromkeys(
        ("RTFEEDBACK", "HPFEEDBACK", "REFPHASESTABSCAN", "PHASESTABSCAN", "RETRO_DUMMYSCAN", "MDH_VOP", "noname60"),
        DUMMY,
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


# What the protocol of a Siemens measurement says about its encoding.


class Protocol:
    """The text buffers at the start of a measurement. They leave out what is zero."""

    def __init__(self, path: Path, file: BinaryIO) -> None:
        from twixtools.twixprot import parse_twix_hdr

        self.path = path
        with parsing(path, "Siemens raw data"), contextlib.redirect_stdout(io.StringIO()):
            self.buffers = parse_twix_hdr(file)
            self.buffers["MeasYaps"]["sKSpace"]

    def value(self, *places: str) -> Any:
        """The first that is stated, of places such as `"MeasYaps.sRXSPEC.alDwellTime.0"`."""
        for place in places:
            found = self.buffers
            with contextlib.suppress(LookupError, TypeError):
                for key in place.split("."):
                    found = found[int(key) if key.isdecimal() else key]
                if found not in ("", [], None):
                    return found
        return None

    def number(self, *places: str, default: float = 0.0) -> float:
        for place in places:
            found = self.value(place)
            with contextlib.suppress(TypeError, ValueError):
                return int(found, 16) if str(found).startswith("0x") else float(found)
        return default

    @property
    def table(self) -> tuple[float, ...]:
        return tuple(
            self.number(
                *(f"{buffer}.lGlobalTablePos{axis}" for buffer in ("Dicom", "Meas")), f"Config.GlobalTablePos{axis}"
            )
            for axis in ("Sag", "Cor", "Tra")
        )

    @property
    def dwell(self) -> float:
        """In microseconds."""
        return self.number("MeasYaps.sRXSPEC.alDwellTime.0") / 1000

    @property
    def correction_factors(self) -> Complex[np.ndarray, " coils"]:
        """For each channel, the factor for readouts that were received at the lower gain."""
        config = self.buffers.get("Config_raw", "")
        found, factors = _ELEMENT.search(config, max(config.find("dRawDataCorrectionFactorIm"), 0)), []
        while found:
            factors.append(complex(float(found[2] or 0), float(found[3] or 0)))
            found = _ELEMENT.match(config, found.end())
        return np.array(factors, np.complex64)

    def encoding(self) -> Encoding:
        def kspace(name: str, default: float = 0.0) -> float:
            return self.number(f"MeasYaps.sKSpace.{name}", f"Phoenix.sKSpace.{name}", default=default)

        fov, base = self._field_of_view(), kspace("lBaseResolution")
        if not (fov > 0).all() or base < 1:
            raise ValueError(f"{self.path} has no field of view or matrix in its protocol: pass an imaging scan.")
        volume = kspace("ucDimension") == _VOLUME and kspace("lPartitions") > 1
        images = kspace("lImagesPerSlab", kspace("lPartitions")) if volume else 1
        recon = Space(np.maximum(np.round([base, base * fov[1] / fov[0], images]), 1).astype(int), fov)
        kind = _TRAJECTORIES.get(int(kspace("ucTrajectory", 1)), "other")
        if "pulseq" in str(self.value("MeasYaps.tSequenceFileName")).lower():
            kind = "Pulseq"
        phase = kspace("dPhaseOversamplingForDialog", self.number("Meas.phaseOversampling", "Config.phaseOversampling"))
        read = self.number("Meas.flReadoutOSFactor", "Dicom.flReadoutOSFactor", default=2.0)
        wider = np.array([read, 1 + phase, 1 + kspace("dSliceOversamplingForDialog") * volume])
        matrix = np.array([base * read, kspace("lPhaseEncodingLines", base), kspace("lPartitions") if volume else 1])
        if kind != "cartesian":
            wider[:2], matrix[:2] = 1, recon.matrix[:2]
        return Encoding(
            Space(np.round(matrix).astype(int), fov * wider),
            recon,
            kind,
            ramp=self._ramp(),
            embedded=_EMBEDDED.get(int(self.number("MeasYaps.sPat.ucRefScanMode"))),
            accelerated=any(self.number(f"MeasYaps.sPat.lAccelFact{axis}") > 1 for axis in ("PE", "3D")),
            multiband=int(self.number("MeasYaps.sSliceAcceleration.lMultiBandFactor", default=1)),
        )

    def _field_of_view(self) -> np.ndarray:
        slices = "MeasYaps.sSliceArray.asSlice"
        sizes = np.array(
            [
                [self.number(f"{slices}.{index}.{name}") for name in ("dReadoutFOV", "dPhaseFOV", "dThickness")]
                for index in range(int(np.clip(self.number("MeasYaps.sSliceArray.lSize"), 1, _MOST_SLICES)))
            ]
        )
        if not np.allclose(sizes[:, :2], sizes[0, :2]):
            log.warning("%s has slices with different fields of view: taking that of the first for all.", self.path)
        return sizes[0]

    def _ramp(self) -> Ramp | None:
        mode = self.number("Meas.alRegridMode.0")
        if mode not in (_TRAPEZOID, _SINUSOID):
            return None
        up, flat, down, delay = (
            self.number(f"Meas.alRegrid{name}Time.0") for name in ("Rampup", "Flattop", "Rampdown", "DelaySamples")
        )
        return Ramp(up, flat, down, delay, self.number("Meas.aflRegridADCDuration.0"), mode == _SINUSOID)


# The data blocks of a Siemens measurement, one at a time.
# twixtools gives the layout of their headers. Its `read_twix` would first list every block of the file.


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
    path: Path, file: BinaryIO, measurement: Measurement, protocol: Protocol | None, share: float | None = None
) -> Iterator[Acquisition]:
    """Without a protocol, the noise readouts alone. A survey takes a `share` of them, and does not warn."""
    from twixtools import mdh_def

    bits, warn = (
        {name: 1 << bit for name, bit in mdh_def.mask_dict.items()},
        WarnOnce(str(path)) if share is None else log.debug,
    )
    layout = np.dtype(mdh_def.VB17_header if measurement.old else mdh_def.Scan_header)
    before, between = (
        (0, layout.itemsize) if measurement.old else (layout.itemsize, np.dtype(mdh_def.Channel_header).itemsize)
    )
    factors, dwell = (np.empty(0), 0.0) if protocol is None else (protocol.correction_factors, protocol.dwell)
    file.seek(measurement.start)
    position = measurement.start + int.from_bytes(file.read(4), "little")
    for number in itertools.count():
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
        if is_data and (protocol is not None or mask & bits["NOISEADJSCAN"]) and surveyed(number, share or 1):
            file.seek(position + before)
            samples = np.frombuffer(file.read(size - before), "<c8").reshape(coils, -1)[:, between // 8 :]
            if mask & bits["RAWDATACORRECTION"] and len(factors) == coils and factors.all():
                samples = samples * factors[:, None]
            elif mask & bits["RAWDATACORRECTION"]:
                warn("lacks the raw data correction factors that some readouts need: leaving those as they are.")
            flags = sum({flag for name, flag in _FLAGS.items() if mask & bits[name]})
            yield _acquisition(head, samples, flags, _noise_dwell(measurement, length) if flags & NOISE else dwell)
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


# The file and its measurements.


def _recognises(_: Path, start: bytes) -> bool:
    if len(start) < 24:
        return False
    first, count, _, offset = struct.unpack_from("<IIQQ", start)
    return 0 < count <= 64 and (start[8:15] == b"Config\0" or (first == 0 and 160 <= offset <= 1 << 20))


@contextmanager
def _open(path: Path, select: Select) -> Iterator[Source]:
    with BoundedFile(path) as file:
        found = _measurements(path, file)
        index = chosen_measurement(path, [one.protocol for one in found], select)
        file.seek(found[index].start)
        protocol = Protocol(path, file)
        readouts = _with_noise(path, file, acquisitions(path, file, found[index], protocol), found[:index])
        facts = {"measurement": f"{index} of 0 to {len(found) - 1}"} if len(found) > 1 else {}
        # Each block is sought before it is read, so a survey can share the file.
        survey, size = (
            functools.partial(acquisitions, path, file, found[index], protocol),
            found[index].stop - found[index].start,
        )
        yield Source(
            str(path),
            [protocol.encoding()],
            readouts,
            True,
            table=protocol.table,
            sign=1,
            facts=facts,
            survey=survey,
            size=size,
        )


def _measurements(path: Path, file: BinaryIO) -> list[Measurement]:
    from twixtools.hdr_def import MrParcRaidFileEntry

    size, (first, count) = path.stat().st_size, struct.unpack("<II", file.read(8))
    if first:  # the length of the only measurement's protocol
        found = [Measurement(0, size, "", True)]
    else:
        content = file.read(count * MrParcRaidFileEntry.itemsize)
        if len(content) < count * MrParcRaidFileEntry.itemsize:
            raise truncated(path)
        entries = np.frombuffer(content, MrParcRaidFileEntry)[["off_", "len_", "protName_"]].tolist()
        # A scan that was stopped has no length.
        found = [Measurement(at, at + n if n else size, name.decode("latin-1"), False) for at, n, name in entries]
    for one in found:
        file.seek(min(one.start, size))
        if one.stop > size or one.start + max(int.from_bytes(file.read(4), "little"), 8) > one.stop:
            raise truncated(path)
    return found


def _with_noise(
    path: Path, file: BinaryIO, own: Iterator[Acquisition], earlier: list[Measurement]
) -> Iterator[Acquisition]:
    """A scan that does not begin with noise readouts has those of the adjustment before it."""
    for first in itertools.islice(own, 1):
        for measurement in () if first.flags & NOISE else reversed(earlier):
            noise = [
                one for one in acquisitions(path, file, measurement, None) if len(one.samples) == len(first.samples)
            ]
            yield from noise
            if noise:
                break
        yield first
    yield from own


SIEMENS = Format("Siemens", _recognises, (".dat",), raw=_open)
