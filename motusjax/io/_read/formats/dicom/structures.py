"""RT Structure Sets (PS3.3, C.8.8.5 and C.8.8.6)."""

from pathlib import Path
from typing import Any

import numpy as np

from ....._core.image import frame_digest
from ...common.messages import Facts, parsing
from ...common.structure import Contour, Structure
from ..format import Format
from .files import is_dicom

_STORAGE = "1.2.840.10008.5.1.4.1.1.481.3"
_CLOSED = ("CLOSED_PLANAR", "CLOSEDPLANAR_XOR")
_UNDEFINED_LENGTH, _FARTHEST = 0xFFFFFFFF, 1e4  # the latter in mm


def is_structure_set(path: Path, start: bytes) -> bool:
    if not (is_dicom(start) and _STORAGE.encode() in start):  # plans and doses may name that class too
        return False
    import pydicom

    with parsing(path, "DICOM"), path.open("rb") as file:
        header = pydicom.filereader.read_partial(file, lambda tag, *_: tag > 0x00080016, force=True)
        return header.get("SOPClassUID", _STORAGE) == _STORAGE


def read_structure_set(path: Path) -> Any:
    import pydicom

    with parsing(path, "RTSTRUCT"):
        file = pydicom.dcmread(path, force=True)
        # pydicom gives whatever there is of a sequence that is cut short.
        raw: Any = file.get_item("ROIContourSequence")
        if raw is None or (raw.is_raw and raw.length != _UNDEFINED_LENGTH and len(raw.value or b"") < raw.length):
            raise EOFError("it ends before its contours do")
    return file


def _structures(path: Path) -> list[Structure]:
    file = read_structure_set(path)
    with parsing(path, "RTSTRUCT"):
        drawn: dict[int, list[Any]] = {}
        for item in file.ROIContourSequence:
            drawn.setdefault(int(item.ReferencedROINumber), []).extend(item.get("ContourSequence") or [])
        return [_structure(roi, drawn.get(int(roi.ROINumber), [])) for roi in file.StructureSetROISequence]


def _structure(roi: Any, items: list[Any]) -> Structure:
    shapes = [(item.ContourGeometricType, contour_corners(item)) for item in items if "ContourData" in item]
    return Structure(
        str(roi.get("ROIName") or "").strip() or f"ROI {roi.ROINumber}",
        [corners for kind, corners in shapes if kind in _CLOSED and len(corners) > 2],
        np.concatenate([np.zeros((0, 3)), *(corners for kind, corners in shapes if kind == "POINT")]),
        frame_digest(roi.get("ReferencedFrameOfReferenceUID")),
    )


def contour_corners(item: Any) -> Contour:
    """From the raw text, which is quick, and serves where a contour too long for explicit VR was stored as UN."""
    value = item.get_item("ContourData").value or []
    corners = np.array(value.strip(b"\0 ").split(b"\\") if isinstance(value, bytes) else value, float).reshape(-1, 3)
    if not (np.abs(corners) < _FARTHEST).all():
        raise ValueError("a contour has coordinates that no patient has")
    return corners


def _facts(path: Path) -> Facts:
    return {
        f"structure {number}": f"{one.name}: {len(one.contours)} contours"
        + f", {len(one.points)} points" * bool(len(one.points))
        for number, one in enumerate(_structures(path), 1)
    }


RTSTRUCT = Format(
    "RTSTRUCT",
    is_structure_set,
    structures=_structures,
    facts=_facts,
    instead="a DICOM structure set, not {wanted}: give it as a mask or a target, or open it with read_structure.",
)
