"""Displacement fields and images as NIfTI."""

from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float

from ..._core.atomic import PathLike, atomic_write
from ..._core.image import Image, require_image
from ..._fit.result import Result
from .._patient import Patient

NIFTI_ENDINGS = (".nii.gz", ".nii")
_LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])


def write_displacement(result: Result, inverse: bool, frame: int, path: Path, *, ras: bool = False) -> None:
    """`(X, Y, Z, 1, components)` in mm. ITK's "vector" has LPS components although the affine is RAS.

    With `ras` it is NIfTI's own "displacement vector", with three RAS components, which is what 3D Slicer wants.
    """
    patient = Patient.of(result.reference)
    field = patient.vectors(np.asarray(result.motion[frame].displacement(inverse=inverse), np.float32)[0])
    if ras:
        field = field * _LPS_TO_RAS.diagonal()[:3].astype(np.float32)
        write_components(result.reference, field, path, "displacement vector", as_volume=True)
    else:
        write_components(result.reference, field[..., : 2 if patient.flat else 3], path, "vector")


def write_components(
    reference: Image,
    values: Float[np.ndarray, "*shape components"],
    path: Path,
    intent: str,
    parameters: tuple[int, ...] = (),
    *,
    as_volume: bool = False,
) -> None:
    """As `(X, Y, Z, 1, components)`, with NIfTI's `intent` and its `parameters`."""
    if len(reference.shape) == 2:
        # ITK reads a field of one slice as 2D and loses its place in the patient, so it gets one on either side.
        values = np.repeat(values[:, :, None], 1 if Patient.of(reference).flat and not as_volume else 3, axis=2)
    image = _nifti(reference, values[:, :, :, None].astype(np.float32, copy=False))
    image.header.set_intent(intent, parameters)
    image.to_filename(path)


def write_warped(result: Result, frame: int, path: Path) -> None:
    warped = result.motion[frame].warp(result.reference, conserve=result.settings.get("conserve", "brightness"))
    write_voxels(result.reference, np.asarray(warped)[0], path)


def write_jacobian(result: Result, frame: int, path: Path) -> None:
    write_voxels(result.reference, np.asarray(result.motion[frame].jacobian_determinant())[0], path)


def write_image(image: Image, path: PathLike) -> None:
    """Writes or replaces a NIfTI file, with the image's place in the patient. Masks and labels stay whole numbers."""
    if not str(path).endswith(NIFTI_ENDINGS):
        raise ValueError(f"{path} is not named as a NIfTI file: end it in .nii.gz or .nii.")
    values, dtype = np.asarray(require_image(image, "image").array), np.dtype(np.float32)
    if not np.iscomplexobj(values) and 0 <= values.min() <= values.max() < 1 << 16 and not (values % 1).any():
        dtype = np.min_scalar_type(int(values.max()))
    with atomic_write(path) as draft:
        write_voxels(image, values, draft, dtype)


def write_voxels(reference: Image, voxels: ArrayLike, path: Path, dtype: Any = np.float32) -> None:
    """Complex voxels are written as their magnitude, as few viewers open them."""
    values = np.asarray(voxels)
    values = (np.abs(values) if np.iscomplexobj(values) else values).astype(dtype)
    _nifti(reference, values if Patient.of(reference).flat else np.atleast_3d(values)).to_filename(path)


def _nifti(reference: Image, array: np.ndarray) -> Any:
    import nibabel

    patient, affine = Patient.of(reference), np.eye(4)
    spacing = (*reference.spacing, max(reference.spacing))[:3]
    affine[:3, :3] = patient.axes.T * spacing
    affine[:3, 3] = patient.centre - affine[:3, :3] @ (np.array((*array.shape, 1)[:3]) // 2)
    image = nibabel.Nifti1Image(array, None)
    image.set_qform(_LPS_TO_RAS @ affine, "scanner")
    image.set_sform(_LPS_TO_RAS @ affine, "scanner")
    image.header.set_xyzt_units("mm")
    return image
