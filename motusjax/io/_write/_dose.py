"""A dose as an RT Dose object (PS3.3, A.18 and C.8.8.3)."""

import copy
import os
from collections.abc import Sequence
from io import BytesIO
from typing import Any

import numpy as np
from jaxtyping import Float

from ..._core.atomic import PathLike, atomic_write
from ..._core.image import Image, check_frame_of_reference, frame_digest, require_image
from .._read.common.containers import read_dicom
from .._read.common.messages import log, parsing
from .._read.formats import identify
from .._read.formats.dicom import DICOM, image_parts
from .._read.formats.dicom.dose import is_dose
from .._read.formats.dicom.segmentation import SEG
from .._read.formats.dicom.structures import RTSTRUCT
from ._dicom_object import decimals, instances, item, new_series

# Of 16 bits, which resolve 1 mGy in 60 Gy. The standard also allows 32, but dciodvfy cannot check such a file.
_LARGEST = 65535


def write_dose(dose: Image, path: PathLike, *, dicom: PathLike | Sequence[PathLike], registered: bool = False) -> None:
    """Writes a dose, such as that of `accumulate`, as a DICOM RTDOSE in a new series.

    Args:
        dose: With a patient geometry, in the units of the RTDOSE that it comes from, or else in Gy.
        path: The file to write or replace.
        dicom: The RTDOSE that it comes from, or all that were summed. The first gives the patient, study and frame of
            reference, and together they give the units and the plan. An RTPLAN, an RTSTRUCT or an image series may
            stand among them or in their place.
        registered: Take the dose's coordinates for those of `dicom`, whatever its frame of reference.
    """
    from pydicom import dataset, uid

    values = np.asarray(require_image(dose, "dose").array)
    if dose.geometry is None:
        raise ValueError("An RTDOSE lies in the patient, but this dose has no patient geometry: write it as NIfTI.")
    if np.iscomplexobj(values) or values.min() < 0:
        raise ValueError("An RTDOSE holds no negative or complex values: write this image as NIfTI.")
    file = dose_header(dicom)
    check_frame_of_reference(frame_digest(file.FrameOfReferenceUID), dose, "dicom (--dicom)", registered)
    if "ReferencedRTPlanSequence" not in file:
        log.warning("%s refers to no plan, which a planning system may ask for: give the RTPLAN as dicom.", path)

    values, steps, origin = _planes(dose, np.reshape(file.ImageOrientationPatient, (2, 3)).astype(float))
    spacing = np.linalg.norm(steps, axis=1)
    axes = steps / spacing[:, None]
    if np.abs(axes).max(1).min() < 1 - 1e-6:
        log.warning("%s is oblique, which few planning systems take: accumulate it on the planned dose's grid.", path)
    file.DoseGridScaling = f"{float(values.max()) / _LARGEST or 1:.8g}"
    file.update(
        item(
            ImagePositionPatient=decimals(origin),
            ImageOrientationPatient=decimals(axes[:2]),
            PixelSpacing=decimals(spacing[1::-1]),
            SliceThickness="",
            Columns=values.shape[0],
            Rows=values.shape[1],
            SamplesPerPixel=1,
            PhotometricInterpretation="MONOCHROME2",
            BitsAllocated=16,
            BitsStored=16,
            HighBit=15,
            PixelRepresentation=0,
            PixelData=np.round(values.T.astype(float) / float(file.DoseGridScaling)).astype("<u2").tobytes(),
        )
    )
    if values.shape[2] > 1:
        file.NumberOfFrames, file.FrameIncrementPointer = values.shape[2], "GridFrameOffsetVector"
        file.GridFrameOffsetVector = decimals(spacing[2] * np.arange(values.shape[2]))
    file.file_meta = dataset.FileMetaDataset()
    file.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian
    with atomic_write(path) as draft:
        # pydicom would bury the cause of a failed write in a traceback.
        file.save_as(memory := BytesIO(), enforce_file_format=True)
        draft.write_bytes(memory.getbuffer())


def dose_header(dicom: PathLike | Sequence[PathLike]) -> Any:
    """All that the new object takes from `dicom`, with the orientation that its planes should come nearest to."""
    from pydicom import uid

    paths = [dicom] if isinstance(dicom, str | os.PathLike) else list(dicom or [])
    if not paths:
        raise ValueError("An RTDOSE belongs to a study: give the planned RTDOSE or its RTPLAN as dicom (--dicom).")
    sources = [_header(path) for path in paths]
    first, doses = sources[0], list(filter(is_dose, sources))
    if len({str(source.get("PatientID") or "") for source in sources} - {""}) > 1:
        raise ValueError("The DICOM files have different patient IDs: give those of one patient.")
    named = [one.get("FrameOfReferenceUID") or _frame_of_structures(one) for one in sources]
    if not first.get("StudyInstanceUID") or not any(named):
        raise ValueError(f"{paths[0]} has no study or no frame of reference: give the planned RTDOSE as dicom.")
    file = new_series(
        first,
        SOPClassUID=uid.RTDoseStorage,
        SOPInstanceUID=uid.generate_uid(None),
        Modality="RTDOSE",
        SeriesNumber=9003,
        InstanceNumber=1,
        SeriesDescription="motusjax dose, research use only",
        OperatorsName="",
        DoseComment="Research use only",
        DoseUnits=_shared(doses, "DoseUnits", "GY"),
        DoseType=_shared(doses, "DoseType", "PHYSICAL"),
        ImageOrientationPatient=(doses and doses[0].get("ImageOrientationPatient")) or [1, 0, 0, 0, 1, 0],
    )
    file.FrameOfReferenceUID = next(filter(None, named))
    file.ContentDate, file.ContentTime = file.SeriesDate, file.SeriesTime
    file.DoseSummationType, plans = _summation(doses, [one for one in sources if one.get("Modality") == "RTPLAN"])
    if plans:
        file.ReferencedRTPlanSequence = plans
    if doses and doses[0].get("TissueHeterogeneityCorrection"):
        file.TissueHeterogeneityCorrection = doses[0].TissueHeterogeneityCorrection
    return file


