"""Reading the files that scanners and other tools write, and writing the ones that they open."""

from ._export import export
from ._formats.nifti import write_image
from ._formats.numpy_files import write_kspace
from ._read_images import describe, read_image, read_mask, read_points, read_sensitivities, read_series, read_structure
from ._read_kspace import read_field_of_view, read_kspace, stream_kspace
from ._tables import write_confounds, write_rigid_parameters, write_tracks, write_volumes
from ._write_dicom import write_dose
from ._write_rtstruct import write_structures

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
