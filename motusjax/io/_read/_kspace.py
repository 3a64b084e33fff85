"""K-space from any format, in the reference's axes and units."""

import io
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ..._inputs.image import Image
from ..._inputs.kspace import KSpace
from ._array_scan import array_scan, listed_trajectory
from ._conventions import converted_frames
from ._formats import Format, identify
from ._messages import PathLike, naming
from ._mrd_scan import first_imaging, mrd_scan
from ._mrd_source import Source, open_file, open_stream
from ._placement import slab_geometry
from ._scan import Converted, Scan, assemble

_RAW = (Format.ISMRMRD, Format.STREAM)
_ARRAYS = (Format.BART, Format.NUMPY, Format.MATLAB)


def read_kspace(
    path: PathLike,
    reference: Image | None = None,
    *,
    trajectory: Any = None,
    readouts_per_frame: int | None = None,
    units: str | None = None,
    sign: int | None = None,
    variable: str | None = None,
    select: Mapping[str, int] | None = None,
    check: bool = True,
) -> KSpace:
    """Reads k-space in cycles/mm along the reference's axes, with the phase referred to its centre voxel.

    Units and sign that the format leaves open are found by comparing the first frames with the reference, and logged
    to the `motusjax` logger. If no convention clearly fits, a ValueError names the likely cause.

    Args:
        path: An ISMRMRD file or saved MRD stream, or a BART, NumPy or MATLAB file.
        reference: The image that the data will be compared with. One of only zeros gives the geometry and is not
            checked against. Without one, ISMRMRD data come along read, phase and slice, about the slab's centre.
        trajectory: A BART, NumPy or MATLAB file or an array with the coordinates, if `path` does not have them.
        readouts_per_frame: Forms frames from this many consecutive readouts, in place of the file's own frames.
        units: Of the trajectory: `"cycles/mm"`, `"cycles/m"`, `"rad/mm"`, `"rad/m"`, `"cycles/fov"` (matrix steps),
            `"cycles/voxel"` (within 0.5 of zero) or `"rad/voxel"`. The grid meant is ISMRMRD's encoded space, and for
            other formats the reference's. ISMRMRD also has `"cycles/recon-fov"` and `"cycles/recon-voxel"`.
        sign: -1 if the data are `sum(q * exp(-2j * pi * k @ r))`, +1 for the opposite exponent.
        variable: The samples in a `.npz` or MATLAB file, if their name is not a usual one.
        select: The ISMRMRD counters of the readouts to keep, such as `{"slice": 2, "contrast": 0}`.
        check: Whether to compare the data with the reference.
    """
    _check_options(reference, readouts_per_frame, sign)
    path, kind = identify(path)
    if kind not in _RAW + _ARRAYS:
        raise _not_kspace(path, kind)
    if variable is not None and kind not in (Format.NUMPY, Format.MATLAB):
        raise ValueError(f"{path} is a {kind} file, which has no variables: leave out variable (--variable).")
    if kind in _ARRAYS:
        if select:
            raise ValueError(f"{path} is a {kind} file, which has no counters: leave out select (--select).")
        scan = array_scan(path, kind, reference, trajectory, readouts_per_frame, variable)
        frames = list(_frames(scan, reference, units, sign, check))
    else:
        points = None if trajectory is None else listed_trajectory(trajectory)
        with open_file(path, kind) as source:
            scan = mrd_scan(source, reference, points, readouts_per_frame, select or {}, live=False)
            frames = list(_frames(scan, reference, units, sign, check))
    with naming(path):
        return assemble(frames, scan.noise)


