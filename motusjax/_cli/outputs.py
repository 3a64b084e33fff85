"""Checking, before any work, that an output can be written and that nothing is lost by it."""

import logging
import os
import re
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from .._fit.checkpoint import LABEL, DamagedChunkError, OtherInputsError
from .._fit.result import Result
from ..io._files import header_lines
from ..io._formats.dicom_files import DOSE, PLAN, SEGMENTATIONS, STRUCTURE_SET, find_series, is_dicom, is_of_class
from ..io._formats.table import START
from .console import is_first_process

Inputs = Iterable[Path | None]
_PAIRED = (".cfl", ".hdr", ".img")
_DATA_FILE = re.compile(r"(?:ElementDataFile\s*=|data ?file\s*:)\s*(.+)", re.IGNORECASE)


def output_file(path: Path, inputs: Inputs, force: bool) -> Path:
    """Where to write `path`: the file itself, or the one that it links to."""
    protect_inputs([path], inputs)
    if path.exists() and not path.is_file():
        raise ValueError(f"{path} is a {'folder' if path.is_dir() else 'pipe or device'}: give a file name.")
    if path.exists() and not force:
        raise ValueError(f"{path} exists: choose another name, or replace it with --force.")
    target = Path(os.path.realpath(path)) if path.is_symlink() else path
    if not target.parent.is_dir():
        raise ValueError(f"The folder {target.parent} does not exist: create it or choose another.")
    _require_writable(target.parent)
    return target


def output_folder(folder: Path, earlier: list[Path], inputs: Inputs, force: bool) -> None:
    """Check a folder that may not exist yet. `earlier` are its files that the output would mix with or replace."""
    protect_inputs(earlier, inputs)
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir():
        raise ValueError(f"{nearest} is a file: give a folder.")
    if earlier and not force:
        raise ValueError(f"{earlier[0]} exists: choose another folder, or replace the earlier export with --force.")
    _require_writable(nearest)


def protect_inputs(outputs: list[Path], inputs: Inputs) -> None:
    """Refuse outputs that are an input or a part of one, under whatever name."""
    taken = {_identity(path): path for path in outputs}
    existing = any(path.exists() for path in outputs)
    for given in filter(None, inputs):
        for part in _parts(given) if existing else [given]:
            if clash := taken.get(_identity(part)):
                what = "an input" if clash == given else f"the input {given}, or a part of it"
                raise ValueError(f"{clash} is {what}, which is never overwritten: choose another output.")


def _identity(path: Path) -> object:
    try:
        status = path.stat()
    except OSError:
        return os.path.realpath(path)
    return status.st_dev, status.st_ino


def _parts(path: Path) -> Iterator[Path]:
    """Every file that reading `path` may draw on."""
    yield path
    if path.is_dir():
        yield from filter(_is_dicom, path.rglob("*"))
        return
    if is_of_class((DOSE,), path, start := _start(path, START)):
        yield from (plane.path for series in find_series(path) for plane in series)
    elif is_dicom(start) and not is_of_class((STRUCTURE_SET, PLAN, *SEGMENTATIONS), path, start):
        yield from filter(_is_dicom, path.parent.iterdir())
    stem = path.with_suffix("") if path.suffix.lower() in _PAIRED else path
    if stem != path or not path.exists():
        yield from (Path(f"{stem}{ending}") for paired in _PAIRED for ending in (paired, paired.upper()))
    if path.suffix.lower() in (".mhd", ".mha", ".nhdr", ".nrrd"):
        yield from _detached_data(path)


def _detached_data(header: Path) -> Iterator[Path]:
    lines = header_lines(_start(header, 1 << 18))
    for index, line in enumerate(lines):
        if match := _DATA_FILE.fullmatch(line):
            name = match[1]
            if name.upper().startswith("LIST"):
                yield from (header.parent / listed for listed in lines[index + 1 :] if listed.isprintable())
            elif "%" in name:
                yield from header.parent.glob(re.sub(r"%\d*d", "*", name.split()[0]).lstrip("/"))
            yield header.parent / name
            return


def _is_dicom(path: Path) -> bool:
    return is_dicom(_start(path, 132))


def _start(path: Path, size: int) -> bytes:
    if not (path.is_file() and os.access(path, os.R_OK)):
        return b""
    with path.open("rb") as file:
        return file.read(size)


def _require_writable(folder: Path) -> None:
    try:
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise ValueError(f"The folder {folder} cannot be written to ({error.strerror}): choose another.") from None


# The checkpoint folder that lets an interrupted command carry on.


def checkpoint_beside(output: Path, inputs: Inputs) -> Path:
    folder = output.with_name(f"{output.name}.checkpoint")
    for path in filter(None, inputs):
        if path.resolve().is_relative_to(folder.resolve()):
            raise ValueError(f"The input {path} lies in {folder}, which is removed after the fit: move it.")
    return folder


def fit_resumably(fit: Callable[[], Result], folder: Path, force: bool) -> Result:
    """Call `fit`, which keeps its finished frames in `folder`. With `force`, those of other inputs are dropped."""
    _remove_if_unused(folder)
    if _holds_work(folder):
        logging.getLogger("motusjax").info("Found the checkpoint %s of an unfinished run.", folder)
    try:
        try:
            return fit()
        except DamagedChunkError:
            if not force:
                raise
        except OtherInputsError as error:
            if not force:
                raise ValueError(
                    f"The checkpoint {folder} was made with different inputs or options: "
                    "repeat the earlier command to resume it, or start afresh with --force."
                ) from error
        logging.getLogger("motusjax").info("It does not match this run: starting afresh.")
        remove_checkpoint(folder)
        return fit()
    except KeyboardInterrupt:
        if not _holds_work(folder):
            raise KeyboardInterrupt("No frame had finished: run the same command to start again.") from None
        raise KeyboardInterrupt(f"The finished frames are in {folder}: run the same command to resume.") from None
    finally:
        _remove_if_unused(folder)


def remove_checkpoint(folder: Path) -> None:
    if is_first_process() and _is_checkpoint(folder):
        shutil.rmtree(folder, ignore_errors=True)


def _is_checkpoint(folder: Path) -> bool:
    return (folder / LABEL).is_file()


def _holds_work(folder: Path) -> bool:
    return _is_checkpoint(folder) and any(path.name != LABEL for path in folder.glob("[!.]*"))


def _remove_if_unused(folder: Path) -> None:
    """A checkpoint without work would only stand in the way of a corrected command."""
    if not _holds_work(folder):
        remove_checkpoint(folder)
