"""Lists of points: text tables, and the files of 3D Slicer, VTK and elastix."""

import csv
import itertools
import json
import math
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._core.image import Image
from .._files import decoded, header_lines, log, parsing
from .._patient import Patient
from .format import Format

Points = Float[np.ndarray, "P n"]

_MM_PER_UNIT = {"mm": 1.0, "cm": 10.0, "m": 1000.0, "um": 1e-3}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE)

_UNIT = r"(?:milli|centi|micro)?met(?:er|re)s?|microns?|[mcuµμ]m|(?<![a-z])(?-i:m)|px|pixels?|vox(?:els?)?|inch(?:es)?"
_UNIT_WORD = rf"(?<![a-z])(?:{_UNIT})(?![a-z])"
_TITLE = re.compile(rf"([xyzlpsra])((?:[\s_/(\[,]*(?:in )?(?:ras|lps|{_UNIT})[)\]]?){{0,2}})")
# "#1" is a point's label, "#N/A" a spreadsheet's error, and a spreadsheet may quote a whole comment.
_REMARK = re.compile(r'\s*(#(?!\d|N/A|[A-Z/0]+[!?])|"#[^"]*"[,;\s]*$|sep=)', re.IGNORECASE)
_COMMA_SEPARATED = re.compile(r",\s|\s,|^\S*,\S*$")  # unlike "1,5 2,5", which has decimal commas
_TOTALS = {"total", "sum", "mean", "average"}
# The columns that a header may name, and the system that those names state.
_COLUMNS = {"xyz": None, "lps": "LPS", "ras": "RAS", "xy": None}
_SYSTEM_KEY, _UNIT_KEY = r"coord(?:inate)?s?[\s_]*(?:system|frame|space)|space", r"(?:coordinate[\s_]*)?units?"
_STATED_SYSTEM = re.compile(rf'\b(?:{_SYSTEM_KEY})[\s"]*[=:,;\t][\s",;]*(\w+)', re.IGNORECASE)
_NAMED_SYSTEM = re.compile(r"(?<![A-Za-z])([LR][AP][SI]|IJK|(?i:ras|lps))(?![A-Za-z])")
_STATED_UNIT = re.compile(rf'\b{_UNIT_KEY}[\s"]*[=:,;\t][\s",;]*(?:in )?([^\W\d]+)', re.IGNORECASE)
# A unit after a number is that of a size, as in "2 cm lesion".
_NAMED_UNIT = re.compile(
    rf'(?:\bin\s+|\b{_UNIT_KEY}[\s"=:,;]+|[(\[]|\b(?:ras|lps)[\s,]+|^\W*(?=\w+\W*$))({_UNIT})\b(?![-\'])', re.IGNORECASE
)
# 3D Slicer's numbers, and other names for LPS.
_SYSTEMS = {"0": "RAS", "1": "LPS", "2": "IJK", "dicom": "LPS", "itk": "LPS", "patient": "LPS"}

Rows = list[tuple[int, list[str]]]

_FIDUCIALS_TITLE = re.compile(r'"?#\s*(Markups fiducial file|Fiducial List file)', re.IGNORECASE)

_VTK_POINTS = r"^\s*POINTS\s+(\d+)\s+(\w+)[^\S\n]*\n"
_VTK_TYPES = {"float": ">f4", "double": ">f8", "int": ">i4", "short": ">i2"}

_TRANSFORMIX_OUTPUT = re.compile(r"OutputPoint\s*=\s*\[([^\]]*)\]")


# What all lists of points share: their numbers, coordinate systems and units.


def numbers(place: str, words: Iterable[str]) -> list[float]:
    """A comma within a word is a decimal comma: no coordinate in mm has thousands."""
    values = []
    for word in words:
        plain = word.replace(",", ".").replace("\N{MINUS SIGN}", "-")
        if not _NUMBER.fullmatch(plain) or not math.isfinite(float(plain)):
            raise ValueError(
                f"{place}: {word[:30]!r} is not a number. Give x, y and z in mm, under these names if the table has "
                "a header."
            )
        values.append(float(plain))
    return values


