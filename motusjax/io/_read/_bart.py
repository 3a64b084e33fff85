"""BART's pairs of a text header (.hdr) and column-major complex numbers (.cfl)."""

import math
from pathlib import Path

import numpy as np

from ._formats import missing
from ._messages import by
from ._text import header_lines

DIMENSIONS, COILS, TIME = 16, 3, 10


def read_cfl(path: Path) -> np.ndarray:
    """The array with all of BART's dimensions, mapped into memory rather than loaded."""
    header, values = (_sibling(path, suffix) for suffix in (".hdr", ".cfl"))
    for part in (header, values):
        if not part.is_file():
            raise missing(part, "BART data need both the .hdr and the .cfl file, and this one is missing")
    shape = _dimensions(header)
    expected, found = 8 * math.prod(shape), values.stat().st_size
    if found != expected:
        raise ValueError(
            f"{values} has {found} bytes, but the dimensions {by(trimmed(shape))} in its header need {expected}: "
            "it is truncated, or the header belongs to another file."
        )
    return np.memmap(values, "<c8", "r", shape=shape, order="F")


def trimmed(shape: tuple[int, ...]) -> tuple[int, ...]:
    """The shape without its trailing ones."""
    return shape[: max((axis + 1 for axis, n in enumerate(shape) if n > 1), default=1)]


def _sibling(path: Path, suffix: str) -> Path:
    upper = path.with_suffix(suffix.upper())
    return upper if upper.is_file() else path.with_suffix(suffix)


def _dimensions(header: Path) -> tuple[int, ...]:
    with header.open("rb") as file:
        lines = [line for line in header_lines(file.read(1 << 20)) if line]
    titles = ["".join(line.lower().split()) for line in lines[:-1]]
    if "#dimensions" not in titles:
        raise ValueError(f'{header} is not a BART header: it needs a line "# Dimensions" and the sizes on the next.')
    words = lines[titles.index("#dimensions") + 1].split()
    if len(words) > 32 or not all(word.isdecimal() and int(word) > 0 for word in words):
        raise ValueError(f"{header} has the dimensions {' '.join(words)[:60]!r}: they must be positive whole numbers.")
    return tuple(map(int, words)) + (1,) * (DIMENSIONS - len(words))
