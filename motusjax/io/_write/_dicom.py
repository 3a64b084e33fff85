"""DICOM Deformable Spatial Registration objects (PS3.3, A.39.2 and C.20.3)."""

import copy
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ..._core.atomic import PathLike
from ..._fit.result import Result, verdicts
from .._patient import Patient
from ._dicom_object import decimals, instances, item, new_series
from ._dicom_source import source_headers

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
        registration = item(
            SourceFrameOfReferenceUID=file.FrameOfReferenceUID,
            RegistrationTypeCodeSequence=[
                item(CodeValue="125024", CodingSchemeDesignator="DCM", CodeMeaning="Image Content-based Alignment")
            ],
            DeformableRegistrationGridSequence=[_grid(result, frame, inverse)],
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
