"""The named arrays in NumPy and MATLAB files. Fields of a MATLAB structure are named `structure.field`."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ._formats import Format
from ._messages import by, parsing

_PIECE = 1 << 22  # values read at a time


@dataclass(frozen=True)
class _Stored:
    """An array of a version 7.3 MATLAB file, read only when it is needed."""

    path: Path
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        import h5py

        with parsing(self.path, Format.MATLAB), h5py.File(self.path, "r") as file:
            stored = file[self.name]
            values = np.empty(stored.shape, self.dtype)
            # Pieces are cut along the slowest axis that has any length.
            axis = next((axis for axis, n in enumerate(stored.shape) if n > 1), 0)
            step = max(1, _PIECE * stored.shape[axis] // stored.size, stored.chunks[axis] if stored.chunks else 1)
            for start in range(0, stored.shape[axis], step):
                where = (slice(None),) * axis + (slice(start, start + step),)
                piece = stored[where]
                values[where] = piece["real"] + 1j * piece["imag"] if piece.dtype.names else piece
        return values.T


class Variables:
    """The numeric arrays of a file, and its short texts."""

    def __init__(self, path: Path, kind: Format) -> None:
        self.path = path
        with parsing(path, kind):
            found = dict(_numpy(path) if kind is Format.NUMPY else _matlab(path))
        self.arrays = {name: v for name, v in found.items() if v.dtype.kind in "biufc" and 0 not in v.shape}
        self.texts = {name: str(v.item()) for name, v in found.items() if v.dtype.kind == "U" and v.size == 1}

    def listing(self) -> str:
        entries = [f"{name} ({by(array.shape)})" for name, array in self.arrays.items()]
        return ", ".join(entries[:12] + ["..."] * (len(entries) > 12)) or "no numeric arrays"

    def find(self, names: Sequence[str]) -> str | None:
        """The one variable or field with the first of `names` that occurs, in any case."""
        for wanted in names:
            matches = [name for name in self.arrays if f".{name.lower()}".endswith(f".{wanted.lower()}")]
            if len(matches) == 1:
                return matches[0]
        return None

    def optional(self, *names: str) -> np.ndarray | None:
        name = self.find(names)
        return None if name is None else np.asarray(self.arrays[name])

    def choose(self, variable: str | None, usual: Sequence[str], what: str, *, axes: int) -> str:
        """`variable`, or else one with a usual name, or else the only one with at least `axes` axes."""
        if variable is not None:
            name = variable if variable in self.arrays else self.find([variable])
            if name is None:
                raise ValueError(f"{self.path} has no numeric variable {variable!r}; it holds {self.listing()}.")
            return name
        possible = [name for name, array in self.arrays.items() if sum(n > 1 for n in array.shape) >= axes]
        name = self.find(usual) or (possible[0] if len(possible) == 1 else None)
        if name is None and possible:
            raise ValueError(f"{self.path} holds {self.listing()}: say which is {what} with variable (--variable).")
        if name is None:
            raise ValueError(f"{self.path} holds {self.listing()}, and nothing with the shape of {what}.")
        return name


def _numpy(path: Path) -> Iterator[tuple[str, Any]]:
    with path.open("rb") as file:
        if file.read(2) != b"PK":
            yield "array", np.load(path, mmap_mode="r")
            return
        file.seek(0)
        with np.load(file) as archive:
            for name in archive.files:
                try:
                    yield name, np.asarray(archive[name])
                except ValueError as error:
                    if "allow_pickle" not in str(error):  # pickled objects can run code, and are left unread
                        raise


def _matlab(path: Path) -> Iterator[tuple[str, Any]]:
    import h5py
    from scipy.io import loadmat

    if h5py.is_hdf5(path):
        with h5py.File(path, "r") as file:
            yield from _hdf5_fields(path, file)
    else:
        yield from _fields({k: v for k, v in loadmat(path, appendmat=False).items() if not k.startswith("__")}, "")


def _fields(values: dict[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for name, value in values.items():
        if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
            yield from _fields({field: value[field].item() for field in value.dtype.names}, f"{prefix}{name}.")
        elif isinstance(value, np.ndarray):
            yield prefix + name, value


def _hdf5_fields(path: Path, group: Any) -> Iterator[tuple[str, Any]]:
    import h5py

    for key, item in group.items():
        if key.startswith("#") or "MATLAB_empty" in item.attrs or "MATLAB_sparse" in item.attrs:
            continue
        name = item.name[1:].replace("/", ".")
        if isinstance(item, h5py.Group):
            yield from _hdf5_fields(path, item)
        elif item.attrs.get("MATLAB_class") in (b"char", "char"):
            yield name, np.array("".join(map(chr, item[()].ravel()[:64])))
        elif item.ndim and "MATLAB_object_decode" not in item.attrs:
            dtype = np.result_type(item.dtype["real"], np.complex64) if item.dtype.names else item.dtype
            yield name, _Stored(path, item.name, item.shape[::-1], dtype)
