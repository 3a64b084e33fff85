from typing import NamedTuple

import pytest

from motusjax._cli import cache
from motusjax._cli.dispatch import main


class Outcome(NamedTuple):
    code: int
    out: str
    err: str

    def refused(self, cause):
        """Whether the command stopped with one line that names `cause`."""
        errors = [line for line in self.err.splitlines() if line.startswith("error: ")]
        assert self.code and errors == self.err.splitlines()[-1:] and cause in self.err, self
        return "Unexpected" not in self.err


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs a command line in an empty folder, and leaves this process's JAX settings as they are."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(cache, "enable", lambda: None)
    monkeypatch.delenv("MOTUSJAX_TRACEBACK", raising=False)
    return lambda line: Outcome(main(line.split()), *capsys.readouterr())
