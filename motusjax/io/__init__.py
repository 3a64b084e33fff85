"""Reading the files that scanners and other tools write."""

from ._read import (
    describe,
    read_field_of_view,
    read_image,
    read_kspace,
    read_mask,
    read_sensitivities,
    read_series,
    stream_kspace,
)

__all__ = [
    "describe",
    "read_field_of_view",
    "read_image",
    "read_kspace",
    "read_mask",
    "read_sensitivities",
    "read_series",
    "stream_kspace",
]
