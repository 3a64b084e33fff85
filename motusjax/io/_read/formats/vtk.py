"""The points of a legacy VTK file, in text or binary."""

import re
from pathlib import Path

import numpy as np

from ...._core.image import Image
from ..common.points import Points, doubt_ending, in_lps, numbers
from ..common.text import header_lines
from .format import Format

_POINTS = r"^\s*POINTS\s+(\d+)\s+(\w+)[^\S\n]*\n"
_TYPES = {"float": ">f4", "double": ">f8", "int": ">i4", "short": ">i2"}


def _recognises(_: Path, start: bytes) -> bool:
    return "".join(header_lines(start)).lower().startswith("# vtk datafile") or b"<VTKFile" in start


def _points(path: Path, content: bytes, _: Image | None) -> Points:
    binary = re.search(rb"^BINARY\s*$", content[:1024], re.MULTILINE | re.IGNORECASE)
    text = content.decode("latin-1") if binary else "\n".join([*header_lines(content), ""])
    if not (found := re.search(_POINTS, text, re.MULTILINE | re.IGNORECASE)):
        raise ValueError(f"{path} is a VTK file without a POINTS list: save the points as legacy polydata (.vtk).")
    count, kind = 3 * int(found[1]), np.dtype(_TYPES.get(found[2].lower(), "V1"))
    if binary and kind.kind == "V":
        raise ValueError(f"{path} has points of the type {found[2]}: save them as float or double.")
    if binary:
        whole = min(count, (len(content) - found.end()) // kind.itemsize)
        values = np.frombuffer(content, kind, whole, found.end()).astype(float)
    else:
        words = text[found.end() :].split(maxsplit=count)[:count]
        values = np.array(numbers(f"{path}, in its POINTS", words))
        doubt_ending(path, content, words)
    if len(values) < count or not np.isfinite(values).all():
        raise ValueError(f"{path} has fewer than the {found[1]} points that it announces: it is truncated or damaged.")
    # 3D Slicer states the system in the title.
    system = re.search(r"SPACE\s*=\s*(\w+)|\b(RAS)\b", text[: found.start()])
    return in_lps(path, values.reshape(-1, 3), (system[1] or system[2]) if system else "LPS")


VTK = Format("VTK", _recognises, points=_points)
