"""The writers. Each file appears whole or not at all."""

from ._bids import write_confounds
from ._dose import write_dose
from ._export import FORMATS, earlier_files, export
from ._kspace import write_kspace
from ._nifti import write_image
from ._structures import write_structures
from ._tables import write_rigid_parameters, write_tracks, write_volumes

__all__ = [
    "FORMATS",
    "earlier_files",
    "export",
    "write_confounds",
    "write_dose",
    "write_image",
    "write_kspace",
    "write_rigid_parameters",
    "write_structures",
    "write_tracks",
    "write_volumes",
]