def is_dose_file(path: PathLike) -> bool:
    return identify(path)[1] is DICOM and is_dose(_header(path))


def _header(name: PathLike) -> Any:

    path, kind = identify(name)
    if kind not in (DICOM, RTSTRUCT, SEG):
        raise ValueError(f"{path} is {kind.a_file}, which names no study: give the planned RTDOSE or its RTPLAN.")
    file = image_parts(path)[0][0].path if path.is_dir() else path
    with parsing(file, "DICOM"):
        header = read_dicom(file, stop_before_pixels=True)
        # Decoded here, where complaints about another program's values are dropped.
        list(header)
        for plan in header.get("ReferencedRTPlanSequence") or []:
            list(plan.iterall())
    return header


def _frame_of_structures(header: Any) -> str | None:
    return next((roi.get("ReferencedFrameOfReferenceUID") for roi in header.get("StructureSetROISequence") or []), None)


def _shared(doses: list[Any], name: str, default: str) -> str:
    stated = sorted({str(dose.get(name)) for dose in doses if dose.get(name)})
    if len(stated) > 1:
        raise ValueError(f"The doses differ in {name} ({', '.join(stated)}), so their sum has none: export them alike.")
    return stated[0] if stated else default


def _summation(doses: list[Any], plans: list[Any]) -> tuple[str, list[Any]]:
    """The summation type of the doses' sum, and the items that refer to its plans."""
    kinds = {str(dose.get("DoseSummationType") or "PLAN") for dose in doses}
    own = [list(dose.get("ReferencedRTPlanSequence") or []) for dose in doses]
    if len(kinds) == 1 and own[0] and all(other == own[0] for other in own):
        return kinds.pop(), copy.deepcopy(own[0])
    referred = [one for items in own for one in items] or instances(plans)
    classes = {one.get("ReferencedSOPInstanceUID"): one.get("ReferencedSOPClassUID") for one in referred}
    whole = [item(ReferencedSOPClassUID=kind, ReferencedSOPInstanceUID=plan) for plan, kind in classes.items()]
    groups = [group for one in referred for group in one.get("ReferencedFractionGroupSequence") or []]
    numbers = {group.get("ReferencedFractionGroupNumber") for group in groups}
    if kinds in ({"BEAM"}, {"BEAM_SESSION"}) and len(whole) == len(numbers) == 1:
        beams = {beam.ReferencedBeamNumber for group in groups for beam in group.get("ReferencedBeamSequence") or []}
        group = item(
            ReferencedFractionGroupNumber=numbers.pop(),
            ReferencedBeamSequence=[item(ReferencedBeamNumber=number) for number in sorted(beams)],
        )
        whole[0].ReferencedFractionGroupSequence = [group]
        return kinds.pop(), whole
    if not whole and len(kinds) == 1:
        return kinds.pop(), []
    return "MULTI_PLAN" if len(whole) > 1 else "PLAN", whole


def _planes(
    dose: Image, wanted: Float[np.ndarray, "2 3"]
) -> tuple[Float[np.ndarray, "x y z"], Float[np.ndarray, "3 3"], Float[np.ndarray, " 3"]]:
    """The voxels, swapped and flipped to run nearest to the `wanted` rows and columns; their steps and origin, LPS mm.

    The planes follow each other along row x column.
    """
    from scipy.optimize import linear_sum_assignment

    assert dose.geometry is not None
    values, axes, ndim = np.atleast_3d(dose.array), np.array(dose.geometry.axes), len(dose.shape)
    steps = axes * np.r_[dose.spacing, 1][:3, None]
    origin = dose.geometry.centre + np.array(dose.grid.origin) @ axes[:ndim]
    if ndim == 2:
        return values, steps, origin
    wanted = np.vstack([wanted, np.cross(*wanted)])
    order = linear_sum_assignment(np.abs(wanted @ axes.T), maximize=True)[1]
    values, steps = values.transpose(order), steps[order]
    for axis in range(3):
        if steps[axis] @ (wanted[axis] if axis < 2 else np.cross(*steps[:2])) < 0:
            values, origin = np.flip(values, axis), origin + (values.shape[axis] - 1) * steps[axis]
            steps[axis] *= -1
    return values, steps + 0.0, origin  # the sum turns -0 into 0
