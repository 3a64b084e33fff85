"""MRD, also called ISMRMRD: HDF5 files and streams of version 1."""

from pathlib import Path

from ...common.containers import is_hdf5_with
from ..format import Format
from . import hdf5, stream
from .stream import open_stream

__all__ = ["ISMRMRD", "STREAM", "VERSION_2", "open_stream"]


def _is_version_2(path: Path, start: bytes) -> bool:
    in_hdf5 = is_hdf5_with(
        lambda file: any("$yardl_schema" in group for group in file.values() if hasattr(group, "keys"))
    )
    return start.startswith(stream.VERSION_2_STARTS) or in_hdf5(path, start)


ISMRMRD = Format("ISMRMRD", is_hdf5_with(lambda file: bool(hdf5.scans_in(file))), (".h5", ".mrd"), raw=hdf5.open_file)
STREAM = Format("MRD stream", stream.is_stream, raw=stream.open_saved)
VERSION_2 = Format("MRD version 2", _is_version_2, instead=stream.VERSION_2)
