"""Finding the slices in a folder of DICOM files, and sorting them into series."""

import datetime
import math
import re
from collections import defaultdict
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..._core.damage import BoundedFile, require_bytes
from ..._core.image import frame_digest
from .._files import Facts, by, parsing, read_dicom

# In the order of GE's numbers for them.
_COMPONENTS = {
    "magnitude": ("MAGNITUDE", "M"),
    "phase": ("PHASE", "P", "PHASE MAP"),
    "real": ("REAL", "R"),
    "imaginary": ("IMAGINARY", "I"),
}
# SOP classes.
DOSE, STRUCTURE_SET, PLAN = (f"1.2.840.10008.5.1.4.1.1.481.{n}" for n in (2, 3, 5))
SEGMENTATIONS = ("1.2.840.10008.5.1.4.1.1.66.4", "1.2.840.10008.5.1.4.1.1.66.7")  # of bit planes, and of label maps
_TIME = re.compile(r"(\d\d)(\d\d)?(\d\d(?:\.\d*)?)?([-+]\d{4})?")

_MOST_PLANES = 2048


class Moment(NamedTuple):
    day: int | None  # its ordinal
    seconds: float  # since that day's midnight


class Clocks(NamedTuple):
    """All that a slice says of its turn among those at its position. A number that is not stated is zero."""

    temporal_position: float
    acquired: Moment | None
    acquisition: float
    trigger: float
    created: Moment | None
    instance: float


@dataclass(frozen=True)
class Slice:
    """One frame of a DICOM file. Pairs are in the order (along a row, down a column)."""

    path: Path
    frame: int
    series: tuple[Any, ...]  # equal for slices that belong together
    number: int  # of the series
    clocks: Clocks
    shape: tuple[int, int]
    spacing: tuple[float, ...] | None
    position: Float[np.ndarray, " 3"] | None
    axes: Float[np.ndarray, "2 3"] | None
    slope: float
    intercept: float
    mosaic: bool
    component: str  # of the complex image
    units: str  # of the rescaled values
    distortion_corrected: bool
    dose: bool
    frame_of_reference: str | None  # its digest


def is_dicom(start: bytes) -> bool:
    """Whether a file that starts like this is DICOM, with or without the preamble."""
    return start[128:132] == b"DICM" or (start[:2] == b"\x08\x00" and start[3:4] == b"\x00")


def is_of_class(classes: tuple[str, ...], path: Path, start: bytes) -> bool:
    """Whether it is an object of one of these SOP classes. Others, such as plans, may name them too."""
    if not (is_dicom(start) and any(one.encode() in start for one in classes)):
        return False
    import pydicom

    with parsing(path, "DICOM"), BoundedFile(path) as file:
        header = pydicom.filereader.read_partial(file, lambda tag, *_: tag > 0x00080016, force=True)
        return header.get("SOPClassUID", classes[0]) in classes


def frame_value(header: Any, frame: int, name: str, sequence: str = "") -> Any:
    """A frame's attribute, from that sequence of its functional groups or else from the file; None if it is empty."""
    places = [item for group in _groups(header, frame) for item in group.get(sequence) or []] if sequence else []
    return next((place.get(name) for place in [*places, header] if place.get(name) not in (None, "")), None)


def _groups(header: Any, frame: int) -> list[Any]:
    """An enhanced file keeps a frame's attributes in groups of its own or in shared ones."""
    own = header.get("PerFrameFunctionalGroupsSequence", [])[frame : frame + 1]
    return [*own, *header.get("SharedFunctionalGroupsSequence", [])]


