"""Writing DICOM objects into the study of the reference: registrations and doses, and what all objects share."""

import copy
import datetime
import importlib.metadata
import os
from collections.abc import Sequence
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float

from .._core.atomic import PathLike, atomic_write
from .._core.image import Image, check_frame_of_reference, frame_digest, require_image
from .._fit.result import Result
from ._files import by, log, naming, parsing, read_dicom
from ._formats.dicom_files import is_dose
from ._formats.dicom_images import DICOM, combined, image_parts
from ._formats.dicom_structures import RTSTRUCT, SEG
from ._formats.table import identify
from ._frames import FrameWriter, Selection
from ._patient import Patient

_NEEDED = ("StudyInstanceUID", "SeriesInstanceUID", "FrameOfReferenceUID", "SOPClassUID", "SOPInstanceUID")

# The patient, study and frame-of-reference attributes that must be present, if only empty.
_INHERITED = (
    *("PatientName", "PatientID", "PatientBirthDate", "PatientSex"),
    *("StudyInstanceUID", "StudyDate", "StudyTime", "StudyID", "AccessionNumber", "ReferringPhysicianName"),
    *("FrameOfReferenceUID", "PositionReferenceIndicator"),
)
_INHERITED_IF_PRESENT = ("SpecificCharacterSet", "IssuerOfPatientID", "StudyDescription", "PatientPosition")

_BODY_PART = ("BodyPartExamined", "Laterality")

# Of 16 bits, which resolve 1 mGy in 60 Gy. The standard also allows 32, but dciodvfy cannot check such a file.
_LARGEST_VALUE = 65535


# The DICOM series behind a result's reference. A result holds no identifiers, so it is matched by its content.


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


# What every DICOM object that is written here has: its patient, study and series, and its references.


def new_series(source: Any, **attributes: Any) -> Any:
    """The first instance of a new series in the study of the header `source`."""
    from pydicom import uid

    file, now = item(**dict.fromkeys(_INHERITED, "")), datetime.datetime.now()
    for name in (*_INHERITED, *_INHERITED_IF_PRESENT):
        if name in source:
            file[name] = source[name]
    for kind in ("Series", "InstanceCreation"):
        file.update({f"{kind}Date": f"{now:%Y%m%d}", f"{kind}Time": f"{now:%H%M%S}"})
    file.update(
        item(
            SeriesInstanceUID=uid.generate_uid(None),
            SOPInstanceUID=uid.generate_uid(None),
            InstanceNumber=1,
            Manufacturer="The motusjax developers",
            ManufacturerModelName="motusjax",
            DeviceSerialNumber="0",
            SoftwareVersions=importlib.metadata.version("motusjax"),
            **attributes,
        )
    )
    return file


def instances(headers: list[Any]) -> list[Any]:
    return [item(ReferencedSOPClassUID=h.SOPClassUID, ReferencedSOPInstanceUID=h.SOPInstanceUID) for h in headers]


def decimals(values: ArrayLike) -> list[str]:
    """A decimal string has at most 16 characters."""
    return [f"{value:.9g}" for value in np.ravel(values)]


def item(**attributes: Any) -> Any:
    import pydicom

    dataset = pydicom.Dataset()
    dataset.update(attributes)  # type: ignore[arg-type]
    return dataset


# DICOM Deformable Spatial Registration objects (PS3.3, A.39.2 and C.20.3).


def registration_writer(chosen: Selection, dicom: PathLike | None, inverse: bool) -> FrameWriter:
    """One series in the reference's study, with one instance for each frame or bin."""
    from pydicom import dataset, uid

    headers = source_headers(chosen.result.reference, dicom)
    shared = _series(headers, inverse)

    def write(frame: int, path: Path) -> None:
        file = copy.deepcopy(shared)
        file.SOPInstanceUID, file.InstanceNumber = uid.generate_uid(None), frame + 1
        file.ContentDescription = (
            f"{'Inverse motion' if inverse else 'Motion'} of {chosen.name(frame)}: {chosen.statuses[frame]}"
        )
        # The patient moves within the scanner's coordinates, so both ends share one frame of reference. The images
        # are the source of the inverse alone: the source of T is a frame of which no image exists.
        registration = item(
            SourceFrameOfReferenceUID=file.FrameOfReferenceUID,
            RegistrationTypeCodeSequence=[
                item(CodeValue="125024", CodingSchemeDesignator="DCM", CodeMeaning="Image Content-based Alignment")
            ],
            DeformableRegistrationGridSequence=[_grid(chosen.result, frame, inverse)],
        )
        if inverse:
            registration.ReferencedImageSequence = instances(headers)
        file.DeformableRegistrationSequence = [registration]
        file.file_meta = dataset.FileMetaDataset()
        file.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
        file.save_as(path, enforce_file_format=True)

    return write


def _series(headers: list[Any], inverse: bool) -> Any:
    from pydicom import uid

    source = headers[0]
    file = new_series(
        source,
        SOPClassUID=uid.DeformableSpatialRegistrationStorage,
        Modality="REG",
        SeriesNumber=9001 if inverse else 9000,
        SeriesDescription=f"motusjax {'inverse ' * inverse}motion, research use only",
        ContentLabel="INVERSE_MOTION" if inverse else "MOTION",
        ContentCreatorName="",
        SourceImageSequence=instances(headers),
        ReferencedSeriesSequence=[
            item(SeriesInstanceUID=source.SeriesInstanceUID, ReferencedInstanceSequence=instances(headers))
        ],
    )
    file.ContentDate, file.ContentTime = file.SeriesDate, file.SeriesTime
    file.update({name: source[name] for name in _BODY_PART if name in source} or {"Laterality": ""})
    return file


def _grid(result: Result, frame: int, inverse: bool) -> Any:
    """The DICOM reader stacks slices along row x column, which is also this grid's third axis."""
    reference, patient = result.reference, Patient.of(result.reference)
    field = patient.vectors(np.asarray(result.motion[frame].displacement(inverse=inverse))[0])
    field = field.reshape(*reference.shape[:2], -1, 3)
    return item(
        ImagePositionPatient=decimals(patient.points(np.array(reference.grid.origin))),
        ImageOrientationPatient=decimals(patient.axes[:2]),
        GridDimensions=list(field.shape[:3]),
        GridResolution=[*reference.spacing, max(reference.spacing)][:3],
        VectorGridData=field.transpose(2, 1, 0, 3).astype("<f4").tobytes(),
    )


# A dose as an RT Dose object (PS3.3, A.18 and C.8.8.3).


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
    file.DoseGridScaling = f"{float(values.max()) / _LARGEST_VALUE or 1:.8g}"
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
        Modality="RTDOSE",
        SeriesNumber=9003,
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
