"""Reading the files that scanners and other tools write, and writing the ones that they open."""

from ._read._describe import describe
from ._read._images import read_image, read_series
from ._read._kspace import read_field_of_view, read_kspace, stream_kspace
from ._read._maps import read_mask, read_sensitivities
from ._read._points import read_points
from ._read._structures import read_structure
from ._write._bids import write_confounds
from ._write._dose import write_dose
from ._write._export import export
from ._write._kspace import write_kspace
from ._write._nifti import write_image
from ._write._structures import write_structures
from ._write._tables import write_rigid_parameters, write_tracks, write_volumes

__all__ = [
    "describe",
    "export",
    "read_field_of_view",
    "read_image",
    "read_kspace",
    "read_mask",
    "read_points",
    "read_sensitivities",
    "read_series",
    "read_structure",
    "stream_kspace",
    "write_confounds",
    "write_dose",
    "write_image",
    "write_kspace",
    "write_rigid_parameters",
    "write_structures",
    "write_tracks",
    "write_volumes",
]