def find_series(path: Path, pattern: str = "**/*") -> list[list[Slice]]:
    """The series in a folder and below it, or those that have a frame in a file. Each has one component."""
    if path.is_dir():
        files, wanted = sorted(path.glob(pattern)), None
    else:
        own = _slices(path)
        if not own:
            raise ValueError(f"{path} is a DICOM file without an image: pass a slice of the reference's series.")
        files, wanted = sorted(path.parent.iterdir()), own[0].series[0]
    groups: dict[Any, list[list[Slice]]] = defaultdict(list)
    seen = set()
    # The file that was named comes first, so that it is kept when the folder also holds a copy of it.
    for file in files if path.is_dir() else [path, *files]:
        header = _header(file)
        if header is None or (wanted is not None and not _may_belong(header, wanted)):
            continue
        identity = (header.get("SOPInstanceUID") or file, str(header.get("ImagePositionPatient")), file.stat().st_size)
        if identity not in seen:
            seen.add(identity)
            for item in _slices(file, header):
                _join(groups[item.series], item)
    found = [series for group in groups.values() for series in group]
    if not found:
        raise ValueError(f"{path} holds no DICOM images: pass the folder of a series, or the one file you mean.")
    return found if path.is_dir() else [series for series in found if any(item.path == path for item in series)]


def summary(series: list[Slice]) -> str:
    what = "" if series[0].component == "magnitude" else f"{series[0].component} "
    return f"series {series[0].number} with {len(series)} {what}images of {by(series[0].shape)}"


def _may_belong(header: Any, series: str) -> bool:
    own = str(header.get("SeriesInstanceUID", ""))
    return own == series if "PixelData" in header and own else series.startswith(own)  # it may be cut short


def _join(group: list[list[Slice]], item: Slice) -> None:
    """Adds a slice to the series of its own orientation: a localiser shares its number with others."""
    for series in group:
        axes = series[0].axes
        if axes is None or item.axes is None or np.allclose(axes, item.axes, atol=1e-3):
            series.append(item)
            return
    group.append([item])


def _header(path: Path) -> Any:

    if not path.is_file():
        return None
    with path.open("rb") as file:
        start = file.read(132)
    if not is_dicom(start):
        begun = bool(start) and (bytes(128) + b"DICM").startswith(start)
        if (begun or path.suffix.lower() in (".dcm", ".ima")) and len(start) < 132:
            raise ValueError(f"{path} is empty or truncated, so a slice may be lost: copy it again or remove it.")
        return None
    with parsing(path, "DICOM"):
        header = read_dicom(path, defer_size=1024)
        for name in ("SeriesInstanceUID", "SOPInstanceUID", "ImagePositionPatient"):
            header.get(name)  # values are decoded on first use, which may fail or warn
    return header if start[128:] == b"DICM" or "SOPClassUID" in header else None


def _slices(path: Path, header: Any = None) -> list[Slice]:
    header = _header(path) if header is None else header
    if header is None:
        return []
    with parsing(path, "DICOM"):
        if header.get("SOPClassUID") in SEGMENTATIONS:
            return []
        if "PixelData" not in header:
            kind = header.file_meta.get("MediaStorageSOPClassUID") or header.get("SOPClassUID")
            if not len(header) or not kind or "Image Storage" in kind.name:
                raise EOFError("it ends before its pixels")
            return []
        return [_slice(path, header, frame) for frame in range(frame_count(path, header))]


