"""Siemens raw data (.dat, TWIX) of software VB, and of VD, VE and XA with their several measurements in a file."""

import itertools
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ...common.containers import BoundedFile
from ...common.request import Select
from ...raw.source import NOISE, Acquisition, Source, chosen_measurement
from ..format import Format
from .blocks import Measurement, acquisitions, truncated
from .protocol import Protocol


def _recognises(_: Path, start: bytes) -> bool:
    if len(start) < 24:
        return False
    first, count, _, offset = struct.unpack_from("<IIQQ", start)
    return 0 < count <= 64 and (start[8:15] == b"Config\0" or (first == 0 and 160 <= offset <= 1 << 20))


@contextmanager
def _open(path: Path, select: Select) -> Iterator[Source]:
    with BoundedFile(path) as file:
        found = _measurements(path, file)
        index = chosen_measurement(path, [one.protocol for one in found], select)
        file.seek(found[index].start)
        protocol = Protocol(path, file)
        readouts = _with_noise(path, file, acquisitions(path, file, found[index], protocol), found[:index])
        facts = {"measurement": f"{index} of 0 to {len(found) - 1}"} if len(found) > 1 else {}
        yield Source(str(path), [protocol.encoding()], readouts, True, table=protocol.table, sign=1, facts=facts)


def _measurements(path: Path, file: BinaryIO) -> list[Measurement]:
    from twixtools.hdr_def import MrParcRaidFileEntry

    size, (first, count) = path.stat().st_size, struct.unpack("<II", file.read(8))
    if first:  # the length of the only measurement's protocol
        found = [Measurement(0, size, "", True)]
    else:
        content = file.read(count * MrParcRaidFileEntry.itemsize)
        if len(content) < count * MrParcRaidFileEntry.itemsize:
            raise truncated(path)
        entries = np.frombuffer(content, MrParcRaidFileEntry)[["off_", "len_", "protName_"]].tolist()
        # A scan that was stopped has no length.
        found = [Measurement(at, at + n if n else size, name.decode("latin-1"), False) for at, n, name in entries]
    for one in found:
        file.seek(min(one.start, size))
        if one.stop > size or one.start + max(int.from_bytes(file.read(4), "little"), 8) > one.stop:
            raise truncated(path)
    return found


def _with_noise(
    path: Path, file: BinaryIO, own: Iterator[Acquisition], earlier: list[Measurement]
) -> Iterator[Acquisition]:
    """A scan that does not begin with noise readouts has those of the adjustment before it."""
    for first in itertools.islice(own, 1):
        for measurement in () if first.flags & NOISE else reversed(earlier):
            noise = [
                one for one in acquisitions(path, file, measurement, None) if len(one.samples) == len(first.samples)
            ]
            yield from noise
            if noise:
                break
        yield first
    yield from own


SIEMENS = Format("Siemens", _recognises, (".dat",), raw=_open)
