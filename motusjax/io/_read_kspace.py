"""K-space from any format, in the reference's axes and units."""

import io
import os
from collections.abc import Generator, Iterator, Mapping
from contextlib import closing, contextmanager, nullcontext
from numbers import Real
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from .._core.arrays import whole_number
from .._core.image import Image, require_image
from .._core.kspace import KSpace
from .._core.resources import one_blas_thread, require_memory
from ._arrays import named_scan, named_trajectory
from ._conventions import settled, within_band
from ._files import PathLike, by, log, naming, reading
from ._formats.format import Format
from ._formats.mrd import open_stream
from ._formats.table import check_variable, identify, listed, refusal
from ._placement import slab_geometry, with_phase_origin
from ._raw_scan import raw_scan
from ._readouts import Source, check_select, read_ahead, with_sequence
from ._scan import ConvertedFrame, Request, SampleStore, Scan, Select, Trajectory, assemble


def read_kspace(
    path: PathLike,
    reference: Image | None = None,
    *,
    trajectory: Any = None,
    readouts_per_frame: int | None = None,
    frame_duration: float | None = None,
    units: str | None = None,
    sign: int | None = None,
    variable: str | None = None,
    select: Mapping[str, int] | None = None,
    check: bool = True,
    compress: int | None = None,
) -> KSpace:
    """Reads k-space in cycles/mm along the reference's axes, with the phase referred to its centre voxel.

    Units and sign that the format leaves open are found by comparing the first frames with the reference, and logged
    to the `motusjax` logger. If no convention clearly fits, a ValueError names the likely cause, or a warning does
    if the file states both.

    Args:
        path: Raw data (ISMRMRD, a saved MRD stream, Siemens `.dat`, fastMRI), or a BART, NumPy or MATLAB file.
        reference: The image that the data will be compared with. One of only zeros gives the geometry and is not
            checked against. Without one, raw data come along read, phase and slice, about the slab's centre.
        trajectory: A Pulseq, BART, NumPy or MATLAB file or an array with the coordinates, if `path` lacks them.
        readouts_per_frame: Forms frames from this many consecutive readouts, in place of the file's own frames.
        frame_duration: Forms frames of this many seconds by the time stamps; `math.inf` makes one frame. With no
            image as the reference, a scan that has no frame counter and keeps passing the centre of k-space gets
            frames of about 0.2 s by default.
        units: Of the trajectory: `"cycles/mm"`, `"cycles/m"`, `"rad/mm"`, `"rad/m"`, `"cycles/fov"` (matrix steps),
            `"cycles/voxel"` (within 0.5 of zero) or `"rad/voxel"`. The grid meant is the encoded space of raw data,
            and otherwise the reference's. Raw data also have `"cycles/recon-fov"` and `"cycles/recon-voxel"`.
        sign: -1 if the data are `sum(q * exp(-2j * pi * k @ r))`, +1 for the opposite exponent.
        variable: The samples in a `.npz` or MATLAB file, if their name is not a usual one.
        select: The counters of the raw readouts to keep, such as `{"slice": 2, "contrast": 0}`, or the
            `"measurement"` of a file that has several.
        check: Whether to compare the data with the reference.
        compress: Makes raw data smaller as they are read, so that they are never in memory whole. The channels are
            whitened and compressed to at most this many; calibration keeps no more than 12 by default. Samples beyond
            the reference's band are dropped. `noise`, sensitivities that you give and the `mixing` of a calibration
            still refer to the file's channels.
    """
    request = _request(reference, trajectory, readouts_per_frame, frame_duration, sign, variable, select, live=False)
    if compress is not None:
        request = request._replace(compress=whole_number(compress, "compress (--compress)", 2))
    path, kind = identify(path)
    with reading(path, kind), one_blas_thread() if compress else nullcontext(), _open(path, kind, request) as scan:
        reader, store = _Frames(scan, request, units, sign, check), SampleStore(scan.name)
        return reader.kspace([store.kept_whole(frame) for frame in reader.frames])


