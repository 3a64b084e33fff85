"""The point sets that elastix and transformix read, and the list that transformix writes."""

import re
from pathlib import Path

import numpy as np

from ...._core.image import Image
from ..._patient import Patient
from ..common.messages import log
from ..common.points import Points, doubt_ending, in_lps, numbers
from ..common.text import header_lines
from .format import Format

_OUTPUT = re.compile(r"OutputPoint\s*=\s*\[([^\]]*)\]")


def _rows(content: bytes) -> list[list[str]]:
    return [words for line in header_lines(content) if (words := line.strip(",;").split())]


def _recognises(_: Path, start: bytes) -> bool:
    first, second = [*_rows(start), [""], [""]][:2]
    if len(first) == 1 and first[0].lower() in ("point", "index"):
        return len(second) == 1 and second[0].isdecimal()
    return first[:1] == ["Point"] and "InputIndex" in first


def _points(path: Path, content: bytes, reference: Image | None) -> Points:
    rows = _rows(content)
    kind, count, *rest = rows if len(rows[0]) == 1 else (["point"], [str(len(rows))])
    if len(rows[0]) > 1:
        log.info("%s is transformix's output: reading its OutputPoint.", path)
        rest = [found[1].split() if (found := _OUTPUT.search(" ".join(row))) else [] for row in rows]
    if len(rest) != int(count[0]) or ({len(row) for row in rest} - {2} and {len(row) for row in rest} - {3}):
        raise ValueError(
            f"{path} should list {count[0]} points of 2 or 3 coordinates, one on each row: it is truncated, or its "
            "count is wrong."
        )
    points = in_lps(path, np.array([numbers(f"{path}, point {index}", row) for index, row in enumerate(rest)]))
    doubt_ending(path, content, [word for row in rest for word in row])
    if kind[0].lower() == "point":
        return points
    if reference is None or len(reference.shape) != points.shape[1]:
        raise ValueError(
            f"{path} lists voxel indices, not positions: give read_points the {points.shape[1]}D reference that they "
            "count in, or save them as points."
        )
    return Patient.of(reference).points(reference.grid.origin + points * reference.spacing)


ELASTIX = Format("elastix points", _recognises, points=_points)
