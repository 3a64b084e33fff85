"""The points of 3D Slicer's markups: .mrk.json, and the older .fcsv."""

import json
import re
from pathlib import Path

import numpy as np

from ...._core.image import Image
from ..common.messages import log, parsing
from ..common.points import Points, in_lps, millimetres
from ..common.text import header_lines
from .format import Format
from .point_table import table_points

_TITLE = re.compile(r'"?#\s*(Markups fiducial file|Fiducial List file)', re.IGNORECASE)


def _is_json(_: Path, start: bytes) -> bool:
    return "".join(header_lines(start)).startswith("{")


def _markups(path: Path, content: bytes, _: Image | None) -> Points:
    with parsing(path, "JSON"):
        document = json.loads("\n".join(header_lines(content)))
    if not isinstance(document.get("markups"), list):
        raise ValueError(
            f"{path} is JSON, but not 3D Slicer's markups: save the points as .mrk.json or as a CSV table."
        )
    found = []
    for markup in document["markups"]:
        with parsing(path, "3D Slicer markups"):
            listed = markup.get("controlPoints", [])
            placed = [point["position"] for point in listed if point.get("positionStatus", "defined") == "defined"]
            points = np.array(placed, float).reshape(len(placed), 3)
            system, unit = (
                str(markup.get("coordinateSystem", "LPS")),
                str(np.ravel(markup.get("coordinateUnits", "mm"))[0]),
            )
            if not np.isfinite(points).all():
                raise ValueError("a position is not finite")
        if len(placed) < len(listed):
            log.warning("%s: leaving out %d control points that were not placed.", path, len(listed) - len(placed))
        if placed:
            found.append(in_lps(path, points * millimetres(path, unit), system))
    return in_lps(path, np.vstack([np.empty((0, 3)), *found]))


def _is_fiducials(path: Path, start: bytes) -> bool:
    return path.suffix.lower() == ".fcsv" or any(map(_TITLE.match, header_lines(start)[:3]))


def _fiducials(path: Path, content: bytes, _: Image | None) -> Points:
    """The versions of Slicer that did not state the system wrote RAS."""
    return table_points(path, content, system="RAS", columns=[1, 2, 3])


MARKUPS = Format("3D Slicer markups", _is_json, points=_markups)
FIDUCIALS = Format("3D Slicer fiducials", _is_fiducials, points=_fiducials)