def stream_kspace(
    source: PathLike | BinaryIO,
    reference: Image | None = None,
    *,
    trajectory: Any = None,
    readouts_per_frame: int | None = None,
    units: str | None = None,
    sign: int | None = None,
    select: Mapping[str, int] | None = None,
    check: bool = True,
) -> Iterator[KSpace]:
    """Yields ISMRMRD data one frame at a time, as the readouts arrive. The options are those of `read_kspace`.

    A frame ends after `readouts_per_frame` readouts, or else at the flag for the last readout in a repetition or when
    the next frame begins. The first frames are held back until units and sign are settled, 64 at most.

    Args:
        source: An ISMRMRD file, or an MRD stream: a file, a named pipe or a binary file object such as
            `sys.stdin.buffer`.
    """
    _check_options(reference, readouts_per_frame, sign)
    if not isinstance(source, str | os.PathLike) and (isinstance(source, io.TextIOBase) or not hasattr(source, "read")):
        raise TypeError(
            f"source must be a path or a binary stream such as sys.stdin.buffer, not {type(source).__name__}."
        )
    points = None if trajectory is None else listed_trajectory(trajectory)

    def frames() -> Iterator[KSpace]:
        with _open_live(source) as opened:
            scan = mrd_scan(opened, reference, points, readouts_per_frame, select or {}, live=True)
            for frame in _frames(scan, reference, units, sign, check):
                with naming(scan.name):
                    kspace = assemble([frame], scan.noise)
                yield kspace

    return frames()


def read_field_of_view(path: PathLike, *, select: Mapping[str, int] | None = None) -> Image:
    """The grid on which an ISMRMRD scan is meant to be reconstructed, as an image of zeros.

    Its axes are read, phase and slice. `select` is that of `read_kspace`.
    """
    path, kind = identify(path)
    if kind not in _RAW:
        raise ValueError(f"{path} is a {kind} file: only ISMRMRD raw data state their field of view.")
    with open_file(path, kind) as source:
        first, encoding, _ = first_imaging(source, select or {})
    matrix, fov = (values[: encoding.ndim] for values in encoding.recon)
    geometry = slab_geometry(str(path), first.head, encoding.ndim)
    with naming(path):
        return Image(np.zeros(matrix, np.float32), fov / matrix, geometry)


def _frames(
    scan: Scan, reference: Image | None, units: str | None, sign: int | None, check: bool
) -> Iterator[Converted]:
    comparable = check and reference is not None and np.any(reference.array)
    return converted_frames(scan, reference if comparable else None, units, None if sign is None else int(sign))


@contextmanager
def _open_live(source: PathLike | BinaryIO) -> Iterator[Source]:
    if not isinstance(source, str | os.PathLike):
        yield open_stream(source, "The stream")
    elif Path(source).is_fifo():
        with open(source, "rb") as pipe:
            yield open_stream(pipe, str(source))
    else:
        path, kind = identify(source)
        if kind in _ARRAYS:
            raise ValueError(f"{path} is a {kind} file, and only ISMRMRD data can be streamed: use read_kspace.")
        if kind not in _RAW:
            raise _not_kspace(path, kind)
        with open_file(path, kind) as opened:
            yield opened


def _not_kspace(path: Path, kind: Format) -> ValueError:
    if kind is Format.RESULT:
        return ValueError(f"{path} is a saved motusjax result, not k-space: open it with motusjax.load.")
    what = "a folder" if path.is_dir() else f"a {kind} image"
    return ValueError(f"{path} is {what}, not k-space: pass an ISMRMRD, BART, NumPy or MATLAB file.")


def _check_options(reference: Image | None, per_frame: int | None, sign: int | None) -> None:
    if reference is not None and not isinstance(reference, Image):
        raise TypeError(f"reference must be a motusjax.Image, not {type(reference).__name__}: see read_image.")
    if per_frame is not None and (not isinstance(per_frame, int | np.integer) or per_frame < 1):
        raise ValueError(
            f"readouts_per_frame (--readouts-per-frame) must be a whole number from 1 up, not {per_frame!r}."
        )
    if sign not in (None, -1, 1):
        raise ValueError(f"sign (--sign) must be -1 or +1, not {sign!r}.")
