"""The writers. Each file appears whole or not at all."""

from ._export import FORMATS, earlier_files, export
from ._kspace import write_kspace
from ._tables import write_rigid_parameters, write_tracks

__all__ = ["FORMATS", "earlier_files", "export", "write_kspace", "write_rigid_parameters", "write_tracks"]
