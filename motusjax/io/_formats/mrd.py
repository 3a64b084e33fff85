"""MRD, also called ISMRMRD: HDF5 files and streams of version 1, read a few readouts at a time."""

import io
import itertools
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from ..._core.damage import within_file
from ..._core.image import frame_digest
from .._files import WarnOnce, by, decoded, hdf5_file, is_hdf5_with, log, parsing
from .._readouts import (
    COUNTERS,
    SIEMENS_TICK,
    SURVEY_RUN,
    Acquisition,
    Encoding,
    Ramp,
    Source,
    Space,
    chosen_measurement,
    flags,
    surveyed,
)
from .._scan import Select
from .format import Format

# What is read at once: at most this many readouts, and about this many bytes, which the processor's cache holds.
_PIECE, _PIECE_BYTES = 256, 2**22

# The numbers of a stream's messages.
_CONFIG_FILE, _CONFIG_TEXT, _HEADER, _CLOSE, _TEXT = 1, 2, 3, 4, 5
_ACQUISITION, _IMAGE, _WAVEFORM, _ARRAY = 1008, 1022, 1026, 1030
_VALUE_BYTES = {1: 2, 2: 2, 3: 4, 4: 4, 5: 4, 6: 8, 7: 8, 8: 16}  # by the number of their type
_VERSION_2_STARTS = (b"yardl", b'{"yardl"')
_IN_VERSION_2 = "in MRD version 2, and only version 1 (ISMRMRD) is read: convert it with mrd_to_ismrmrd."

_EMBEDDED = {"embedded": True, "interleaved": True, "separate": False, "external": False}
_ACCELERATION = "parallelImaging/accelerationFactor/kspace_encoding_step_"
_VENDOR = "acquisitionSystemInformation/systemVendor"
_UNIX_TIME = 10**9  # s: the year 2001, and over ten times the milliseconds in a day
_RAMP = ("rampUpTime", "flatTopTime", "rampDownTime")

_COMPRESSED = flags(53, 54, 55, 56)
_SIZES = ("number_of_samples", "trajectory_dimensions", "active_channels")


# HDF5 files.


def scans_in(file: Any) -> dict[str, Any]:
    import h5py

    return {name: group for name, group in file.items() if isinstance(group, h5py.Group) and "xml" in group}


@contextmanager
def open_file(path: Path, select: Select) -> Iterator[Source]:
    import h5py

    with hdf5_file(path, "ISMRMRD") as file:
        with parsing(path, "ISMRMRD"):
            groups = scans_in(file)
            raw = [name for name, group in groups.items() if isinstance(group.get("data"), h5py.Dataset)]
            raw.sort(key=lambda name: re.sub(r"\d+", lambda number: number[0].zfill(9), name))
            texts = [np.ravel(within_file(path, groups[name]["xml"])[()])[0] for name in raw]
        if not raw:
            content = "reconstructed images or arrays" if any(len(g) > 1 for g in groups.values()) else "only a header"
            raise ValueError(f"{path} is an ISMRMRD file with {content} and no readouts: pass the raw data file.")
        roots = [parsed(path, xml) for xml in texts]
        protocols = [text(root, "measurementInformation/protocolName") for root in roots]
        index = chosen_measurement(path, protocols, select, raw.index("dataset") if "dataset" in raw else None)
        dataset, siemens = groups[raw[index]]["data"], is_siemens(roots[index])

        def survey(share: float) -> Iterator[Acquisition]:
            starts = (start for start in range(0, dataset.size, SURVEY_RUN) if surveyed(start, share))
            return _stored(path, dataset, siemens, (slice(start, start + SURVEY_RUN) for start in starts))

        source = source_of(str(path), roots[index], _stored(path, dataset, siemens, None))
        facts = {"measurement": f"{index} of 0 to {len(raw) - 1}"} if len(raw) > 1 else {}
        yield replace(source, facts=facts, survey=survey, size=path.stat().st_size)


