"""NIfTI-1 and NIfTI-2 images."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ._formats import Format
from ._messages import parsing
from ._stack import Stack, images_last

_RAS_TO_LPS = np.array([-1.0, -1.0, 1.0])
_MM_PER_UNIT = {1: 1000.0, 3: 0.001}  # metres and microns; anything else is mm


def read_nifti(path: Path) -> Stack:
    import nibabel
    from nibabel.openers import ImageOpener

    with parsing(path, Format.NIFTI), _silenced(logging.getLogger("nibabel.global")):
        image: Any = nibabel.load(path, mmap=False)
        array = np.asanyarray(image.dataobj)
        # Loading replaces a voxel size of zero by 1, so the header is read again as it stands.
        with ImageOpener(image.file_map.get("header", image.file_map["image"]).filename) as file:
            header = type(image.header).from_fileobj(file, check=False)
            while file.read(1 << 24):  # a compressed file's checksum is tested only at its end
                pass
    if array.dtype.names:
        raise ValueError(f"{path} holds colours, not MR intensities: export it as a grey-scale image.")
    array = images_last(array)
    is_nifti = isinstance(header, nibabel.Nifti1Header)
    unit = _MM_PER_UNIT.get(int(header["xyzt_units"]) & 7, 1.0) if is_nifti else 1.0
    placed = is_nifti and (header["sform_code"] > 0 or header["qform_code"] > 0)
    from_sform = is_nifti and header["sform_code"] > 0
    steps = image.affine[:3, :3].T * _RAS_TO_LPS * unit
    spacing = np.linalg.norm(steps, axis=1) if from_sform else np.abs(header["pixdim"][1:4].astype(float)) * unit
    if not (spacing > 0)[np.array(array.shape[1:]) > 1].all():
        return Stack(array)
    spacing = np.where(spacing > 0, spacing, 1.0)
    if not placed:
        return Stack(array, spacing)
    axes = steps / np.maximum(np.linalg.norm(steps, axis=1, keepdims=True), 1e-30)
    return Stack(array, spacing, image.affine[:3, 3] * _RAS_TO_LPS * unit, axes)


@contextmanager
def _silenced(logger: logging.Logger) -> Iterator[None]:
    before, logger.disabled = logger.disabled, True
    try:
        yield
    finally:
        logger.disabled = before
