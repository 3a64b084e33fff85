"""NIfTI-1 and NIfTI-2 images."""

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..common.messages import by, log, parsing, require_bytes
from ..common.stack import Stack, images_last
from .format import Format

_RAS_TO_LPS = np.array([-1.0, -1.0, 1.0])
_MM_PER_UNIT = {1: 1000.0, 3: 0.001}  # metres and microns; anything else is mm
_SCANNER = 1  # the code of the scanner's own coordinates
_ALIKE = 1e-3  # in voxels; a qform has little precision


def _recognises(path: Path, _: bytes) -> bool:
    if path.suffix.lower() in (".hdr", ".img"):
        return path.with_suffix(".img").exists() and not path.with_suffix(".cfl").exists()
    return path.name.lower().endswith((".nii", ".nii.gz"))


def _stack(path: Path) -> Stack:
    import nibabel
    from nibabel.openers import ImageOpener

    with parsing(path, "NIfTI"), _silenced(logging.getLogger("nibabel.global")):
        image: Any = nibabel.load(path, mmap=False)
        with ImageOpener(image.file_map["image"].filename) as file:
            # A compressed file's length is known, and its checksum tested, only at its end.
            stored = sum(map(len, iter(lambda: file.read(1 << 24), b"")))
        voxels = image.dataobj
        require_bytes(voxels.offset + math.prod(map(int, voxels.shape)) * voxels.dtype.itemsize, stored)
        array = np.asanyarray(voxels)
        # Loading replaces a voxel size of zero by 1, so the header is read again as it stands.
        with ImageOpener(image.file_map.get("header", image.file_map["image"]).filename) as file:
            header = type(image.header).from_fileobj(file, check=False)
        if not array.size:
            raise ValueError("it has no voxels")
    if array.dtype.names:
        raise ValueError(f"{path} holds colours, not MR intensities: export it as a grey-scale image.")
    array = images_last(array)
    is_nifti = isinstance(header, nibabel.Nifti1Header)
    unit = _MM_PER_UNIT.get(int(header["xyzt_units"]) & 7, 1.0) if is_nifti else 1.0
    affine, from_sform = _placement(path, image.header, header) if is_nifti else (None, False)
    spacing = np.abs(header["pixdim"][1:4].astype(float)) * unit
    origin = axes = None
    if affine is not None:
        steps, origin = affine[:3, :3].T * _RAS_TO_LPS * unit, affine[:3, 3] * _RAS_TO_LPS * unit
        lengths, long = np.linalg.norm(steps, axis=1), np.array(array.shape[1:]) > 1
        axes = steps / np.maximum(lengths[:, None], 1e-30)
        if from_sform and spacing[long].all() and not np.allclose(lengths[long], spacing[long], 1e-3):
            sizes = [by(one[long].tolist()) for one in (lengths, spacing)]
            if np.allclose(lengths[long], unit, 1e-3):  # a placeholder, which gives directions and no size
                log.info("%s has an sform of unit steps: taking pixdim's %s mm, as ITK does.", path, sizes[1])
                lengths = spacing
            else:
                log.warning(
                    "%s has voxels of %s mm by its sform, which is used, but %s mm by pixdim, as ITK has it.",
                    *(path, *sizes),
                )
        spacing = lengths if from_sform else spacing
    if not (spacing > 0)[np.array(array.shape[1:]) > 1].all():
        return Stack(array) if from_sform else Stack(array, None, origin, axes)
    return Stack(array, np.where(spacing > 0, spacing, 1.0), origin, axes)


def _placement(path: Path, header: Any, stored: Any) -> tuple[np.ndarray | None, bool]:
    """The affine that ITK takes, so that exports land on the file in ITK's tools, and whether it is the sform."""
    sform = header.get_sform() if stored["sform_code"] > 0 and header.get_sform()[:3, :3].any() else None
    try:
        qform = header.get_qform() if stored["qform_code"] > 0 else None
    except Exception:  # a quaternion longer than 1
        if sform is None:
            raise ValueError(f"{path} has an invalid qform and no sform: export it again.") from None
        qform = None
    if sform is None or qform is None:
        return qform if sform is None else sform, sform is not None
    if np.allclose(sform, qform, atol=_ALIKE * np.abs(np.nan_to_num(sform[:3, :3])).max()):
        return sform, True
    axes = sform[:3, :3] / np.maximum(np.linalg.norm(sform[:3, :3], axis=0), 1e-30)
    from_sform = stored["sform_code"] == _SCANNER and np.allclose(axes.T @ axes, np.eye(3), atol=1e-4)
    log.warning(
        "%s has a qform and an sform that differ: taking the %s, as ITK does. Exports and points follow it.",
        *(path, "sform" if from_sform else "qform"),
    )
    return sform if from_sform else qform, bool(from_sform)


@contextmanager
def _silenced(logger: logging.Logger) -> Iterator[None]:
    before, logger.disabled = logger.disabled, True
    try:
        yield
    finally:
        logger.disabled = before


NIFTI = Format("NIfTI", _recognises, stack=_stack)
