"""What every experiment leaves behind: tables and a figure in `experiments/output/`, and an exit code."""

import sys
import time
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NoReturn

from matplotlib.figure import Figure

FOLDER = Path(__file__).resolve().parent / "output"


class Output:
    """Prints tables and checks as they come, and keeps them in `output/NAME.md` beside the figure `NAME.png`."""

    def __init__(self, name: str) -> None:
        FOLDER.mkdir(exist_ok=True)
        self._name, self._began = name, time.perf_counter()
        self._checks: list[bool] = []
        self._lines: list[str] = []
        self.note(f"# {name}\n")

    def note(self, text: str) -> None:
        print(text, flush=True)
        self._lines.append(text)
        (FOLDER / f"{self._name}.md").write_text("\n".join(self._lines) + "\n", encoding="utf-8")

    def table(self, title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        """A Markdown table. Floats get three significant digits, and None a dash."""
        cells = [list(header), ["---"] * len(header), *([_cell(value) for value in row] for row in rows)]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = ["| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in cells]
        self.note("\n".join([f"\n## {title}\n", *lines, ""]))

    def figure(self, figure: Figure) -> None:
        figure.savefig(FOLDER / f"{self._name}.png", dpi=120)

    def at_most(self, name: str, value: float, limit: float) -> None:
        self.require(f"{name}: {value:.3g} (at most {limit:.3g})", value <= limit)

    def at_least(self, name: str, value: float, limit: float) -> None:
        self.require(f"{name}: {value:.3g} (at least {limit:.3g})", value >= limit)

    def require(self, claim: str, holds: bool) -> None:
        self._checks.append(bool(holds))
        self.note(f"- {'ok' if holds else 'MISSED'}: {claim}")

    def finish(self) -> NoReturn:
        """Exit with 1 if a check was missed or none was made."""
        self.note(
            f"\n{sum(self._checks)} of {len(self._checks)} checks hold; {time.perf_counter() - self._began:.0f} s."
        )
        sys.exit(0 if self._checks and all(self._checks) else 1)


def _cell(value: object) -> str:
    if value is None:
        return "-"
    return f"{value:.3g}" if getattr(value, "dtype", type(value)) in (float, "float32") else str(value)
