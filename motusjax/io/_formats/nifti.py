"""NIfTI-1 and NIfTI-2: images are read, and images, displacement fields and strain are written."""

import gzip
import json
import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float

from ..._core.atomic import PathLike, atomic_write
from ..._core.damage import require_bytes
from ..._core.image import Image, require_image
from ..._fit.result import Result
from .._files import by, log, parsing
from .._frames import FrameWriter, Selection
from .._patient import Patient
from .._stack import Stack, images_last
from .format import Format

_RAS_TO_LPS = np.array([-1.0, -1.0, 1.0])
_MM_PER_UNIT = {1: 1000.0, 3: 0.001}  # metres and microns; anything else is mm
_SCANNER = 1  # the code of the scanner's own coordinates
_ALIKE = 1e-3  # in voxels; a qform has little precision

NIFTI_ENDINGS = (".nii.gz", ".nii")
_LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])
# A file is deflated if pieces from all over it shrink to this share.
_WORTH_DEFLATING, _TRIAL_PIECES, _TRIAL_BYTES = 0.75, 61, 4096

_DEFINITION = "E = (F'F - I) / 2 at each voxel of the reference, where F is the gradient of the map to this frame"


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


# Writing displacement fields and images.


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
    _save(image, path)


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
    _save(_nifti(reference, values if Patient.of(reference).flat else np.atleast_3d(values)), path)


def _save(image: Any, path: Path) -> None:
    """Deflating a dense field would take most of an export's time to save a tenth, so gzip then only stores it."""
    content = image.to_bytes()
    if path.suffix == ".gz":
        step = max(len(content) // _TRIAL_PIECES, _TRIAL_BYTES)
        trial = b"".join(content[first : first + _TRIAL_BYTES] for first in range(0, len(content), step))
        content = gzip.compress(content, int(len(gzip.compress(trial, 1)) < _WORTH_DEFLATING * len(trial)), mtime=0)
    path.write_bytes(content)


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


# Green-Lagrange strain as NIfTI, each file with a JSON sidecar that says what its components are.


def write_strain(result: Result, frame: int, path: Path) -> None:
    """NIfTI's symmetric matrix, which is the lower triangle row by row, along the LPS axes."""
    patient = Patient.of(result.reference)
    strain, size = np.asarray(result.motion[frame].strain(), np.float32)[0], _tensor_size(patient)
    tensors = patient.vectors(patient.vectors(strain).swapaxes(-1, -2))
    write_components(result.reference, tensors[..., *np.tril_indices(size)], path, "symmetric matrix", (size,))


def write_principal_strains(result: Result, frame: int, path: Path) -> None:
    write_components(result.reference, np.asarray(result.motion[frame].principal_strains())[0], path, "vector")


def sidecar_writer(chosen: Selection, principal: bool) -> FrameWriter:
    result, patient = chosen.result, Patient.of(chosen.result.reference)
    shared: dict[str, Any] = {"Description": f"The Green-Lagrange strain tensor {_DEFINITION}", "Units": "1"}
    if principal:
        shared["Description"] = f"The eigenvalues, largest first, of the Green-Lagrange strain {_DEFINITION}"
        shared["Components"] = [f"E{n + 1}" for n in range(patient.ndim)]
    else:
        pairs = zip(*np.tril_indices(_tensor_size(patient)), strict=True)
        shared["Components"] = [f"E{'xyz'[row]}{'xyz'[column]}" for row, column in pairs]
        shared["Axes"] = "LPS: x is to the left, y to the back and z to the head"
    if patient.ndim == 2:
        shared["Note"] = "The motion is known in one slice, so this is the strain within its plane alone"

    def write(frame: int, path: Path) -> None:
        when = {} if result.times is None else {"Time": float(result.times[frame]), "TimeUnits": "s"}
        which = {chosen.kind.capitalize(): int(chosen.number(frame)), "Status": chosen.statuses[frame]}
        path.write_text(json.dumps(shared | which | when, indent=2) + "\n", "utf-8")

    return write


def _tensor_size(patient: Patient) -> int:
    return 2 if patient.flat else 3
