"""The checkpoint folder that lets an interrupted command carry on."""

import logging
import shutil
from collections.abc import Callable
from pathlib import Path

from .._fit.checkpoint import LABEL, DamagedChunkError, OtherInputsError
from .._fit.result import Result
from .console import is_first_process
from .outputs import Inputs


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
