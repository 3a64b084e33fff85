"""RT Structure Sets (PS3.3, C.8.8.5 and C.8.8.6)."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ....._core.image import frame_digest
from ...common.containers import read_dicom
from ...common.messages import Facts, parsing
from ...common.structure import Contour, Structure
from ..format import Format
from .files import STRUCTURE_SET, is_of_class

_UNDEFINED_LENGTH, _FARTHEST = 0xFFFFFFFF, 1e4  # the latter in mm


def read_structure_set(path: Path) -> Any:

    with parsing(path, "RTSTRUCT"):
        file = read_dicom(path)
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
    shapes = [(str(one.ContourGeometricType).upper(), contour_corners(one)) for one in items if "ContourData" in one]
    # Whatever is no point and not open encloses an area, also INTERPOLATED_PLANAR, which is outside the standard.
    closed = [(kind, ends) for kind, ends in shapes if not kind.startswith(("POINT", "OPEN")) and len(ends) > 2]
    return Structure(
        str(roi.get("ROIName") or "").strip() or f"ROI {roi.ROINumber}",
        frame_digest(roi.get("ReferencedFrameOfReferenceUID")),
        contours=[corners for _, corners in closed],
        exclusive=[kind.endswith("XOR") for kind, _ in closed],
        open_contours=sum(kind.startswith("OPEN") for kind, _ in shapes),
        automatic=roi.get("ROIGenerationAlgorithm") == "AUTOMATIC",
        points=np.concatenate([np.zeros((0, 3)), *(corners for kind, corners in shapes if kind == "POINT")]),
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
    partial(is_of_class, (STRUCTURE_SET,)),
    structures=_structures,
    facts=_facts,
    instead="a DICOM structure set, not {wanted}: give it as a mask or a target, or open it with read_structure.",
)
