"""An HDF5 file of motusjax, and the groups of arrays in it. Its layout is described in docs/result-format.md."""

import contextlib
import dataclasses
import io
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import equinox as eqx
import numpy as np

from .._support.atomic import PathLike, atomic_write

FORMAT_VERSION = 2


@contextlib.contextmanager
def new_file(path: PathLike) -> Iterator[Any]:
    import h5py

    # HDF5 can crash the interpreter when a write fails, so it writes to memory.
    memory = io.BytesIO()
    with atomic_write(path) as draft:
        with h5py.File(memory, "w") as file:
            file.attrs.update(format="motusjax", format_version=FORMAT_VERSION)
            yield file
        draft.write_bytes(memory.getbuffer())


@contextlib.contextmanager
def opened(path: PathLike) -> Iterator[Any]:
    import h5py

    path = Path(path).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}: check the path.")
    try:
        with h5py.File(path, "r") as file:
            if file.attrs.get("format") != "motusjax":
                raise ValueError(f"{path} is not a motusjax result: give a file that reconstruct wrote.")
            if (version := file.attrs["format_version"]) > FORMAT_VERSION:
                raise ValueError(f"{path} has format version {version}, which is newer than this motusjax: upgrade it.")
            yield file
    except PermissionError:
        raise
    except (OSError, KeyError, RuntimeError) as error:
        raise ValueError(f"{path} is damaged, cut short or not a motusjax result: copy or compute it again.") from error


def write_arrays(group: Any, parts: Any) -> None:
    """A dataset for each array of a dictionary, named tuple or module, and a group for each of its parts."""
    named = parts if isinstance(parts, dict) else parts._asdict() if hasattr(parts, "_asdict") else vars(parts)
    for field, value in named.items():
        name = field.lstrip("_")
        if isinstance(value, dict | tuple | eqx.Module):
            write_arrays(group.create_group(name), value)
        elif value is not None:
            # HDF5 has no checksum for a single number, or for none.
            group.create_dataset(name, data=np.asarray(value), fletcher32=np.ndim(value) > 0 and np.size(value) > 0)


def read_arrays(item: Any, kind: Any, kinds: Mapping[str, type]) -> Any:
    """An array, or a group of them as a `kind`. `kinds` has the kind of each group within it, by its name."""
    if hasattr(item, "dtype"):
        return np.asarray(item[()])
    fields = kind._fields if issubclass(kind, tuple) else [field.name for field in dataclasses.fields(kind)]
    names = {field.lstrip("_"): field for field in fields}
    return kind(**{names[name]: read_arrays(part, kinds.get(name), kinds) for name, part in item.items()})