def millimetres(path: Path, unit: str) -> float:
    if unit not in _MM_PER_UNIT:
        raise ValueError(f"{path} has its points in {unit!r}: save them in mm.")
    return _MM_PER_UNIT[unit]


def in_lps(path: Path, points: Points, system: str = "LPS") -> Points:
    if not len(points):
        raise ValueError(f"{path} holds no points: put one on each row, as x, y and z in LPS mm.")
    if system.upper() not in ("LPS", "RAS"):
        raise ValueError(f"{path} has the coordinate system {system!r}: save its points in LPS or RAS.")
    signs = (-1, -1, 1) if system.upper() == "RAS" else (1, 1, 1)
    return points * np.array(signs[: points.shape[1]]) + 0.0


def doubt_ending(path: Path, content: bytes, words: Sequence[str]) -> None:
    """A list has no mark for its end but that of its last line. `words` are its coordinates as they are written."""
    if not words or not re.search(r"[\d.]\Z", text := decoded(content)) or not text.endswith(tuple(words[-3:])):
        return
    decimals = {len(re.sub(r"^[^.,]*[.,]?", "", word)) for word in words}
    if len(decimals) > 1 or decimals == {0}:  # among numbers of one length, a cut one would show
        log.warning("%s ends in %s without a line break: if it was cut short, that number is wrong.", path, words[-1])


# Tables of points, as people type them and as spreadsheets save them. Any text that is no other format is one.


class _Layout(NamedTuple):
    """`titles` are those of the header's columns in lower case, and `line` is its number, or 0 without one."""

    line: int
    separator: str
    titles: list[str]
    columns: list[int]
    system: str | None

    @property
    def suffixes(self) -> list[str]:
        """What follows the letter in the title of each coordinate."""
        return [self.titles[index][1:] for index in self.columns if self.titles]


def table_points(path: Path, content: bytes, *, system: str = "LPS", columns: list[int] | None = None) -> Points:
    """`system` holds unless the table states another, and `columns` if it has no header."""
    lines = header_lines(content, strip=False)
    if any("\0" in line for line in lines):
        raise ValueError(f"{path} is not a text table: save the points as CSV in UTF-8.")
    filled = [(n, line) for n, line in enumerate(lines, 1) if line.strip(' \t,;"')]
    numbered = [(n, line) for n, line in filled if not _REMARK.match(line)]
    layout = _header(filled) or _headerless(path, numbered, columns)
    rows = [(n, _cells(line, layout.separator)) for n, line in numbered if n > layout.line]
    data = {n for n, _ in rows}
    notes = [line for n, line in filled if n not in data and n != layout.line]
    _check(path, rows, layout, ragged=columns is not None)
    skipped = (_cells(line.lstrip("# "), layout.separator) for n, line in filled if n not in data and n > layout.line)
    if count := sum(_is_point(cells, layout) for cells in skipped):
        log.warning("%s: leaving out %d rows of numbers that start with #, as comments.", path, count)
    values = [numbers(f"{path}, line {n}", (cells[i] for i in layout.columns)) for n, cells in rows]
    doubt_ending(path, content, [cells[i] for _, cells in rows for i in sorted(layout.columns)])
    points = np.reshape(values, (len(rows), len(layout.columns)))

    return in_lps(path, points * _millimetres(path, rows, layout, notes), _system(path, rows, layout, notes, system))


