"""Rewrite the manual's measured tables from the figures in `experiments/output/`. Those with none stay as they are.

A page marks such a table with its script, its data ("phantom" or "real") and its name in the script's `TABLES`:

    <!-- table: heart.py real contours -->
    ...
    <!-- end of table -->
"""

import importlib
import re
from pathlib import Path

from _output import Columns, markdown, read_rows, rows_file

MANUAL = Path(__file__).resolve().parents[1] / "docs"
# Only table rows may lie between the marks, so that a lost end mark cannot swallow the text after it.
BLOCK = re.compile(r"<!-- table: (\w+)\.py (\w+) (\w+) -->\n((?:\|.*\n|\n)*)<!-- end of table -->")


def columns(script: str, data: str, table: str) -> Columns:
    return importlib.import_module(script).TABLES[data][table]


def rewrite(page: Path) -> None:
    def refreshed(block: re.Match[str]) -> str:
        names = block.group(1, 2, 3)
        path, label = rows_file(*names), "{}.py {} {}".format(*names)
        print(f"{page.name}: {label}: {'written' if path.exists() else 'not run, so kept'}")
        if not path.exists():
            return block[0]
        return f"<!-- table: {label} -->\n\n{markdown(columns(*names), read_rows(path))}\n\n<!-- end of table -->"

    text = page.read_text(encoding="utf-8")
    if text.count("<!-- table:") != len(BLOCK.findall(text)):
        raise ValueError(f"{page} has a table whose marks are broken, or hold more than the table.\n\n{__doc__}")
    if (new := BLOCK.sub(refreshed, text)) != text:
        page.write_text(new, encoding="utf-8")


if __name__ == "__main__":
    for page in sorted(MANUAL.glob("*.md")):
        rewrite(page)
