"""What every experiment leaves behind in `experiments/output/`: raw figures, a log, a picture; and an exit code.

Measuring is kept apart from formatting. A script saves rows of unrounded figures, and its `TABLES` says how they are
shown: `TABLES[data][table]` maps each column's heading to a format string over the names in a row. `data` is
"phantom" or "real".
"""

import json
import re
import string
import sys
import time
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from matplotlib.figure import Figure

FOLDER = Path(__file__).resolve().parent / "output"
# A shared machine's speed swings about twofold within a run, so a ratio of times may worsen by this factor.
TIMING_MARGIN = 2.5

Row = dict[str, Any]
Columns = dict[str, str]


class Output:
    """One run of a script on one set of data."""

    def __init__(self, script: str, tables: dict[str, dict[str, Columns]], *, real: bool = False) -> None:
        FOLDER.mkdir(exist_ok=True)
        self._script, self._data = script, "real" if real else "phantom"
        self._columns, self._began = tables[self._data], time.perf_counter()
        self._saved: list[str] = []
        self._checks: list[bool] = []
        self._lines: list[str] = []
        self.note(f"# {script}, {self._data}\n")

    def note(self, text: str) -> None:
        print(text, flush=True)
        self._lines.append(text)
        (FOLDER / f"{self._script}-{self._data}.md").write_text("\n".join(self._lines) + "\n", encoding="utf-8")

    def save(self, table: str, rows: Iterable[Row]) -> list[Row]:
        """Write each row as it comes. The file gets its name with the last, so the manual never shows half a table."""
        path, kept = rows_file(self._script, self._data, table), []
        with path.with_suffix(".partial").open("w", encoding="utf-8") as file:
            for row in rows:
                print(json.dumps(row, default=lambda value: value.tolist()), file=file, flush=True)
                kept.append(row)
        path.with_suffix(".partial").replace(path)
        self._saved.append(table)
        return kept

    def figure(self, figure: Figure) -> None:
        figure.savefig(FOLDER / f"{self._script}-{self._data}.png", dpi=120)

    def at_most(self, name: str, value: float, limit: float) -> None:
        self.require(f"{name}: {value:.4g} (at most {limit:.4g})", value <= limit)

    def at_least(self, name: str, value: float, limit: float) -> None:
        self.require(f"{name}: {value:.4g} (at least {limit:.4g})", value >= limit)

    def require(self, claim: str, holds: bool) -> None:
        self._checks.append(bool(holds))
        self.note(f"- {'ok' if holds else 'MISSED'}: {claim}")

    def finish(self) -> NoReturn:
        """Print the tables, and exit with 1 if a check was missed or none was made."""
        for table in self._saved:
            rows = read_rows(rows_file(self._script, self._data, table))
            self.note(f"\n## {table}\n\n{markdown(self._columns[table], rows)}")
        seconds = time.perf_counter() - self._began
        self.note(f"\n{self._script}: {sum(self._checks)} of {len(self._checks)} checks hold; {seconds:.0f} s.")
        sys.exit(0 if self._checks and all(self._checks) else 1)


def rows_file(script: str, data: str, table: str) -> Path:
    return FOLDER / f"{script}-{data}-{table}.jsonl"


def read_rows(path: Path) -> list[Row]:
    return [json.loads(line) for line in path.read_text(encoding="utf-8").splitlines()]


def markdown(columns: Columns, rows: Sequence[Row]) -> str:
    """A cell is empty if one of its figures is None, and so is a first cell that repeats the one above."""
    lines, above = [_line(columns), "|" + "---|" * len(columns)], None
    for row in rows:
        first, *rest = (_cell(template, row) for template in columns.values())
        lines.append(_line(["" if first == above else first, *rest]))
        above = first
    return "\n".join(lines)


def _line(cells: Iterable[str]) -> str:
    return "|" + "".join(f" {cell} |" if cell else " |" for cell in cells)


def _cell(template: str, row: Row) -> str:
    formatter = string.Formatter()
    if any(name and formatter.get_field(name, (), row)[0] is None for _, name, *_ in formatter.parse(template)):
        return ""
    return re.sub(r"(?<=\de-)0", "", template.format_map(row))
