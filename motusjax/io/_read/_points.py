"""Lists of points, as people type them and as spreadsheets and 3D Slicer save them."""

import csv
import math
import re
from pathlib import Path

import numpy as np
from jaxtyping import Float

from ._messages import PathLike
from ._text import header_lines

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE)
_TITLE = re.compile(r"([xyzlpsra])[\s_]*[(\[]?(mm)?[)\]]?")
_REMARK = re.compile(r"\s*(#(?!\d)|sep=)", re.IGNORECASE)  # "#1" is a point's label
_COMMA_SEPARATED = re.compile(r",\s|\s,|^\S*,\S*$")  # unlike "1,5 2,5", which has decimal commas
_TOTALS = {"total", "sum", "mean", "average"}
# The columns that a header may name, and the factors that take them to LPS.
_SYSTEMS = {"xyz": (1, 1, 1), "lps": (1, 1, 1), "ras": (-1, -1, 1), "xy": (1, 1)}


def read_points(path: PathLike) -> Float[np.ndarray, "P n"]:
    """Reads points in LPS mm from a text table with one on each row.

    A header may name the columns `x, y, z`, `l, p, s` or `r, a, s`, and other columns are then ignored. Without one,
    each row holds just the coordinates. Commas, semicolons, tabs or spaces separate them.
    """
    path = Path(path)
    with path.open("rb") as file:
        content = file.read(1 << 26)
    lines = header_lines(content, strip=False)
    if any("\0" in line for line in lines):
        raise ValueError(f"{path} is not a text table: save the points as CSV in UTF-8.")
    if any(line.startswith("# Markups fiducial file") for line in lines[:1]):
        raise ValueError(f"{path} is a 3D Slicer markups file: export its control points as a CSV table.")
    filled = [(n, line) for n, line in enumerate(lines, 1) if line.strip(' \t,;"')]
    numbered = [(n, line) for n, line in filled if not _REMARK.match(line)]
    for start, title in filled[:20]:
        for separator in (";", "\t", ",", " "):
            cells = _cells(title.lstrip("# "), separator)
            if found := _named_columns(cells):
                rows = [(n, _cells(line, separator)) for n, line in numbered if n > start]
                return _points(path, rows, found[0], len(cells)) * found[1]
    first = numbered[0][1].strip() if numbered else ""
    separator = next((mark for mark in ";\t" if mark in first), "," if _COMMA_SEPARATED.search(first) else " ")
    rows = [(n, _cells(line, separator)) for n, line in numbered]
    width = _filled(rows[0][1]) if rows else 3
    if width not in (2, 3):
        raise ValueError(
            f"{path} has {width} columns and no header: name the coordinates x, y and z on its first line."
        )
    return _points(path, rows, list(range(width)), width)


def _cells(line: str, separator: str) -> list[str]:
    line = line.strip() if separator == " " else line
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]
    except csv.Error:
        return [line]


def _filled(cells: list[str]) -> int:
    return max((index + 1 for index, cell in enumerate(cells) if cell), default=0)


def _named_columns(cells: list[str]) -> tuple[list[int], tuple[int, ...]] | None:
    names = [match[1] if (match := _TITLE.fullmatch(cell.lower())) else "" for cell in cells]
    for letters, factors in _SYSTEMS.items():
        if all(names.count(letter) == 1 for letter in letters):
            return [names.index(letter) for letter in letters], factors
    return None


def _points(path: Path, rows: list[tuple[int, list[str]]], columns: list[int], width: int) -> Float[np.ndarray, "P n"]:
    if not rows:
        raise ValueError(f"{path} holds no points: put one on each row, as x, y and z in LPS mm.")
    points = []
    for line, cells in rows:
        if _filled(cells) > width or len(cells) <= max(columns):
            raise ValueError(f"{path}, line {line}, has {len(cells)} values and not {width}: check its separators.")
        if _TOTALS & {cell.lower().rstrip(":") for cell in cells}:
            raise ValueError(f"{path}, line {line}, looks like a total and not a point: remove or rename it.")
        # A comma that is still within a cell is a decimal comma: no coordinate in mm has thousands.
        words = [cells[column].replace(",", ".").replace("\N{MINUS SIGN}", "-") for column in columns]
        for column, word in zip(columns, words, strict=True):
            if not _NUMBER.fullmatch(word) or not math.isfinite(float(word)):
                raise ValueError(
                    f"{path}, line {line}: {cells[column][:30]!r} is not a number. "
                    "Give x, y and z in mm, under these names if the table has a header."
                )
        points.append([float(word) for word in words])
    return np.array(points)
