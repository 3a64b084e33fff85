"""The header and the acquisitions of an ISMRMRD file or an MRD stream, a few at a time."""

from collections.abc import Generator, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from ._formats import Format
from ._messages import parsing
from ._mrd_header import Encoding, read_encodings

_PIECE = 256  # acquisitions read at a time


def _flags(*numbers: int) -> int:
    return sum(1 << (number - 1) for number in numbers)


_NOISE, _CALIBRATION, _ALSO_IMAGING = _flags(19), _flags(20), _flags(21)
REVERSE, LAST_IN_REPETITION = _flags(22), _flags(14)
# Navigator, phase correction, two kinds of feedback, dummy, surface coil correction, phase stabilisation.
_AUXILIARY = _flags(23, 24, 26, 27, 28, 29, 30, 31)


class Acquisition(NamedTuple):
    """One readout, with the fields of the format's acquisition header in `head`."""

    head: Any
    flags: int
    samples: Complex[np.ndarray, "coils n"]
    coordinates: Float[np.ndarray, "n d"]

    @property
    def is_noise(self) -> bool:
        return bool(self.flags & _NOISE)

    @property
    def is_imaging(self) -> bool:
        calibration_only = self.flags & _CALIBRATION and not self.flags & _ALSO_IMAGING
        return bool(self.samples.size and not calibration_only and not self.flags & (_NOISE | _AUXILIARY))


class Source(NamedTuple):
    name: str
    encodings: list[Encoding]
    acquisitions: Iterator[Acquisition]


@contextmanager
def open_file(path: Path, kind: Format) -> Iterator[Source]:
    import h5py

    if kind is Format.STREAM:
        with path.open("rb") as stream:
            yield open_stream(stream, str(path))
        return
    with parsing(path, kind):
        file = h5py.File(path, "r")
    with file:
        with parsing(path, kind):
            groups = {name: g for name, g in file.items() if isinstance(g, h5py.Group) and "xml" in g}
            raw = [name for name, g in groups.items() if isinstance(g.get("data"), h5py.Dataset)]
        if not raw:
            content = "reconstructed images or arrays" if any(len(g) > 1 for g in groups.values()) else "only a header"
            raise ValueError(f"{path} is an ISMRMRD file with {content} and no readouts: pass the raw data file.")
        if len(raw) > 1 and "dataset" not in raw:
            raise ValueError(f"{path} holds several scans ({', '.join(raw)}): convert the one you need on its own.")
        group = groups["dataset" if "dataset" in raw else raw[0]]
        with parsing(path, kind):
            xml = np.ravel(group["xml"][()])[0]
        yield Source(str(path), read_encodings(str(path), xml), _stored(path, group["data"]))


def open_stream(stream: BinaryIO, name: str) -> Source:
    """Waits for the header of an MRD stream."""
    import ismrmrd

    messages = _messages(stream, name)
    for message in messages:
        if isinstance(message, ismrmrd.xsd.ismrmrdHeader):
            with parsing(name, "an MRD stream"):
                xml = ismrmrd.xsd.ToXML(message)
            readouts = (_received(m) for m in messages if isinstance(m, ismrmrd.Acquisition))
            return Source(name, read_encodings(name, xml), readouts)
        if isinstance(message, ismrmrd.Acquisition):
            break
    raise ValueError(f"{name} has no ISMRMRD header before its readouts: send the stream from its start.")


def _stored(path: Path, dataset: Any) -> Iterator[Acquisition]:
    for start in range(0, dataset.size, _PIECE):
        with parsing(path, Format.ISMRMRD):
            piece = dataset[start : start + _PIECE]
            readouts = [_acquisition(row["head"], row["data"], row["traj"]) for row in piece]
        yield from readouts


def _received(message: Any) -> Acquisition:
    from ismrmrd.hdf5 import acquisition_header_dtype

    head = np.frombuffer(bytes(message.getHead()), acquisition_header_dtype)[0]
    return _acquisition(head, message.data.view(np.float32), message.traj)


def _acquisition(head: Any, values: np.ndarray, coordinates: np.ndarray) -> Acquisition:
    length = int(head["number_of_samples"])
    samples = np.asarray(values, np.float32).view(np.complex64).reshape(int(head["active_channels"]), length)
    return Acquisition(
        head, int(head["flags"]), samples, coordinates.reshape(length, int(head["trajectory_dimensions"]))
    )


class _WholeReads:
    """A pipe or a socket may return fewer bytes than were asked for, which the deserialiser does not expect."""

    def __init__(self, stream: BinaryIO) -> None:
        self.stream = stream

    def read(self, count: int) -> bytes:
        parts = []
        while count > 0:
            parts.append(self.stream.read(min(count, 1 << 24)))
            if not parts[-1]:
                raise EOFError("it ends without a closing message")
            count -= len(parts[-1])
        return b"".join(parts)


def _messages(stream: BinaryIO, name: str) -> Generator[Any, None, None]:
    from ismrmrd.serialization import ProtocolDeserializer

    messages = ProtocolDeserializer(_WholeReads(stream)).deserialize()
    while True:
        with parsing(name, "an MRD stream"):
            message = next(messages, None)
        if message is None:
            return
        yield message
