"""Finished frames on disk, so that an interrupted series resumes where it stopped."""

import dataclasses
import hashlib
import re
import zipfile
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Int

from .._core.arrays import real_dtype
from .._core.atomic import PathLike, atomic_write
from .._core.grid import Grid, bounded_grid
from .._models.bspline import BSpline
from .._models.low_rank import lacks_components
from .._models.model import Model, checked_displacement, field_of, probe_grid, rest_parameters
from .._models.penalties import Penalty
from .._motion.motion import Motion
from .conclude import FrameFits
from .problem import Problem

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


class Steps:
    """The steps of a longer run, each kept in a file of `folder` once it is done. Without a folder nothing is kept.

    Several hosts must all take the same steps, so they keep only what `folder_for` lets a `Checkpoint` keep.
    """

    def __init__(self, folder: PathLike | None, inputs: Any) -> None:
        self._folder = None if folder is None else Path(folder).expanduser()
        if folder is not None:
            Checkpoint(folder, inputs).restore((np.zeros(0),))  # type: ignore[arg-type]

    def folder_for(self, name: str) -> Path | None:
        return None if self._folder is None else self._folder / name

    def array(self, name: str, compute: Callable[[], np.ndarray]) -> np.ndarray:
        def save(values: np.ndarray, path: Path) -> None:
            with atomic_write(path) as draft:
                np.save(draft, values)

        return self.file(f"{name}.npy", compute, save, np.load)

    def file(
        self, name: str, compute: Callable[[], Any], save: Callable[[Any, Path], None], load: Callable[[Path], Any]
    ) -> Any:
        """What `compute` gives, or gave in an earlier run."""
        if self._folder is None or jax.process_count() > 1:
            return compute()
        if not (path := self._folder / name).exists():
            save(found := compute(), path)
            return found
        try:
            return load(path)
        except (OSError, ValueError, EOFError) as error:
            raise DamagedChunkError(f"{path} is damaged: delete it, and that step is computed again.") from error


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


# A digest of the inputs of a fit, by which a checkpoint knows them. It covers what a user's code computes.


# They differ from run to run.
_ADDRESSES = re.compile(r"0x[0-9a-fA-F]{6,}")


def fingerprint(inputs: Any) -> str:
    digest = hashlib.sha256()
    for part in _parts(inputs):
        digest.update(_ADDRESSES.sub("", part).encode(errors="replace") + b"\0" if isinstance(part, str) else part)
    return digest.hexdigest()


def computations(model: Model, penalties: Sequence[Penalty], grid: Grid) -> list[Any]:
    """What those that are a user's compute. Their fields do not show their closures, globals or code."""
    if lacks_components(model):
        # It has no displacement before it is fitted.
        return computations(BSpline(), penalties, grid)
    found, rest = [], np.asarray(rest_parameters(model, grid), real_dtype())
    if _is_users(model):
        points = bounded_grid(grid, 4).points.reshape(-1, grid.ndim).astype(real_dtype())
        found += [rest, _traced(lambda values, at: checked_displacement(model, values, at, grid), rest, points)]

    def cost(penalty: Penalty, values: Any) -> Any:
        return penalty(field_of(model, values, grid, probe_grid(model, grid, 2)))

    return found + [_traced(partial(cost, penalty), rest) for penalty in penalties if _is_users(penalty)]


def _is_users(value: Any) -> bool:
    return type(value).__module__.partition(".")[0] != "motusjax"


def _traced(function: Callable[..., Any], parameters: np.ndarray, *others: np.ndarray) -> list[Any]:
    """The program and its constants, which are the same on any machine, as its values would not be."""
    program = jax.make_jaxpr(function)(parameters, *others)
    found = [text := str(program), *_constants(program)]
    if "callback" in text:
        # What a callback does shows only in its values.
        trial = parameters + np.random.default_rng(0).normal(0, 0.1, parameters.shape).astype(parameters.dtype)
        found.append(jax.jit(function)(trial, *others))
    return found


def _constants(program: Any) -> Iterator[Any]:
    """The text of a program leaves out the contents of its arrays."""
    equations = getattr(program, "eqns", ())
    literals = [one.val for equation in equations for one in equation.invars if hasattr(one, "val")]
    yield from (one if eqx.is_array(one) else np.asarray(one) for one in (*getattr(program, "consts", ()), *literals))
    for equation in equations:
        for inner in jax.tree.leaves(equation.params):
            yield from _constants(inner)


def _parts(value: Any) -> Iterator[Any]:
    if eqx.is_array(value):
        yield f"{value.dtype}{value.shape}"
        is_key = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
        array = np.ascontiguousarray(jax.random.key_data(value) if is_key else value)
        yield repr(array.tolist()) if array.dtype == object else array.reshape(-1).view(np.uint8).data
    elif isinstance(value, tuple | list | dict):
        yield f"{len(value)} items"
        for item in value.items() if isinstance(value, dict) else value:
            yield from _parts(item)
    elif dataclasses.is_dataclass(value) and not isinstance(value, type):
        yield type(value).__name__
        yield from _parts([getattr(value, field.name) for field in dataclasses.fields(value)])
    else:
        yield getattr(value, "__qualname__", None) or repr(value)
