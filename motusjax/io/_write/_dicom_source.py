"""The DICOM series behind a result's reference. A result holds no identifiers, so it is matched by its content."""

from typing import Any

import numpy as np

from ..._core.atomic import PathLike
from ..._core.image import Image
from .._read.common.containers import read_dicom
from .._read.common.messages import by, naming, parsing
from .._read.formats import identify
from .._read.formats.dicom import DICOM, image_parts
from .._read.formats.dicom.components import combined

_NEEDED = ("StudyInstanceUID", "SeriesInstanceUID", "FrameOfReferenceUID", "SOPClassUID", "SOPInstanceUID")


def source_headers(reference: Image, dicom: PathLike | None) -> list[Any]:
    """The headers of the series at `dicom`, once it has proved to be the one that `reference` was read from."""

    if dicom is None:
        raise ValueError(
            "A DICOM registration belongs to a study: give the reference's DICOM folder as dicom (--dicom)."
        )
    path, kind = identify(dicom)
    if kind is not DICOM:
        raise ValueError(f"{path} is {kind.a_file}: a DICOM object needs a reference that was read from DICOM.")
    parts = image_parts(path)
    stack = combined(path, parts)
    with naming(path):
        mismatch = _mismatch(reference, stack.image(0))
    if not mismatch and not any(_same_voxels(reference, voxels) for voxels in stack.array):
        mismatch = "its voxel values differ"
    if mismatch:
        raise ValueError(f"{path} is not this result's reference ({mismatch}): give the series that was fitted.")
    with parsing(path, "DICOM"):
        files = dict.fromkeys(item.path for item in parts[0])
        headers = [read_dicom(file, stop_before_pixels=True) for file in files]
        absent = [name for name in _NEEDED if not all(header.get(name) for header in headers)]
        # Decoded here, where complaints about a scanner's own values are dropped.
        list(headers[0])
    if absent:
        raise ValueError(f"{path} has no {absent[0]}, which a DICOM object must refer to: export the original series.")
    return headers


def _mismatch(reference: Image, image: Image) -> str:
    if image.shape != reference.shape:
        return f"it has {by(image.shape)} voxels, not {by(reference.shape)}"
    if not np.allclose(image.spacing, reference.spacing, rtol=1e-4):
        return f"its spacing is {by(image.spacing)} mm, not {by(reference.spacing)} mm"
    own, other = reference.geometry, image.geometry
    if own is None or other is None:
        return "one of them has no patient geometry"
    if not (np.allclose(own.centre, other.centre, atol=0.01) and np.allclose(own.axes, other.axes, atol=1e-4)):
        return "it lies elsewhere in the patient"
    return ""


def _same_voxels(reference: Image, voxels: np.ndarray) -> bool:
    own = np.asarray(reference.array)
    if np.iscomplexobj(own) != np.iscomplexobj(voxels):  # one of them was read from the magnitude series alone
        own, voxels = np.abs(own), np.abs(voxels)
    return bool(np.abs(own - voxels.reshape(own.shape)).max() <= 1e-5 * np.abs(own).max())