def _system(path: Path, rows: Rows, layout: _Layout, notes: list[str], default: str) -> str:
    """What a header or a comment states outweighs what a comment only mentions."""
    named = [_SYSTEMS.get(word.lower(), word) for note in notes for word in _STATED_SYSTEM.findall(note)]
    named += [*filter(None, [layout.system]), *_column(rows, layout, _SYSTEM_KEY)]
    named += [word for suffix in layout.suffixes for word in re.findall("ras|lps", suffix)]
    named = named or [word for note in [*notes, *layout.titles] for word in _NAMED_SYSTEM.findall(note)]
    return _only(path, "coordinate systems", {word.upper() for word in named}, default)


def _millimetres(path: Path, rows: Rows, layout: _Layout, notes: list[str]) -> list[float]:
    """The size of each column's unit."""
    units = [re.findall(_UNIT_WORD, re.sub("ras|lps", " ", suffix)) for suffix in layout.suffixes]
    if not (units and all(units)):
        named = [*itertools.chain(*units), *_column(rows, layout, _UNIT_KEY)]
        named += [word for note in notes for word in _STATED_UNIT.findall(note)]
        if not named and set(named := [_short(word) for note in notes for word in _NAMED_UNIT.findall(note)]) - {"mm"}:
            log.warning("%s mentions %s in a comment: taking that as the unit of its points.", path, named[0])
        units = [[_only(path, "units", set(map(_short, named)), "mm")]]
    sizes = [millimetres(path, _short(unit)) for unit, *_ in units]
    if min(sizes) < 1 and any("," in cells[i] for _, cells in rows for i in layout.columns):
        raise ValueError(f"{path} has commas in numbers of microns, which could mark thousands: save the points in mm.")
    return sizes


def _header(filled: list[tuple[int, str]]) -> _Layout | None:
    for line, text in filled[:40]:
        text = re.sub(r'^"?[# ]*(columns\s*=\s*)?' if _REMARK.match(text) else "^[# ]*", "", text).lower()
        for separator in (";", "\t", ",", " "):
            # Between spaces, a unit in brackets belongs to the title before it.
            titles = _cells(re.sub(r"\s+([(\[])", r"\1", text) if separator == " " else text, separator)
            names = [match[1] if (match := _TITLE.fullmatch(title)) else "" for title in titles]
            for letters, system in _COLUMNS.items():
                if all(names.count(letter) == 1 for letter in letters):
                    if letters == "xy" and any(re.match(r"z(?![a-z])", title) for title in titles):
                        continue
                    return _Layout(line, separator, titles, [names.index(letter) for letter in letters], system)
    return None


def _headerless(path: Path, numbered: list[tuple[int, str]], columns: list[int] | None) -> _Layout:
    first = numbered[0][1].strip() if numbered else ""
    separator = next(
        (mark for mark in ";\t" if mark in first), "," if columns or _COMMA_SEPARATED.search(first) else " "
    )
    cells = _cells(numbered[0][1], separator) if numbered else ["x", "y", "z"]
    width = 3 if len(cells) == 3 and cells[0] else _filled(cells)
    if first and not re.search(r"\d", first):
        raise ValueError(
            f"{path} has a header that does not name the coordinates: call them x, y and z, with any unit as in x (cm)."
        )
    if columns is None and width not in (2, 3):
        raise ValueError(f"{path} has {width} columns and no header that names them: put x, y and z on its first line.")
    return _Layout(0, separator, [], columns or list(range(width)), None)


def _check(path: Path, rows: Rows, layout: _Layout, *, ragged: bool) -> None:
    width = len(layout.titles or layout.columns)
    for line, cells in rows:
        if (_filled(cells) > width and not ragged) or len(cells) <= max(layout.columns):
            raise ValueError(f"{path}, line {line}, has {len(cells)} values and not {width}: check its separators.")
        if _TOTALS & {cell.lower().rstrip(":") for cell in cells}:
            raise ValueError(f"{path}, line {line}, looks like a total and not a point: remove or rename it.")


def _is_point(cells: list[str], layout: _Layout) -> bool:
    return len(cells) > max(layout.columns) and all(re.fullmatch(r"[-+.,\d]+", cells[i]) for i in layout.columns)


