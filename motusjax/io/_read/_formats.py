"""Telling which format a file has: by its first bytes, or by its name where the format has no signature."""

import errno
import os
from enum import StrEnum
from pathlib import Path

from ._messages import PathLike, parsing


class Format(StrEnum):
    NIFTI = "NIfTI"
    METAIMAGE = "MetaImage"
    NRRD = "NRRD"
    DICOM = "DICOM"
    BART = "BART"
    NUMPY = "NumPy"
    MATLAB = "MATLAB"
    ISMRMRD = "ISMRMRD"
    STREAM = "MRD stream"
    RESULT = "motusjax result"


_NAMED = {
    ".nii": Format.NIFTI,
    ".nii.gz": Format.NIFTI,
    ".mha": Format.METAIMAGE,
    ".mhd": Format.METAIMAGE,
    ".nhdr": Format.NRRD,
}
_SIGNED = {b"\x93NUMPY": Format.NUMPY, b"MATLAB": Format.MATLAB, b"NRRD": Format.NRRD}
_EXPECTED = {
    **dict.fromkeys((".npy", ".npz"), Format.NUMPY),
    ".nrrd": Format.NRRD,
    **dict.fromkeys((".h5", ".mrd"), Format.ISMRMRD),
    **dict.fromkeys((".dcm", ".ima"), Format.DICOM),
    ".mat": "MATLAB (version 5 to 7.3)",
}
# A stream opens with the number of a configuration, header or text message.
_STREAM_STARTS = (b"\x01\x00", b"\x02\x00", b"\x03\x00", b"\x05\x00")


def missing(path: Path, reason: str = "") -> FileNotFoundError:
    return FileNotFoundError(errno.ENOENT, reason or os.strerror(errno.ENOENT), str(path))


def is_dicom(start: bytes) -> bool:
    """Whether a file that starts like this is DICOM, with or without the preamble."""
    return start[128:132] == b"DICM" or (start[:2] == b"\x08\x00" and start[3:4] == b"\x00")


def identify(name: PathLike) -> tuple[Path, Format]:
    """The file that `name` means, and its format."""
    path = Path(name)
    if not path.is_file() and Path(f"{path}.cfl").is_file():  # BART names its files without the ending
        path = Path(f"{path}.cfl")
    if not path.exists():
        raise missing(path)
    if path.is_dir():
        return path, Format.DICOM
    if not path.is_file():
        raise ValueError(f"{path} is a pipe or a device, not a file: save the data to a file first.")
    with path.open("rb") as file:
        start = file.read(2048)
    if not start:
        raise ValueError(f"{path} is empty: copy or export it again.")
    return path, _format(path, start)


def _format(path: Path, start: bytes) -> Format:
    suffix = path.suffix.lower()
    if suffix in (".hdr", ".img") and path.with_suffix(".img").exists() and not path.with_suffix(".cfl").exists():
        return Format.NIFTI
    if suffix in (".cfl", ".hdr"):
        return Format.BART
    if start[128:132] == b"DICM":
        return Format.DICOM
    for signature, kind in _SIGNED.items():
        if start.startswith(signature):
            return kind
    if start.startswith(b"\x89HDF"):
        return _hdf5_format(path)
    if start.startswith(b"PK") and suffix == ".npz":
        return Format.NUMPY
    for ending, kind in _NAMED.items():
        if path.name.lower().endswith(ending):
            return kind
    if start[:2] in _STREAM_STARTS and (b"<" in start or start[0] == 1):
        return Format.STREAM
    if is_dicom(start):
        return Format.DICOM
    if suffix in _EXPECTED:
        raise ValueError(f"{path} is not the {_EXPECTED[suffix]} file that its name suggests: export it again.")
    raise ValueError(
        f"{path} is not in a known format: convert it to NIfTI, MetaImage, NRRD, DICOM, ISMRMRD, BART, NumPy or MATLAB."
    )


def _hdf5_format(path: Path) -> Format:
    import h5py

    with parsing(path, "HDF5"), h5py.File(path, "r") as file:
        label = file.attrs.get("format")
        if isinstance(label, str | bytes) and label in ("motusjax", b"motusjax"):
            return Format.RESULT
        if any(isinstance(group, h5py.Group) and "xml" in group for group in file.values()):
            return Format.ISMRMRD
    raise ValueError(f"{path} is an HDF5 file without an ISMRMRD header: convert it to ISMRMRD or save it as .npz.")
