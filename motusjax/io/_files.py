"""What all readers share: one-line errors that name the file, and safe ways to open and decode it."""

import codecs
import dis
import errno
import logging
import os
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from .._core.damage import BoundedFile, Hdf5Stream, refers_to_other_files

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
        raise damaged(path, kind, error) from None


@contextmanager
def reading(path: object, kind: object) -> Iterator[None]:
    """Around all work on a file's content, which damage can make fail in any line. What a reader raises on purpose
    passes. Numbers that overflow become infinite without a word, and the checks of images and k-space refuse those."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (OSError, Warning):
        raise
    except Exception as error:
        if _is_deliberate(error):
            raise
        raise damaged(path, kind, error) from error


def _is_deliberate(error: Exception) -> bool:
    """Whether it comes from a `raise` statement of this package."""
    last = error.__traceback__
    while last is not None and last.tb_next is not None:
        last = last.tb_next
    assert last is not None
    code, module = last.tb_frame.f_code.co_code, last.tb_frame.f_globals.get("__name__", "")
    return module.startswith("motusjax.") and dis.opname[code[last.tb_lasti]] == "RAISE_VARARGS"


def damaged(path: object, kind: object, cause: object) -> ValueError:
    detail = " ".join(str(cause).split())[:160].rstrip(".") or type(cause).__name__
    return ValueError(
        f"{path} cannot be read as {kind}: it is truncated or damaged ({detail}). Copy or export it again."
    )


@contextmanager
def naming(path: object) -> Iterator[None]:
    """Puts the file's name before a complaint about the values in it."""
    try:
        yield
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path}: {error}") from None


# Decoding the text headers that people open and save in editors.


def decoded(content: bytes) -> str:
    """Keys and numbers are ASCII, so a code page does not matter."""
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return content.decode("utf-16" if wide else "utf-8-sig", errors="replace")


def header_lines(content: bytes, *, strip: bool = True) -> list[str]:
    return [line.strip() if strip else line for line in decoded(content).splitlines()]


# Opening HDF5 and DICOM files, with the guards of `_core.damage`.


@contextmanager
def hdf5_file(path: Path, kind: str = "HDF5") -> Iterator[Any]:
    import h5py

    with Hdf5Stream(path) as stream:
        with parsing(path, kind):
            file = h5py.File(stream, "r")
            if refers_to_other_files(file):
                file.close()
                file = h5py.File(path, "r")
        with file:
            yield file


def is_hdf5_with(test: Callable[[Any], bool]) -> Callable[[Path, bytes], bool]:
    """Recognises the HDF5 files whose root group passes `test`."""

    def recognises(path: Path, start: bytes) -> bool:
        if not start.startswith(b"\x89HDF"):
            return False
        with hdf5_file(path) as file, parsing(path, "HDF5"):
            return test(file)

    return recognises


def read_dicom(path: Path, **options: Any) -> Any:
    import pydicom

    with BoundedFile(path) as file:
        dataset: Any = pydicom.dcmread(file, force=True, **options)
    if options.get("defer_size") and dataset.buffer is None:
        dataset.fileobj_type = BoundedFile  # values that were put off are read through it
    return dataset
