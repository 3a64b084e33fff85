"""The DICOM object that a new structure set belongs with: the reference's series, or an earlier structure set."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..._core.atomic import PathLike
from ..._core.image import Image, check_frame_of_reference, frame_digest, require_geometry
from .._read._structures import structures_in
from .._read.common.messages import parsing
from .._read.common.structure import Structure
from .._read.formats import identify
from .._read.formats.dicom import image_parts
from .._read.formats.dicom.structures import RTSTRUCT, contour_corners, read_structure_set
from ._dicom_object import instances, item
from ._dicom_source import source_headers

_DETACHED_STUDY = "1.2.840.10008.3.1.2.3.1"  # the class by which structure sets refer to a study


class StructureSource(NamedTuple):
    """What the new object takes from it.

    Attributes:
        header: Gives the patient and the study.
        referenced: The item of the Referenced Frame of Reference Sequence.
        images: A point in LPS mm on each slice that is known, and the item that refers to its image.
        is_series: Whether it is the reference's own series.
        structures: Those of a structure set, whose contours tell where its slices lie.
    """

    header: Any
    referenced: Any
    images: list[tuple[Float[np.ndarray, " 3"], Any]]
    is_series: bool
    structures: list[Structure]

    @property
    def frame_of_reference(self) -> str | None:
        return frame_digest(self.referenced.FrameOfReferenceUID)


def structure_source(reference: Image, dicom: PathLike, registered: bool) -> StructureSource:
    path, kind = identify(dicom)
    if kind is not RTSTRUCT:
        return _of_series(reference, path)
    require_geometry(reference, str(path))
    source = _of_structure_set(path)
    check_frame_of_reference(source.frame_of_reference, reference, str(path), registered)
    return source


def _of_series(reference: Image, path: Path) -> StructureSource:
    headers, slices = source_headers(reference, path), image_parts(path)[0]
    first, by_file = headers[0], dict(zip(dict.fromkeys(one.path for one in slices), headers, strict=True))
    images = []
    for one in slices:
        (image,) = instances([by_file[one.path]])
        if "NumberOfFrames" in by_file[one.path]:
            image.ReferencedFrameNumber = one.frame + 1
        images.append((np.asarray(one.position), image))
    series = item(SeriesInstanceUID=first.SeriesInstanceUID, ContourImageSequence=instances(headers))
    study = item(
        ReferencedSOPClassUID=_DETACHED_STUDY,
        ReferencedSOPInstanceUID=first.StudyInstanceUID,
        RTReferencedSeriesSequence=[series],
    )
    referenced = item(FrameOfReferenceUID=first.FrameOfReferenceUID, RTReferencedStudySequence=[study])
    return StructureSource(first, referenced, images, True, [])


def _of_structure_set(path: Path) -> StructureSource:
    file = read_structure_set(path)
    with parsing(path, "RTSTRUCT"):
        frames = {str(roi.get("ReferencedFrameOfReferenceUID") or "") for roi in file.StructureSetROISequence}
        contours = [one for roi in file.ROIContourSequence for one in roi.get("ContourSequence") or []]
        images = [
            (contour_corners(one)[0], one.ContourImageSequence[0])
            for one in contours
            if one.get("ContourImageSequence") and "ContourData" in one
        ]
        listed = [
            one for one in file.get("ReferencedFrameOfReferenceSequence") or [] if one.FrameOfReferenceUID in frames
        ]
        # Decoded here, where complaints about another program's values are dropped.
        list(file)
    if len(frames) != 1 or "" in frames or not file.get("StudyInstanceUID"):
        raise ValueError(f"{path} has no study or no single frame of reference: give the reference's series as dicom.")
    referenced = listed[0] if listed else item(FrameOfReferenceUID=frames.pop())
    return StructureSource(file, referenced, images, False, structures_in(path, RTSTRUCT))
