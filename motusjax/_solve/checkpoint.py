"""Finished frames on disk, so that an interrupted series resumes where it stopped."""

import zipfile
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Int

from .._motion import Motion
from .._result.fingerprint import computations, fingerprint
from .._support.atomic import PathLike, atomic_write
from .problem import Problem
from .summary import FrameFits

# Only a folder with this file is a checkpoint.
LABEL = "inputs.sha256"


class OtherInputsError(ValueError):
    """The checkpoint belongs to another run."""


class DamagedChunkError(ValueError):
    """One file of the checkpoint cannot be read. The others can be kept."""


_REFUSALS = (OtherInputsError, DamagedChunkError, ValueError, OSError)


class Checkpoint:
    """A folder with a fingerprint of the inputs and one file for each finished chunk. Only the first host uses it."""

    def __init__(self, folder: PathLike, inputs: Any) -> None:
        self.folder, self.fingerprint = Path(folder).expanduser(), _fingerprint(inputs)

    def restore(self, into: FrameFits) -> Bool[np.ndarray, " frames"]:
        """Fill `into` with the finished frames on every host, and say which they are."""
        done, refusal = np.zeros(len(into[0]), bool), None
        if jax.process_index() == 0:
            try:
                self._claim()
                self._read(into, done)
            except (OSError, ValueError) as error:
                refusal = error
        # The other hosts must hear of a refusal too, or they would wait for the first for ever.
        refused = np.array([isinstance(refusal, kind) for kind in _REFUSALS])
        _broadcast(refused)
        if refused.any():
            raise refusal or _REFUSALS[refused.argmax()](f"The first host refused the checkpoint {self.folder}.")
        for array in (done, *jax.tree.leaves(into)):
            _broadcast(array)
        return done

    def write(self, frames: Int[np.ndarray, " n"], fits: FrameFits) -> None:
        if jax.process_index() == 0:
            with atomic_write(self.folder / f"frames-{frames[0]:06d}.npz") as draft:
                np.savez(draft, frames=frames, **_named(fits))

    def _claim(self) -> None:
        if self.folder.is_file():
            raise ValueError(f"The checkpoint {self.folder} is a file: give a folder.")
        self.folder.mkdir(parents=True, exist_ok=True)
        label = self.folder / LABEL
        if not label.exists():
            if any(self.folder.glob("[!.]*")):
                raise ValueError(f"{self.folder} holds other files: give a new or empty folder as the checkpoint.")
            with atomic_write(label) as draft:
                draft.write_text(self.fingerprint)
        elif label.read_text() != self.fingerprint:
            raise OtherInputsError(
                f"The checkpoint {self.folder} was made with different inputs or options, or another model or penalty: "
                "use the same ones to resume, or delete it or name another folder to start again."
            )

    def _read(self, into: FrameFits, done: Bool[np.ndarray, " frames"]) -> None:
        for path in sorted(self.folder.glob("frames-*.npz")):
            try:
                with path.open("rb") as file, np.load(file, allow_pickle=False) as chunk:
                    frames = chunk["frames"]
                    for name, array in _named(into).items():
                        array[frames] = chunk[name]
            except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
                raise DamagedChunkError(f"{path} is damaged: delete it, and its frames are computed again.") from error
            done[frames] = True


def _named(fits: FrameFits) -> dict[str, Any]:
    return {path[-1].name: array for path, array in jax.tree.leaves_with_path(fits)}


def _broadcast(array: np.ndarray) -> None:
    """Overwrite `array` with the first host's. It travels as bytes, so that JAX does not narrow it."""
    if jax.process_count() > 1:
        from jax.experimental import multihost_utils

        raw = array.reshape(-1).view(np.uint8)
        raw[:] = multihost_utils.broadcast_one_to_all(raw)


def _fingerprint(inputs: Any) -> str:
    """Of all arrays and options, and of what the models and penalties of the problems and motions compute."""
    code = []
    for part in jax.tree.leaves(inputs, lambda part: isinstance(part, Problem | Motion)):
        if isinstance(part, Problem):
            code += computations(part.model, part.penalties, part.reference.grid)
        elif isinstance(part, Motion):
            code += computations(part.model, (), part.grid)
    return fingerprint((inputs, code))
