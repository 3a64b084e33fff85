"""What all lists of points share: their numbers, coordinate systems and units."""

import math
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float

from .messages import log
from .text import decoded

Points = Float[np.ndarray, "P n"]

_MM_PER_UNIT = {"mm": 1.0, "cm": 10.0, "m": 1000.0, "um": 1e-3}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE)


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
    decimals = [len(re.sub(r"^[^.,]*[.,]?", "", word)) for word in words]
    if decimals[-1] < max(*decimals, 1):
        log.warning("%s ends in %s without a line break: if it was cut short, that number is wrong.", path, words[-1])