def frame_count(path: Path, header: Any) -> int:
    """Only as many as the file has room for: a pixel takes a bit at least, and a compressed frame its item's tag."""
    syntax, count = header.file_meta.get("TransferSyntaxUID"), int(header.get("NumberOfFrames") or 1)
    known = syntax is not None and syntax.is_transfer_syntax
    each = 8 if known and syntax.is_compressed else max(int(header.Rows) * int(header.Columns) // 8, 1)
    require_bytes(count * each, path.stat().st_size, compressed=known and syntax.is_deflated)
    return count


def _slice(path: Path, header: Any, frame: int) -> Slice:
    value = partial(frame_value, header, frame)
    position = value("ImagePositionPatient", "PlanePositionSequence")
    axes = value("ImageOrientationPatient", "PlaneOrientationSequence")
    steps = value("PixelSpacing", "PixelMeasuresSequence")
    spacing = (float(steps[1]), float(steps[0])) if steps else None
    shape = (int(header.Columns), int(header.Rows))
    kind = _words(value("FrameType", "MRImageFrameTypeSequence") or value("ImageType"))
    marks = {*kind, *_words(value("ImageType")), *_siemens_image_type([*_groups(header, frame), header])}
    component = _component(header, value("ComplexImageComponent", "MRImageFrameTypeSequence"), kind)
    echo = str(value("EffectiveEchoTime", "MREchoSequence") or value("EchoNumbers"))
    slope = value("RescaleSlope", "PixelValueTransformationSequence") or 1
    if is_dose(header):
        slope = dose_scaling(header)
        position = np.array(position, float) + plane_offset(header, frame) * np.cross(axes[:3], axes[3:])
        if int(header.get("NumberOfFrames") or 1) > 1:  # the doses of a plan's beams share a series
            echo = str(header.get("SOPInstanceUID") or path)
    return Slice(
        path,
        frame,
        series=(str(header.get("SeriesInstanceUID", "")), shape, kind, component, echo),
        number=int(value("SeriesNumber") or 0),
        clocks=_clocks(header, frame),
        shape=shape,
        spacing=spacing,
        position=None if position is None else np.array(position, float).reshape(3),
        axes=None if axes is None else np.array(axes, float).reshape(2, 3),
        slope=float(slope),
        intercept=float(value("RescaleIntercept", "PixelValueTransformationSequence") or 0),
        mosaic=_is_mosaic(header, marks),
        component=component,
        units=str(value("RescaleType", "PixelValueTransformationSequence") or "").lower(),
        distortion_corrected=bool({"DIS2D", "DIS3D"} & marks),
        dose=is_dose(header),
        frame_of_reference=frame_digest(header.get("FrameOfReferenceUID")),
    )


def _words(value: Any) -> tuple[str, ...]:
    """Of a code string. A private one comes as bytes from a file that does not state its type."""
    text = value.decode("latin-1") if isinstance(value, bytes) else value or []
    return tuple(str(word).strip("\0 ").upper() for word in (text.split("\\") if isinstance(text, str) else text))


def _private(place: Any, group: int, creator: str, element: int, usual_block: int = 0x10) -> Any:
    """A vendor's attribute, in the block that it reserved, or in its usual one if the reservation was stripped."""
    names = {tag & 0xFF: _words(place[tag].value) for tag in place.keys() if tag >> 8 == group << 8}  # noqa: SIM118
    blocks = [block for block, name in names.items() if name == (creator.upper(),)]
    blocks += [usual_block] * (usual_block not in names)
    found = place.get(group << 16 | blocks[0] << 8 | element) if blocks else None
    return None if found is None else found.value


def _siemens_image_type(places: list[Any]) -> set[str]:
    """Siemens' XA software keeps its own terms in (0021,xx75) and (0021,xx78), within (0021,xxFE) if enhanced."""
    words: set[str] = set()
    for place in places:
        private = partial(_private, place, 0x0021, "SIEMENS MR SDI 02", usual_block=0x11)
        words.update(*(_words(text) for text in map(private, (0x75, 0x78)) if not isinstance(text, int | float)))
        inner = private(0xFE)
        if isinstance(inner, bytes):  # a sequence that is not marked as one
            words.update(word.decode() for word in re.findall(rb"DIS[23]D|MOSAIC", inner))
        elif inner:
            words |= _siemens_image_type(list(inner))
    return words


def _is_mosaic(header: Any, marks: set[str]) -> bool:
    """Whether slices are tiled in one picture: by the image type, or by Siemens' or United Imaging's count of them."""
    maker = str(header.get("Manufacturer", "")).upper()
    united = maker.startswith(("UIH", "UNITED IMAGING"))
    if any("MOSAIC" in word for word in marks) or "VFRAME" in marks or (united and "GRID" in marks):
        return True
    if united:
        count = _private(header, 0x0065, "Image Private Header", 0x50)
    else:
        count = _private(header, 0x0019, "SIEMENS MR HEADER", 0x0A) if "SIEMENS" in maker else None
    if isinstance(count, bytes):
        count = count.strip(b"\0 ") if united else int.from_bytes(count[:2], "little")
    return float(count or 0) > 1


def _clocks(header: Any, frame: int) -> Clocks:
    value = partial(frame_value, header, frame)
    stamps = [value(f"Frame{name}DateTime", "FrameContentSequence") for name in ("Acquisition", "Reference")]
    acquired = [_moment(str(stamp)[:8], str(stamp)[8:]) for stamp in [*stamps, value("AcquisitionDateTime")] if stamp]
    acquired.append(_moment(value("AcquisitionDate"), value("AcquisitionTime")))
    return Clocks(
        float(value("TemporalPositionIndex", "FrameContentSequence") or value("TemporalPositionIdentifier") or 0),
        next(filter(None, acquired), None),
        float(value("AcquisitionNumber") or 0),
        float(value("NominalCardiacTriggerDelayTime", "CardiacSynchronizationSequence") or value("TriggerTime") or 0),
        _moment(value("ContentDate"), value("ContentTime")),
        float(value("InstanceNumber") or 0),
    )


def _moment(date: Any, time: Any) -> Moment | None:
    """From YYYYMMDD and HHMMSS.F, of which the end may be left out, with any offset from UTC (PS3.5, 6.2)."""
    if not (found := _TIME.fullmatch(str(time or "").strip().replace(":", ""))):
        return None
    hours, minutes, seconds, zone = (float(part or 0) for part in found.groups())
    try:
        day = datetime.date.fromisoformat(str(date).replace(".", "")).toordinal()
    except ValueError:
        day = None
    return Moment(day, 3600 * (hours - int(zone / 100)) + 60 * (minutes - math.fmod(zone, 100)) + seconds)


def _component(header: Any, stated: str | None, kind: tuple[str, ...]) -> str:
    """Enhanced files have an attribute for it. In classic ones, vendors put it in the image type or a private tag."""
    for word in (stated, *kind[2:]):
        for component, words in _COMPONENTS.items():
            if word in words:
                return component
    if 0x0043102F in header and str(header.get("Manufacturer", "")).upper().startswith("GE"):
        code = header[0x0043102F].value
        code = int.from_bytes(code[:2], "little") if isinstance(code, bytes) else code
        return dict(enumerate(_COMPONENTS)).get(code, "magnitude")
    return "magnitude"


# What an RT Dose has that an image has not: the offsets of its planes, and its scaling (PS3.3, C.8.8.3).


def is_dose(header: Any) -> bool:
    return header.get("Modality") == "RTDOSE"


def dose_facts(path: Path) -> Facts:

    names = {"dose units": "DoseUnits", "dose type": "DoseType", "summation type": "DoseSummationType"}
    with parsing(path, "RTDOSE"):
        header = read_dicom(path, stop_before_pixels=True)
        return {fact: str(header.get(name) or "not stated") for fact, name in names.items()}


def dose_scaling(header: Any) -> float:
    if not float(header.get("DoseGridScaling") or 0) > 0:
        raise ValueError("the dose has no DoseGridScaling")
    return float(header.DoseGridScaling)


def plane_offset(header: Any, frame: int) -> float:
    """In mm along row x column. Offsets start at zero or, in the older form, at the first plane's z."""
    offsets = header.get("GridFrameOffsetVector")
    if frame and np.size(offsets) < int(header.NumberOfFrames):
        raise ValueError("GridFrameOffsetVector does not place every plane of the dose")
    return float(offsets[frame]) - float(offsets[0]) if frame else 0.0


def evenly_spaced(
    dose: Float[np.ndarray, "1 x y z"], heights: Float[np.ndarray, " z"]
) -> tuple[Float[np.ndarray, "1 x y planes"], float]:
    """A dose calculated on a CT of varying slice thickness, interpolated to its finest; and that spacing in mm."""
    from scipy.interpolate import make_interp_spline

    count = min(round(np.ptp(heights) / np.diff(heights).min()) + 1, _MOST_PLANES)
    planes, gap = np.linspace(heights[0], heights[-1], count, retstep=True)
    return make_interp_spline(heights, dose, k=1, axis=-1)(planes).astype(np.float32), float(gap)
