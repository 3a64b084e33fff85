"""DICOM Deformable Spatial Registration objects (PS3.3, A.39.2 and C.20.3)."""

import copy
import datetime
import importlib.metadata
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from ..._result.result import Result
from ..._support.atomic import PathLike
from .._patient import Patient
from .._verdicts import verdicts
from ._dicom_source import source_headers

# The patient, study and frame-of-reference attributes that must be present, if only empty.
_INHERITED = (
    *("PatientName", "PatientID", "PatientBirthDate", "PatientSex"),
    *("StudyInstanceUID", "StudyDate", "StudyTime", "StudyID", "AccessionNumber", "ReferringPhysicianName"),
    *("FrameOfReferenceUID", "PositionReferenceIndicator"),
)
_INHERITED_IF_PRESENT = ("SpecificCharacterSet", "IssuerOfPatientID", "StudyDescription", "PatientPosition")
_BODY_PART = ("BodyPartExamined", "Laterality")


def registration_writer(result: Result, dicom: PathLike | None, inverse: bool) -> Callable[[int, Path], None]:
    """One series in the reference's study, with one instance for each frame."""
    from pydicom import dataset, uid

    headers = source_headers(result.reference, dicom)
    shared, words = _series(headers, inverse), verdicts(result)

    def write(frame: int, path: Path) -> None:
        file = copy.deepcopy(shared)
        file.SOPInstanceUID, file.InstanceNumber = uid.generate_uid(None), frame + 1
        file.ContentDescription = f"{'Inverse motion' if inverse else 'Motion'} of frame {frame}: {words[frame]}"
        # The patient moves within the scanner's coordinates, so both ends share one frame of reference. The images
        # are the source of the inverse alone: the source of T is a frame of which no image exists.
        item = _item(
            SourceFrameOfReferenceUID=file.FrameOfReferenceUID,
            RegistrationTypeCodeSequence=[
                _item(CodeValue="125024", CodingSchemeDesignator="DCM", CodeMeaning="Image Content-based Alignment")
            ],
            DeformableRegistrationGridSequence=[_grid(result, frame, inverse)],
        )
        if inverse:
            item.ReferencedImageSequence = _instances(headers)
        file.DeformableRegistrationSequence = [item]
        file.file_meta = dataset.FileMetaDataset()
        file.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
        file.save_as(path, enforce_file_format=True)

    return write


def _series(headers: list[Any], inverse: bool) -> Any:
    from pydicom import uid

    source, now = headers[0], datetime.datetime.now()
    file = _item(**dict.fromkeys(_INHERITED, ""))
    for name in (*_INHERITED, *_INHERITED_IF_PRESENT, *_BODY_PART):
        if name in source:
            file[name] = source[name]
    if not any(name in file for name in _BODY_PART):
        file.Laterality = ""
    for kind in ("Series", "Content", "InstanceCreation"):
        file.update({f"{kind}Date": f"{now:%Y%m%d}", f"{kind}Time": f"{now:%H%M%S}"})
    file.update(
        _item(
            SOPClassUID=uid.DeformableSpatialRegistrationStorage,
            Modality="REG",
            SeriesInstanceUID=uid.generate_uid(None),
            SeriesNumber=9001 if inverse else 9000,
            SeriesDescription=f"motusjax {'inverse ' * inverse}motion, research use only",
            Manufacturer="The motusjax developers",
            ManufacturerModelName="motusjax",
            DeviceSerialNumber="0",
            SoftwareVersions=importlib.metadata.version("motusjax"),
            ContentLabel="INVERSE_MOTION" if inverse else "MOTION",
            ContentCreatorName="",
            SourceImageSequence=_instances(headers),
            ReferencedSeriesSequence=[
                _item(SeriesInstanceUID=source.SeriesInstanceUID, ReferencedInstanceSequence=_instances(headers))
            ],
        )
    )
    return file


def _grid(result: Result, frame: int, inverse: bool) -> Any:
    """The DICOM reader stacks slices along row x column, which is also this grid's third axis."""
    reference, patient = result.reference, Patient.of(result.reference)
    field = patient.vectors(np.asarray(result.motion[frame].displacement(inverse=inverse))[0])
    field = field.reshape(*reference.shape[:2], -1, 3)
    return _item(
        ImagePositionPatient=_decimals(patient.points(np.array(reference.grid.origin))),
        ImageOrientationPatient=_decimals(patient.axes[:2]),
        GridDimensions=list(field.shape[:3]),
        GridResolution=[*reference.spacing, max(reference.spacing)][:3],
        VectorGridData=field.transpose(2, 1, 0, 3).astype("<f4").tobytes(),
    )


def _instances(headers: list[Any]) -> list[Any]:
    return [_item(ReferencedSOPClassUID=h.SOPClassUID, ReferencedSOPInstanceUID=h.SOPInstanceUID) for h in headers]


def _decimals(values: ArrayLike) -> list[str]:
    """A decimal string has at most 16 characters."""
    return [f"{value:.9g}" for value in np.ravel(values)]


def _item(**attributes: Any) -> Any:
    import pydicom

    item = pydicom.Dataset()
    item.update(attributes)  # type: ignore[arg-type]
    return item
