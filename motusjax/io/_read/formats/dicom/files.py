"""Finding the slices in a folder of DICOM files, and sorting them into series."""

from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from ....._core.image import frame_digest
from ...common.messages import by, parsing
from .dose import dose_scaling, is_dose, plane_offset

# In the order of GE's numbers for them.
_COMPONENTS = {
    "magnitude": ("MAGNITUDE", "M"),
    "phase": ("PHASE", "P", "PHASE MAP"),
    "real": ("REAL", "R"),
    "imaginary": ("IMAGINARY", "I"),
}


@dataclass(frozen=True)
class Slice:
    """One frame of a DICOM file. Pairs are in the order (along a row, down a column)."""

    path: Path
    frame: int
    series: tuple[Any, ...]  # equal for slices that belong together
    number: int  # of the series
    time: tuple[float, ...]  # orders the slices at one position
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
        raise ValueError(f"{path} holds no DICOM images: pass the folder of a series, or an image file.")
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
    import pydicom

    if not path.is_file():
        return None
    with path.open("rb") as file:
        start = file.read(132)
    if not is_dicom(start):
        if path.suffix.lower() in (".dcm", ".ima") and len(start) < 132:
            raise ValueError(f"{path} is empty or truncated, so a slice may be lost: copy it again or remove it.")
        return None
    with parsing(path, "DICOM"):
        header = pydicom.dcmread(path, defer_size=1024, force=True)
        for name in ("SeriesInstanceUID", "SOPInstanceUID", "ImagePositionPatient"):
            header.get(name)  # values are decoded on first use, which may fail or warn
    return header if start[128:] == b"DICM" or "SOPClassUID" in header else None


def _slices(path: Path, header: Any = None) -> list[Slice]:
    header = _header(path) if header is None else header
    if header is None:
        return []
    with parsing(path, "DICOM"):
        if "PixelData" not in header:
            kind = header.file_meta.get("MediaStorageSOPClassUID") or header.get("SOPClassUID")
            if not len(header) or not kind or "Image Storage" in kind.name:
                raise EOFError("it ends before its pixels")
            return []
        return [_slice(path, header, frame) for frame in range(int(header.get("NumberOfFrames") or 1))]


def _slice(path: Path, header: Any, frame: int) -> Slice:
    # An enhanced file keeps a frame's attributes in groups of its own or in shared ones.
    groups = [*header.get("PerFrameFunctionalGroupsSequence", [])[frame : frame + 1]]
    groups += header.get("SharedFunctionalGroupsSequence", [])

    def value(name: str, sequence: str = "") -> Any:
        places = [item for group in groups for item in group.get(sequence) or []] if sequence else []
        return next((place.get(name) for place in [*places, header] if place.get(name) not in (None, "")), None)

    position = value("ImagePositionPatient", "PlanePositionSequence")
    axes = value("ImageOrientationPatient", "PlaneOrientationSequence")
    steps = value("PixelSpacing", "PixelMeasuresSequence")
    spacing = (float(steps[1]), float(steps[0])) if steps else None
    shape = (int(header.Columns), int(header.Rows))
    words = value("FrameType", "MRImageFrameTypeSequence") or value("ImageType") or []
    kind = tuple(str(word).upper() for word in ([words] if isinstance(words, str) else words))
    component = _component(header, value("ComplexImageComponent", "MRImageFrameTypeSequence"), kind)
    echo = str(value("EffectiveEchoTime", "MREchoSequence") or value("EchoNumbers"))
    clocks = (
        value("TemporalPositionIndex", "FrameContentSequence") or value("TemporalPositionIdentifier"),
        value("AcquisitionNumber"),
        value("TriggerTime"),
        value("InstanceNumber"),
        frame,
    )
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
        time=tuple(float(clock or 0) for clock in clocks),
        shape=shape,
        spacing=spacing,
        position=None if position is None else np.array(position, float).reshape(3),
        axes=None if axes is None else np.array(axes, float).reshape(2, 3),
        slope=float(slope),
        intercept=float(value("RescaleIntercept", "PixelValueTransformationSequence") or 0),
        mosaic="MOSAIC" in kind,
        component=component,
        units=str(value("RescaleType", "PixelValueTransformationSequence") or "").lower(),
        distortion_corrected=bool({"DIS2D", "DIS3D"} & set(kind)),
        dose=is_dose(header),
        frame_of_reference=frame_digest(header.get("FrameOfReferenceUID")),
    )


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