def _cells(line: str, separator: str) -> list[str]:
    line = line.strip() if separator == " " else line
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]
    except (csv.Error, StopIteration):
        return [line]


def _filled(cells: list[str]) -> int:
    return max((index + 1 for index, cell in enumerate(cells) if cell), default=0)


def _column(rows: Rows, layout: _Layout, title: str) -> list[str]:
    """The entries of the columns of this title."""
    indices = [index for index, own in enumerate(layout.titles) if re.fullmatch(title, own)]
    return [cells[index] for _, cells in rows for index in indices if index < len(cells) and cells[index]]


def _short(unit: str) -> str:
    unit = unit.lower()
    starts = {"milli": "mm", "centi": "cm", "micro": "um", "µ": "um", "μ": "um", "met": "m"}
    return next((short for start, short in starts.items() if unit.startswith(start)), unit)


def _only(path: Path, what: str, named: set[str], default: str) -> str:
    if len(named) > 1:
        raise ValueError(f"{path} names the {what} {' and '.join(sorted(named))}: leave only the one that holds.")
    return next(iter(named), default)


# The points of 3D Slicer's markups: .mrk.json, and the older .fcsv.


def _is_json(_: Path, start: bytes) -> bool:
    return "".join(header_lines(start)).startswith("{")


def _markups_points(path: Path, content: bytes, _: Image | None) -> Points:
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
    return path.suffix.lower() == ".fcsv" or any(map(_FIDUCIALS_TITLE.match, header_lines(start)[:3]))


def _fiducials_points(path: Path, content: bytes, _: Image | None) -> Points:
    """The versions of Slicer that did not state the system wrote RAS."""
    return table_points(path, content, system="RAS", columns=[1, 2, 3])


MARKUPS = Format("3D Slicer markups", _is_json, points=_markups_points)


FIDUCIALS = Format("3D Slicer fiducials", _is_fiducials, points=_fiducials_points)


# The points of a legacy VTK file, in text or binary.


def _is_vtk(_: Path, start: bytes) -> bool:
    return "".join(header_lines(start)).lower().startswith("# vtk datafile") or b"<VTKFile" in start


def _vtk_points(path: Path, content: bytes, _: Image | None) -> Points:
    binary = re.search(rb"^BINARY\s*$", content[:1024], re.MULTILINE | re.IGNORECASE)
    text = content.decode("latin-1") if binary else "\n".join([*header_lines(content), ""])
    if not (found := re.search(_VTK_POINTS, text, re.MULTILINE | re.IGNORECASE)):
        raise ValueError(f"{path} is a VTK file without a POINTS list: save the points as legacy polydata (.vtk).")
    count, kind = 3 * int(found[1]), np.dtype(_VTK_TYPES.get(found[2].lower(), "V1"))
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


VTK = Format("VTK", _is_vtk, points=_vtk_points)


# The point sets that elastix and transformix read, and the list that transformix writes.


def _words(content: bytes) -> list[list[str]]:
    return [words for line in header_lines(content) if (words := line.strip(",;").split())]


def _is_elastix(_: Path, start: bytes) -> bool:
    first, second = [*_words(start), [""], [""]][:2]
    if len(first) == 1 and first[0].lower() in ("point", "index"):
        return len(second) == 1 and second[0].isdecimal()
    return first[:1] == ["Point"] and "InputIndex" in first


def _elastix_points(path: Path, content: bytes, reference: Image | None) -> Points:
    rows = _words(content)
    kind, count, *rest = rows if len(rows[0]) == 1 else (["point"], [str(len(rows))])
    if len(rows[0]) > 1:
        log.info("%s is transformix's output: reading its OutputPoint.", path)
        rest = [found[1].split() if (found := _TRANSFORMIX_OUTPUT.search(" ".join(row))) else [] for row in rows]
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


ELASTIX = Format("elastix points", _is_elastix, points=_elastix_points)