def stream_kspace(
    source: PathLike | BinaryIO,
    reference: Image | None = None,
    *,
    trajectory: Any = None,
    readouts_per_frame: int | None = None,
    frame_duration: float | None = None,
    units: str | None = None,
    sign: int | None = None,
    select: Mapping[str, int] | None = None,
    check: bool = True,
) -> Iterator[KSpace]:
    """Yields raw data one frame at a time, as the readouts arrive. The options are those of `read_kspace`.

    A frame ends after `readouts_per_frame` readouts or `frame_duration`, or else at the flag for the last readout in a
    repetition or when the next frame begins. The first frames are held back until units and sign are settled,
    64 at most.

    Args:
        source: A raw data file, or an MRD stream: a file, a named pipe or a binary file object such as
            `sys.stdin.buffer`.
    """
    request = _request(reference, trajectory, readouts_per_frame, frame_duration, sign, None, select, live=True)
    if not isinstance(source, str | os.PathLike) and (isinstance(source, io.TextIOBase) or not hasattr(source, "read")):
        raise TypeError(
            f"source must be a path or a binary stream such as sys.stdin.buffer, not {type(source).__name__}."
        )

    def frames() -> Generator[KSpace, None, None]:
        with _open_live(source, request.select) as opened:
            reader = _Frames(raw_scan(opened, request), request, units, sign, check)
            for frame in reader.frames:
                yield reader.kspace([frame])

    return _guarded(frames(), source if isinstance(source, str | os.PathLike) else "The stream")


def read_field_of_view(path: PathLike, *, select: Mapping[str, int] | None = None, trajectory: Any = None) -> Image:
    """The grid on which a raw scan is meant to be reconstructed, as an image of zeros.

    Its axes are read, phase and slice. `select` and `trajectory` are those of `read_kspace`: a Pulseq file gives the
    field of view and the matrix, which the scanner's protocol does not know.
    """
    request = _request(None, trajectory, None, None, None, None, select, live=False)
    path, kind = identify(path)
    if kind.raw is None:
        raise refusal(path, kind, "raw data with a field of view", lambda other: other.raw)
    with reading(path, kind), kind.raw(path, request.select) as source:
        if request.trajectory is not None and request.trajectory.events is not None:
            source = with_sequence(source, request.trajectory)
        elif source.encodings[0].trajectory == "Pulseq":
            log.warning("%s was played by Pulseq: give its .seq file as trajectory for the scan's true matrix.", path)
        start = read_ahead(source, request.select)
        source = with_phase_origin(source, start, request)
        matrix, fov = (values[: start.encoding.ndim] for values in start.encoding.recon)
        geometry = slab_geometry(source, start.first)
        with naming(path):
            require_memory(8 * matrix.prod(dtype=float), f"Its matrix of {by(matrix)}", "correct its header")
            return Image(np.zeros(matrix, np.float32), fov / matrix, geometry)


def _guarded(frames: Generator[KSpace, None, None], name: object) -> Iterator[KSpace]:
    """The guard must not stay in force while the caller works on a frame."""
    with closing(frames):
        while True:
            with reading(name, "raw data"):
                frame = next(frames, None)
            if frame is None:
                return
            yield frame


class _Frames:
    """A scan's frames in the library's convention."""

    def __init__(self, scan: Scan, request: Request, units: str | None, sign: int | None, check: bool) -> None:
        compared = request.reference if check and request.has_image else None
        self.scan, self.grid = scan, None if request.reference is None else request.reference.grid
        self.crop = request.compress is not None
        self.reading, frames = settled(scan, compared, units, None if sign is None else int(sign), check)
        self.frames = self._in_band(map(self.reading.converted, frames))
        self.calibration: tuple[int, KSpace | None] = (0, None)

    def kspace(self, frames: list[ConvertedFrame]) -> KSpace:
        with naming(self.scan.name):
            if (count := len(self.scan.calibration)) > self.calibration[0]:
                lines = self._in_band(iter([self.reading.converted(list(self.scan.calibration))]))
                self.calibration = (
                    count,
                    assemble([next(lines)._replace(seconds=None)], [], None, self.scan.compression),
                )
            return assemble(frames, self.scan.noise, self.calibration[1], self.scan.compression)

    def _in_band(self, frames: Iterator[ConvertedFrame]) -> Iterator[ConvertedFrame]:
        if self.grid is None:
            return frames
        return within_band(self.scan, frames, self.grid, self.reading.confirmed, self.crop)


