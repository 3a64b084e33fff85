import importlib
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[1]
SCRIPT = """
COLUMNS = {"Scan": "{name}", "Error, mm": "{error:.2f}", "Range": "{ends[0]:.1e} to {ends[1]:.0f}"}
TABLES = {"phantom": {"errors": COLUMNS}, "real": {"errors": COLUMNS}}
"""
PAGE = """Before.

<!-- table: made_up.py phantom errors -->

| Old phantom |

<!-- end of table -->

Between.

<!-- table: made_up.py real errors -->

| Old real |

<!-- end of table -->
"""
ROW = {"name": "Head", "error": np.float32(0.126), "ends": np.array([0.00052, 7])}


@pytest.fixture
def tables(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "experiments")
    return importlib.import_module("tables")


@pytest.fixture
def page(tmp_path):
    (tmp_path / "page.md").write_text(PAGE)
    return tmp_path / "page.md"


@pytest.fixture
def output(tables, tmp_path, monkeypatch):
    (tmp_path / "made_up.py").write_text(SCRIPT)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr("_output.FOLDER", tmp_path / "output")
    return importlib.import_module("_output").Output("made_up", importlib.import_module("made_up").TABLES)


def test_a_run_rewrites_its_own_table_and_nothing_else(tables, output, page):
    output.save("errors", [ROW, {"name": "Head", "error": 2, "ends": [None, 1]}])
    new = "| Scan | Error, mm | Range |\n|---|---|---|\n| Head | 0.13 | 5.2e-4 to 7 |\n| | 2.00 | |"
    for _ in range(2):
        tables.rewrite(page)
        assert page.read_text() == PAGE.replace("| Old phantom |", new)


def test_a_run_that_breaks_off_keeps_its_figures_out_of_the_manual(tables, output, page, tmp_path):
    with pytest.raises(ZeroDivisionError):
        output.save("errors", (ROW | {"error": 1 / n} for n in (3, 0)))
    tables.rewrite(page)
    assert page.read_text() == PAGE
    assert [row["error"] for row in tables.read_rows(*tmp_path.glob("output/*.partial"))] == [1 / 3]


def test_a_lost_end_mark_loses_no_text(tables, output, page):
    output.save("errors", [ROW])
    page.write_text(broken := PAGE.replace("<!-- end of table -->", "", 1))
    with pytest.raises(ValueError, match="marks are broken"):
        tables.rewrite(page)
    assert page.read_text() == broken


@pytest.mark.parametrize(("values", "code"), [([1], 0), ([1, 3], 1), ([np.nan], 1), ([], 1)])
def test_a_script_passes_only_if_it_makes_checks_and_all_hold(output, values, code):
    for value in values:
        output.at_most("error", value, 2)
    with pytest.raises(SystemExit, match=str(code)):
        output.finish()


def test_the_manuals_tables_are_those_of_the_scripts(tables):
    text = "\n".join(page.read_text(encoding="utf-8") for page in tables.MANUAL.glob("*.md"))
    blocks = tables.BLOCK.findall(text)
    assert len(blocks) == text.count("<!-- table:")
    for *names, table in blocks:
        headings = [cell.strip() for cell in table.strip().splitlines()[0].split("|")[1:-1]]
        assert headings == list(tables.columns(*names)), names
    scripts = {path.stem for path in (ROOT / "experiments").glob("[a-z]*.py")}
    assert {script for script, *_ in blocks} == scripts - {"tables"}