def _stored(path: Path, dataset: Any, siemens: bool, pieces: Iterable[slice] | None) -> Iterator[Acquisition]:
    """The readouts in `pieces`, or all."""
    count = int(np.clip(_PIECE_BYTES * dataset.size // path.stat().st_size, 1, _PIECE))
    for rows in (slice(start, start + count) for start in range(0, dataset.size, count)) if pieces is None else pieces:
        with parsing(path, "ISMRMRD"):
            piece = within_file(path, dataset, rows)[rows]
            marks = piece["head"]["flags"]
        refuse_compressed(path, marks)
        with parsing(path, "ISMRMRD"):
            readouts = _as_acquisitions(piece["head"], piece["data"], piece["traj"], siemens)
        yield from readouts


# MRD streams: numbered messages, of which the header and the readouts are read and the others skipped.
# The `ismrmrd` package's own reader holds a header to the schema, which few that scanners send would pass.


def is_stream(_: Path, start: bytes) -> bool:
    """A stream opens with the name or the text of a configuration, with a header, or with a text."""
    number, opening = int.from_bytes(start[:2], "little"), start[6:40].partition(b"\0")[0]
    if number == _CONFIG_FILE:
        return len(start) > 2
    return number in (_CONFIG_TEXT, _HEADER, _TEXT) and (b"<" in start or (bool(opening) and opening.isascii()))


@contextmanager
def open_saved(path: Path, select: Select) -> Iterator[Source]:
    def survey(share: float) -> Iterator[Acquisition]:
        with path.open("rb") as own:
            yield from _Messages(own, str(path)).acquisitions(source.siemens, share)

    with path.open("rb") as stream:
        source = open_stream(stream, str(path), select)
        yield replace(source, survey=survey, size=path.stat().st_size)


def open_stream(stream: BinaryIO, name: str, select: Select) -> Source:
    """Waits for the header."""
    chosen_measurement(name, [""], select)
    messages = _Messages(stream, name)
    if messages.next_wanted() != _HEADER:
        raise ValueError(f"{name} has no ISMRMRD header before its readouts: send the stream from its start.")
    root = parsed(name, messages.text())
    return source_of(name, root, messages.acquisitions(is_siemens(root)))


class _Messages:
    def __init__(self, stream: BinaryIO, name: str) -> None:
        self.stream, self.name = stream, name

    def next_wanted(self) -> int:
        """Skips to the next header, readout or close, and gives its number."""
        from ismrmrd.hdf5 import image_header_dtype

        while (number := self._number(2)) not in (_HEADER, _ACQUISITION, _CLOSE):
            if number in (_CONFIG_TEXT, _TEXT):
                self.text()
            elif number == _CONFIG_FILE:
                self._read(1024)
            elif number == _WAVEFORM:
                head = self._read(40)
                self._read(4 * math.prod(np.frombuffer(head, "<u2", 2, 28).tolist()))  # samples and channels
            elif number == _IMAGE:
                image = self._record(image_header_dtype)
                self._read(self._number(8))
                self._values(int(image["data_type"]), [*image["matrix_size"].tolist(), int(image["channels"])])
            elif number == _ARRAY:
                kind, _, ndim = (self._number(2) for _ in range(3))
                self._values(kind, [self._number(8) for _ in range(ndim)])
            elif any(start.startswith(number.to_bytes(2, "little")) for start in _VERSION_2_STARTS):
                raise ValueError(f"{self.name} is {_IN_VERSION_2}")
            else:
                raise ValueError(
                    f"{self.name} has a message of the unknown type {number}: it is damaged, or is not an MRD stream."
                )
        return number

    def text(self) -> bytes:
        return self._read(self._number(4))

    def acquisitions(self, siemens: bool, share: float = 1.0) -> Iterator[Acquisition]:
        """Only a file can give a `share` of them."""
        from ismrmrd.hdf5 import acquisition_header_dtype

        numbers = itertools.count()
        while (number := self.next_wanted()) != _CLOSE:
            if number == _HEADER:
                self.text()
                continue
            heads = np.frombuffer(self._read(acquisition_header_dtype.itemsize), acquisition_header_dtype)
            refuse_compressed(self.name, heads["flags"])
            length, ndim, channels = (heads[name].item() for name in _SIZES)
            if not surveyed(next(numbers), share):
                self.stream.seek(4 * length * (ndim + 2 * channels), io.SEEK_CUR)
                continue
            points = np.frombuffer(self._read(4 * length * ndim), "<f4")
            values = np.frombuffer(self._read(8 * length * channels), "<f4")
            yield from _as_acquisitions(heads, [values], [points], siemens)

    def _values(self, kind: int, shape: list[int]) -> None:
        with parsing(self.name, "an MRD stream"):
            size = _VALUE_BYTES[kind]
        self._read(size * math.prod(shape))

    def _record(self, dtype: np.dtype) -> Any:
        return np.frombuffer(self._read(dtype.itemsize), dtype)[0]

    def _number(self, size: int) -> int:
        return int.from_bytes(self._read(size), "little")

    def _read(self, count: int) -> bytes:
        """A pipe or a socket may return fewer bytes than were asked for."""
        parts = []
        with parsing(self.name, "an MRD stream"):
            while count > 0:
                parts.append(self.stream.read(min(count, 1 << 24)))
                if not parts[-1]:
                    raise EOFError("it ends without a closing message")
                count -= len(parts[-1])
        return b"".join(parts)


# The XML header of an MRD file or stream.
# Elements are looked up one by one, because files in use break the schema in places that do not matter here.


def parsed(name: object, xml: bytes | str) -> Element:
    """Senders end the text with a NUL, and write names in any code page whatever they declare."""
    xml = decoded(xml) if isinstance(xml, bytes) else xml
    with parsing(name, "ISMRMRD"):
        return ElementTree.fromstring(re.sub(r"^<\?xml.*?\?>", "", xml.partition("\0")[0].strip()))


def is_siemens(root: Element) -> bool:
    return "siemens" in text(root, _VENDOR).lower()


def source_of(name: str, root: Element, acquisitions: Iterator[Acquisition]) -> Source:
    elements = root.findall("{*}encoding")
    if not elements:
        raise ValueError(f"{name} has no encoding section in its ISMRMRD header: convert the raw data again.")
    siemens, vendor = is_siemens(root), text(root, _VENDOR).lower()
    table = tuple(_number(name, root, f"measurementInformation/relativeTablePosition/{axis}") or 0.0 for axis in "xyz")
    if any(table):
        log.info("%s: adding the table position of %s mm to the slab's.", name, ", ".join(f"{x:g}" for x in table))
    if len(root.findall("{*}sequenceParameters/{*}diffusion")) > 1:
        log.warning(
            "%s has several diffusion weightings, which are taken as one contrast: use select (--select).", name
        )
    multiband = _parameters(root.find("{*}userParameters")).get("multibandfactor", 1)
    return Source(
        name,
        [_encoding(name, element, int(multiband)) for element in elements],
        _without_unix_times(name, acquisitions) if re.match(r"ge\b|gehc|gems|general e|$", vendor) else acquisitions,
        siemens,
        # The format suggests milliseconds. Most files, and so those that name no vendor, have Siemens' clock.
        tick=SIEMENS_TICK if siemens or not vendor else 1e-6 if "komamri" in vendor else 1e-3,
        table=table,
        sign=1 if siemens else None,
        frame_of_reference=frame_digest(text(root, "measurementInformation/frameOfReferenceUID")),
    )


def _without_unix_times(name: str, acquisitions: Iterator[Acquisition]) -> Iterator[Acquisition]:
    """GE's converter stamps each readout with the second at which it converts it."""
    warn = WarnOnce(name)
    for acquisition in acquisitions:
        if acquisition.stamp >= _UNIX_TIME:
            warn("has time stamps that tell when it was converted, not scanned: its frames get no times.")
            acquisition = acquisition._replace(stamp=0)
        yield acquisition


def text(element: Element, path: str) -> str:
    return (element.findtext("/".join("{*}" + part for part in path.split("/"))) or "").strip()


def _encoding(name: str, element: Element, multiband: int) -> Encoding:
    encoded = _space(name, element, "encodedSpace")
    if encoded is None:
        raise ValueError(f"{name} has no field of view in encodedSpace: correct its header.")
    recon = _space(name, element, "reconSpace") or encoded
    if encoded.fov[:2].max() < 1:
        log.warning("%s has a field of view of %s mm: taking that as metres.", name, by(encoded.fov[:2].tolist()))
        encoded, recon = (Space(s.matrix, np.where(s.fov < 1, 1000 * s.fov, s.fov)) for s in (encoded, recon))
    described, kind = text(element, "trajectoryDescription/identifier"), text(element, "trajectory").lower()
    ramp = _ramp(name, element.find("{*}trajectoryDescription"))
    factors = (_number(name, element, f"{place}multiband/multiband_factor") or 1 for place in ("", "parallelImaging/"))
    return Encoding(
        encoded,
        recon,
        "cartesian" if not kind or (ramp is not None and kind in ("epi", "other")) else kind,
        tuple(_centre(name, element, axis, int(size)) for axis, size in enumerate(encoded.matrix)),
        ramp,
        _EMBEDDED.get(text(element, "parallelImaging/calibrationMode").lower()),
        any((_number(name, element, f"{_ACCELERATION}{axis}") or 1) > 1 for axis in (1, 2)),
        int(max(multiband, *factors)),
        ignored="" if ramp else described,
    )


def _space(name: str, element: Element, which: str) -> Space | None:
    matrix = np.array([max(1, round(_number(name, element, f"{which}/matrixSize/{axis}") or 1)) for axis in "xyz"])
    fov = np.array([_number(name, element, f"{which}/fieldOfView_mm/{axis}") or 0.0 for axis in "xyz"])
    if matrix[2] == 1 and not fov[2] > 0:
        fov[2] = 1.0  # the thickness of a slice plays no part
    return Space(matrix, fov) if (fov > 0).all() else None


def _centre(name: str, element: Element, axis: int, size: int) -> int | None:
    centre, last = (
        _number(name, element, f"encodingLimits/kspace_encoding_step_{axis}/{part}") for part in ("center", "maximum")
    )
    # 0 is the schema's default, and what Siemens' converter gives a stack of stars. Only half a matrix can start there.
    if centre is None or (centre == 0 and not 0 < (last or 0) <= size // 2):
        return None
    return round(centre)


def _ramp(name: str, description: Element | None) -> Ramp | None:
    values = _parameters(description)
    if not all(key.lower() in values for key in _RAMP):
        if description is not None and text(description, "identifier") == "ConventionalEPI":
            raise ValueError(f"{name} describes an EPI scan without all of {', '.join(_RAMP)}: convert it again.")
        return None
    up, flat, down = (values[key.lower()] for key in _RAMP)
    duration = values.get("dwelltime", 0.0) * values.get("numsamples", 0.0)
    return Ramp(up, flat, down, values.get("acqdelaytime", 0.0), duration) if up + flat + down > 0 else None


def _parameters(parent: Element | None) -> dict[str, float]:
    """The user parameters that are numbers, by their names in lower case."""
    values = {}
    for item in () if parent is None else parent:
        if re.fullmatch(r"[-+]?\d+\.?\d*(e[-+]?\d+)?", value := text(item, "value"), re.IGNORECASE):
            values[text(item, "name").lower()] = float(value)
    return values


def _number(name: str, element: Element, path: str) -> float | None:
    """None also for the NaN that converters write for a value that they did not find."""
    try:
        value = float(text(element, path) or "nan")
    except ValueError:
        raise ValueError(f"{name} has text in place of a number in {path}: correct its header.") from None
    return value if np.isfinite(value) else None


# The fixed header of an MRD readout.


def _as_acquisitions(
    heads: np.ndarray, values: Sequence[np.ndarray], coordinates: Sequence[np.ndarray], siemens: bool
) -> list[Acquisition]:
    """`heads` are records with the format's fields, and `values` are the real and imaginary parts.

    Each field is converted for all readouts at once, which is several times faster than one record after another.
    """
    index = heads["idx"]

    def rows(records: np.ndarray, *names: str) -> Iterator[tuple[Any, ...]]:
        return zip(*(records[name].tolist() for name in names), strict=True)

    counters = [(heads if name == "encoding_space_ref" else index)[name].tolist() for name in COUNTERS]
    pose = np.hstack([heads[name] for name in ("position", "read_dir", "phase_dir", "slice_dir")])
    # In the order of `Acquisition`, from its flags on.
    fields = zip(
        heads["flags"].tolist(),
        (dict(zip(COUNTERS, own, strict=True)) for own in zip(*counters, strict=True)),
        rows(index, "kspace_encode_step_1", "kspace_encode_step_2"),
        heads["center_sample"].tolist(),
        # Siemens' converter keeps the scanner's own centre line and partition here, and the table in microns.
        map(tuple, (index["user"][:, 5:7] * siemens).tolist()),
        rows(heads, "discard_pre", "discard_post"),
        map(tuple, pose.tolist()),
        map(tuple, (heads["patient_table_position"] * (1e-3 if siemens else 1)).tolist()),
        heads["acquisition_time_stamp"].tolist(),
        heads["sample_time_us"].tolist(),
        (mask.tobytes() for mask in heads["channel_mask"]),
        strict=True,
    )
    return [
        Acquisition(
            np.asarray(parts, np.float32).view(np.complex64).reshape(channels, length), k.reshape(length, ndim), *own
        )
        for parts, k, (length, ndim, channels), own in zip(
            values, coordinates, rows(heads, *_SIZES), fields, strict=True
        )
    ]


def refuse_compressed(name: object, marks: Any) -> None:
    if np.any(np.asarray(marks, np.uint64) & np.uint64(_COMPRESSED)):
        raise ValueError(f"{name} has compressed readouts: send or convert the data without compression.")


def _is_version_2(path: Path, start: bytes) -> bool:
    in_hdf5 = is_hdf5_with(
        lambda file: any("$yardl_schema" in group for group in file.values() if hasattr(group, "keys"))
    )
    return start.startswith(_VERSION_2_STARTS) or in_hdf5(path, start)


ISMRMRD = Format("ISMRMRD", is_hdf5_with(lambda file: bool(scans_in(file))), (".h5", ".mrd"), raw=open_file)


STREAM = Format("MRD stream", is_stream, raw=open_saved)


VERSION_2 = Format("MRD version 2", _is_version_2, instead=_IN_VERSION_2)