@contextmanager
def _open(path: Path, kind: Format, request: Request) -> Iterator[Scan]:
    if not _gives_kspace(kind):
        raise refusal(path, kind, "k-space", _gives_kspace)
    check_variable(path, kind, request.variable)
    if kind.raw is not None:
        with kind.raw(path, request.select) as source:
            yield raw_scan(source, request)
    elif request.select:
        raise ValueError(f"{path} is {kind.a_file}, which has no counters: leave out select (--select).")
    elif request.compress:
        raise ValueError(
            f"{path} is {kind.a_file}, and only {listed(lambda other: other.raw)} data are compressed as they are "
            "read: leave out compress (--compress)."
        )
    elif kind.variables is not None:
        yield named_scan(kind.variables(path), request)
    elif kind.kspace is not None:
        yield kind.kspace(path, request)


@contextmanager
def _open_live(source: PathLike | BinaryIO, select: Select) -> Iterator[Source]:
    if not isinstance(source, str | os.PathLike):
        yield open_stream(source, "The stream", select)
    elif Path(source).is_fifo():
        with open(source, "rb") as pipe:
            yield open_stream(pipe, str(source), select)
    else:
        path, kind = identify(source)
        if kind.raw is None and _gives_kspace(kind):
            raise ValueError(
                f"{path} is {kind.a_file}, and only {listed(lambda other: other.raw)} data can be streamed: "
                "use read_kspace."
            )
        if kind.raw is None:
            raise refusal(path, kind, "k-space", _gives_kspace)
        with kind.raw(path, select) as opened:
            yield opened


def _gives_kspace(kind: Format) -> bool:
    return bool(kind.raw or kind.kspace or kind.variables)


def _trajectory(given: Any) -> Trajectory:
    if not isinstance(given, str | os.PathLike):
        return Trajectory.of(given)
    path, kind = identify(given)
    if kind.trajectory is not None:
        with reading(path, kind):
            return kind.trajectory(path)
    if kind.variables is None:
        raise refusal(path, kind, "a trajectory (--trajectory)", lambda other: other.trajectory or other.variables)
    return named_trajectory(kind.variables(path))


def _request(
    reference: Image | None,
    trajectory: Any,
    per_frame: int | None,
    duration: float | None,
    sign: int | None,
    variable: str | None,
    select: Select | None,
    *,
    live: bool,
) -> Request:
    if reference is not None:
        require_image(reference)
    if per_frame is not None and (not isinstance(per_frame, int | np.integer) or per_frame < 1):
        raise ValueError(
            f"readouts_per_frame (--readouts-per-frame) must be a whole number from 1 up, not {per_frame!r}."
        )
    if duration is not None and not (isinstance(duration, Real) and duration > 0):
        raise ValueError(f"frame_duration (--frame-duration) must be a positive number of seconds, not {duration!r}.")
    if duration is not None and per_frame is not None:
        raise ValueError(
            "Give readouts_per_frame (--readouts-per-frame) or frame_duration (--frame-duration), not both."
        )
    if sign not in (None, -1, 1):
        raise ValueError(f"sign (--sign) must be -1 or +1, not {sign!r}.")
    check_select(select or {})
    given = None if trajectory is None else _trajectory(trajectory)
    return Request(reference, given, per_frame, duration, variable, select or {}, live)
