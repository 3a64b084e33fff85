"""Opening HDF5 and other binary files so that a damaged length can neither hang a library nor fill the memory."""

import io
import os
import struct
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

_BEST_DEFLATION = 1032  # the most that zlib can shrink anything
_MOST_UNWRITTEN = 2**30  # bytes of zeros that take no room, as the blank reference of a motion of 640³ voxels does

_ENTRY = 16  # bytes in the header of an HDF5 heap, in that of an object in it, and in a pointer to such an object


def require_bytes(announced: float, stored: int, *, compressed: bool = False) -> None:
    """Libraries allocate what a header announces before they find that the file is shorter."""
    if not 0 <= announced <= stored * (_BEST_DEFLATION if compressed else 1):
        raise EOFError(f"it announces {announced} bytes and holds {stored}")


class BoundedFile(io.BufferedReader):
    """Python allocates all that `read` asks for, so this asks for no more than the file holds."""

    def __init__(self, path: str | Path, mode: str = "rb") -> None:
        super().__init__(io.FileIO(os.fspath(path)))
        self.size = os.fstat(self.fileno()).st_size

    def read(self, size: int | None = -1, /) -> bytes:
        return super().read(size if size is None else min(size, self.size))


class Hdf5Stream(BoundedFile):
    """HDF5 keeps texts and readouts in global heaps, and never returns from one whose objects do not fill it (HDF5
    File Format Specification, III.E). So each heap is walked when the library comes to it."""

    def readinto(self, buffer: Any, /) -> int:
        start, count = self.tell(), super().readinto(buffer)
        if count >= _ENTRY and bytes(buffer[:5]) == b"GCOL\x01":
            at, end = start + _ENTRY, start + int.from_bytes(bytes(buffer[8:_ENTRY]), "little")
            require_bytes(end, self.size)
            while at + _ENTRY <= end:
                self.seek(at)
                number, size = struct.unpack("<H6xQ", self.read(_ENTRY))
                step = _ENTRY + size + -size % 8 if number else size  # object 0 is the free space
                if not _ENTRY <= step <= end - at:
                    raise ValueError("a heap does not add up")
                at += step
            self.seek(start + count)
        return count


def within_file(path: Path, dataset: Any, rows: slice = slice(None)) -> Any:
    """The dataset, once neither it nor a text or readout in these `rows` announces more than the file can hold."""
    if dataset.file.driver != "fileobj":  # it may lie in another file: see `refers_to_other_files`
        return dataset
    size, dtype, filtered = path.stat().st_size, dataset.dtype, dataset.id.get_create_plist().get_nfilters() > 0
    announced = dataset.nbytes if dataset.shape is not None else 0
    if announced > _MOST_UNWRITTEN or dataset.id.get_storage_size():
        require_bytes(announced, size, compressed=dataset.chunks is not None)
    _check_fields(dtype)
    if dataset.fletcher32 and not rows.start:  # HDF5 crashes on a chunk that is shorter than its checksum
        dataset.id.chunk_iter(lambda chunk: require_bytes(chunk.size - 4, size))
    if not dtype.hasobject or filtered or not dataset.size or dataset.ndim > 1:
        return dataset
    width = dataset.id.get_type().get_size() if dtype.fields else _ENTRY
    (first, last, _), stored = rows.indices(dataset.size), []
    if dataset.chunks:
        count = dataset.chunks[0]
        require_bytes(count * width, size)
        for row in range(first - first % count, last, count):
            with suppress(RuntimeError):  # a chunk that was never written
                stored.append(dataset.id.read_direct_chunk((row,), out=bytearray(count * width))[1])
    elif (start := dataset.id.get_offset()) is not None:
        with BoundedFile(path) as file:
            file.seek(start + first * width)
            stored.append(file.read((last - first) * width))
    records = np.frombuffer(b"".join(stored), np.uint8).reshape(-1, width)
    for kind, offset, *_ in dtype.fields.values() if dtype.fields else [(dtype, 0)]:
        if kind.hasobject:  # a pointer starts with the number of values that it leads to
            require_bytes(int(records[:, offset : offset + 4].copy().view("<u4").max(initial=0)), size)
    return dataset


def _check_fields(dtype: np.dtype) -> None:
    """h5py makes a damaged type into one whose fields overlap, and then writes numbers over its own pointers."""
    end = 0
    for kind, offset, *_ in sorted((dtype.base.fields or {}).values(), key=lambda field: field[1]):
        if offset < end or (end := offset + kind.itemsize) > dtype.base.itemsize:
            raise ValueError("the fields of its records overlap")
        _check_fields(kind)


def refers_to_other_files(file: Any) -> bool:
    """Whether it has external links or virtual datasets, which HDF5 follows only in a file that it opens by name."""
    import h5py

    def is_elsewhere(name: str, link: Any) -> bool | None:
        own = isinstance(link, h5py.HardLink) and isinstance(item := file[name], h5py.Dataset)
        return isinstance(link, h5py.ExternalLink) or (own and (item.is_virtual or bool(item.external))) or None

    return bool(file.visititems_links(is_elsewhere))


def check_hdf5(path: Path) -> None:
    """Visits all that a file holds, for a reader that opens it by its name."""
    import h5py

    def visit(_: str, item: Any) -> None:
        dict(item.attrs)
        if isinstance(item, h5py.Dataset) and within_file(path, item).dtype.hasobject:
            item[()]

    with Hdf5Stream(path) as stream, h5py.File(stream, "r") as file:
        visit("", file)
        file.visititems(visit)
