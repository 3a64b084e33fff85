"""MATLAB files of versions 5 to 7.3. Fields of a structure are named `structure.field`."""

import io
import math
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..._core.damage import BoundedFile, require_bytes, within_file
from .._arrays import Variables
from .._files import hdf5_file, parsing
from .format import Format

_PIECE = 1 << 22  # values read at a time
# Version 5's numbers for the types of elements and for the classes of arrays, and its flag for a complex one.
_VALUE_TYPES, _MATRIX, _COMPRESSED = (1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18), 14, 15
_PLAIN_CLASSES, _SPARSE, _OPAQUE, _COMPLEX = range(4, 16), 5, 17, 0x800


@dataclass(frozen=True)
class _Stored:
    """An array of a version 7.3 MATLAB file, read only when it is needed."""

    path: Path
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        with hdf5_file(self.path, "MATLAB") as file, parsing(self.path, "MATLAB"):
            stored = within_file(self.path, file[self.name])
            values = np.empty(stored.shape, self.dtype)
            # Pieces are cut along the slowest axis that has any length.
            axis = next((axis for axis, n in enumerate(stored.shape) if n > 1), 0)
            step = max(1, _PIECE * stored.shape[axis] // stored.size, stored.chunks[axis] if stored.chunks else 1)
            for start in range(0, stored.shape[axis], step):
                where = (slice(None),) * axis + (slice(start, start + step),)
                piece = stored[where]
                values[where] = piece["real"] + 1j * piece["imag"] if piece.dtype.names else piece
        return values.T


def _variables(path: Path) -> Variables:
    import h5py

    kind = "MATLAB (version 5 to 7.3)"
    if h5py.is_hdf5(path):
        with hdf5_file(path, kind) as file, parsing(path, kind):
            return Variables(path, dict(_hdf5_fields(path, file)), column_major=True)
    with parsing(path, kind):
        return Variables(path, dict(_version_5_fields(path)), column_major=True)


def _version_5_fields(path: Path) -> Iterator[tuple[str, Any]]:
    """SciPy trusts a variable's types and sizes, and crashes on wrong ones. So it gets each once that is checked."""
    from scipy.io import loadmat

    with BoundedFile(path) as file:
        header = file.read(128)
        if (order := {b"IM": "<", b"MI": ">"}.get(header[126:])) is None:
            raise ValueError("its header has no byte order")
        while tag := file.read(8):
            kind, size = struct.unpack(f"{order}II", tag)
            require_bytes(file.tell() + size, file.size)
            content = header + (zlib.decompress(file.read(size)) if kind == _COMPRESSED else tag + file.read(size))
            _check_matrix(memoryview(content)[128 + 8 :], order)
            yield from _fields({k: v for k, v in loadmat(io.BytesIO(content)).items() if not k.startswith("__")}, "")


def _check_matrix(content: memoryview, order: str) -> None:
    """Its elements are flags, dimensions, a name, and numbers or further matrices (MAT-File Format, chapter 1)."""
    elements, at = [], 0
    while at + 8 <= len(content):
        kind, size = struct.unpack_from(f"{order}II", content, at)
        # A small element has its size beside its type, and its data in place of the size.
        kind, size, start = (kind & 0xFFFF, kind >> 16, at + 4) if kind >> 16 else (kind, size, at + 8)
        if kind not in (*_VALUE_TYPES, _MATRIX):
            raise ValueError(f"it has an element of the unknown type {kind}")
        require_bytes(start + size, len(content))
        elements.append((kind, content[start : start + size]))
        at = start + size + -(start + size) % 8
    if not elements:
        return
    flags, inner = (
        struct.unpack_from(f"{order}I", elements[0][1])[0],
        [one for kind, one in elements if kind == _MATRIX],
    )
    kind, parts = flags & 0xFF, 1 + bool(flags & _COMPLEX)
    if kind in _PLAIN_CLASSES and (inner or len(elements) < 3 + parts + 2 * (kind == _SPARSE)):
        raise ValueError("an array lacks its values")
    if kind not in (_SPARSE, _OPAQUE):  # a structure without fields takes no room, whatever its size
        require_bytes(math.prod(np.frombuffer(elements[1][1], f"{order}i4").tolist()), len(content) + _PIECE)
    for matrix in inner:
        _check_matrix(matrix, order)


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
            yield name, np.array("".join(map(chr, within_file(path, item)[()].ravel()[:64])))
        elif item.ndim and "MATLAB_object_decode" not in item.attrs:
            dtype = np.result_type(item.dtype["real"], np.complex64) if item.dtype.names else item.dtype
            yield name, _Stored(path, item.name, item.shape[::-1], dtype)


MATLAB = Format("MATLAB", lambda _, start: start.startswith(b"MATLAB"), (".mat",), variables=_variables)
