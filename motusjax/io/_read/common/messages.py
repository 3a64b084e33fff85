"""One-line errors that name the file, whatever the library underneath raises."""

import errno
import logging
import os
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

log = logging.getLogger("motusjax")

PathLike = str | os.PathLike[str]
Facts = dict[str, str]


def by(numbers: Iterable[float]) -> str:
    """Sizes as in "64 x 64 x 5"."""
    return " x ".join(f"{n:.4g}" if isinstance(n, float) else str(n) for n in numbers) or "1"


def missing(path: object, reason: str = "") -> FileNotFoundError:
    return FileNotFoundError(errno.ENOENT, reason or os.strerror(errno.ENOENT), str(path))


class WarnOnce:
    """Gives each warning about a file once, however many of its readouts call for it."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.said: set[str] = set()

    def __call__(self, text: str) -> None:
        if text not in self.said:
            self.said.add(text)
            log.warning("%s %s", self.name, text)


@contextmanager
def parsing(path: object, kind: str) -> Iterator[None]:
    """Turns any failure of a library call into a one-line ValueError, and drops the library's warnings."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except PermissionError:
        raise
    except Exception as error:
        detail = " ".join(str(error).split())[:160].rstrip(".") or type(error).__name__
        raise ValueError(
            f"{path} cannot be read as {kind}: it is truncated or damaged ({detail}). Copy or export it again."
        ) from None


@contextmanager
def naming(path: object) -> Iterator[None]:
    """Puts the file's name before a complaint about the values in it."""
    try:
        yield
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path}: {error}") from None
