"""Reading the files that scanners and other tools write, and writing the ones that they open."""

from ._read import (
    describe,
    read_field_of_view,
    read_image,
    read_kspace,
    read_mask,
    read_points,
    read_sensitivities,
    read_series,
    read_structure,
    stream_kspace,
)
from ._write import (
    export,
    write_confounds,
    write_dose,
    write_image,
    write_kspace,
    write_rigid_parameters,
    write_structures,
    write_tracks,
    write_volumes,
)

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
