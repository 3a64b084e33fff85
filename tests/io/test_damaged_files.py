import subprocess
import sys
from pathlib import Path

import pytest

from tests.io.damage import FORMATS

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory needs Linux")


def check(folder, count, names):
    command = [sys.executable, "-m", "tests.io.damage", folder, str(count), *names]
    child = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True, errors="replace")
    lines = child.stdout.splitlines()
    assert child.returncode == 0, f"A crash or a hang at {lines[-1:]}:\n{child.stderr[-3000:]}"
    assert [line for line in lines if line.startswith("FAULT")] == []
    assert len(lines) == 4 * count * len(names)


def test_a_few_damaged_files_of_each_format_are_read_or_clearly_refused(tmp_path):
    check(tmp_path, 12, FORMATS)


@pytest.mark.slow
@pytest.mark.parametrize("name", FORMATS)
def test_many_damaged_files_are_read_or_clearly_refused(tmp_path, name):
    check(tmp_path, 150, [name])
