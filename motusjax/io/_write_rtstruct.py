"""Moved structures and their internal target volumes, as an RT Structure Set (PS3.3, A.19)."""

import copy
import warnings
from collections.abc import Iterable, Iterator, Mapping
from io import BytesIO
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._core.atomic import PathLike, atomic_write
from .._core.image import (
    Image,
    check_frame_of_reference,
    frame_digest,
    frame_of,
    in_frame_of_reference,
    require_geometry,
    require_image,
)
from .._core.resources import progress_bar
from .._fit.result import Result, checked_result, troubled
from .._motion.carry import drawing_grid, keyhole, outlines, resampled
from .._motion.motion import Motion
from .._motion.regions import Region, Voxels, region_of
from ._contours import (
    SAME_PLANE,
    Heights,
    Structure,
    axes_of,
    distinct,
    heights_of,
    slices_through,
    step_for,
    thinnest_gap,
)
from ._files import parsing
from ._formats.dicom_images import image_parts
from ._formats.dicom_structures import RTSTRUCT, contour_corners, read_structure_set
from ._formats.table import identify
from ._frames import FEWER_FRAMES, Selection, require_space, select
from ._patient import Patient
from ._read_images import structures_in
from ._write_dicom import instances, item, new_series, source_headers

_DETACHED_STUDY = "1.2.840.10008.3.1.2.3.1"  # the class by which structure sets refer to a study

_LONGEST_NAME = 48  # bytes, which with a frame's number make at most DICOM's 64
_CONTOUR_BYTES, _POINT_BYTES = 180, 23
_FRAME_COLOUR, _UNION_COLOUR = [0, 200, 255], [255, 60, 60]


# The DICOM object that a new structure set belongs with: the reference's series, or an earlier structure set.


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


# Moving the structures, and drawing them.


class _Roi(NamedTuple):
    name: str
    description: str
    is_union: bool
    contours: list[Any]


def write_structures(
    result: Result | Motion,
    path: PathLike,
    structures: Mapping[str, Image],
    *,
    dicom: PathLike,
    frames: Iterable[int] | None = None,
    each_frame: bool = True,
    failed: str = "refuse",
    phases: int | None = None,
    amplitudes: int | None = None,
    registered: bool = False,
    progress: bool | None = None,
) -> None:
    """Writes a DICOM RTSTRUCT with each structure in each frame, and its union over them, the internal target volume.

    Args:
        result: The result of a fit, or a motion.
        path: The file to write or replace.
        structures: Masks of the reference's anatomy by name, on any grids, as from `read_structure`.
        dicom: The reference's DICOM series, on whose slices the contours are drawn. Or an RTSTRUCT, whose patient,
            study and images the new one shares; the contours then lie on the slices that its own contours show.
        frames: As in `export`, like `failed`, `phases`, `amplitudes` and `progress`.
        each_frame: False writes the unions alone.
        registered: Take all coordinates for the reference's, whatever their frame of reference.
    """
    result = checked_result(result)
    reference = result.reference
    if not isinstance(structures, Mapping) or not structures:
        raise TypeError('structures must name at least one mask, as in {"GTV": read_structure(path, "GTV")}.')
    source = structure_source(reference, dicom, registered)
    assert reference.geometry is not None
    placed = Image(
        reference.array, reference.spacing, in_frame_of_reference(reference.geometry, source.frame_of_reference)
    )
    regions = {}
    for name, mask in structures.items():
        check_frame_of_reference(frame_of(require_image(mask, "A structure")), placed, repr(name), registered)
        regions[_roi_name(name)] = region_of(mask, reference, repr(name))
    if len(regions) < len(structures):
        raise ValueError(f"Some structures' names agree in their first {_LONGEST_NAME} letters: shorten them.")
    chosen, needed = select(result, frames, failed, phases, amplitudes), 0
    count, rois = len(chosen.frames), []
    with atomic_write(path) as draft, progress_bar(len(regions) * count, "frame", progress) as bar:
        for name, region in regions.items():
            drawn = _moved(chosen, name, region, each_frame, source, bar)
            rois.append(next(drawn))
            # A structure's contours are about as long in each frame as in the first.
            size = sum(_CONTOUR_BYTES + _POINT_BYTES * contour.NumberOfContourPoints for contour in rois[-1].contours)
            needed += size * (1 + count * each_frame)
            require_space(Path(path), needed, "The contours", "write the ITV alone (--itv), " + FEWER_FRAMES)
            rois.extend(drawn)
        # pydicom would bury the cause of a failed write in a traceback.
        _structure_set(source, rois).save_as(memory := BytesIO(), enforce_file_format=True)
        draft.write_bytes(memory.getbuffer())


def _roi_name(name: str) -> str:
    plain = "".join(letter if letter.isprintable() and letter != "\\" else " " for letter in str(name))
    return plain.encode()[:_LONGEST_NAME].decode(errors="ignore").strip()


def _moved(
    chosen: Selection, name: str, region: Region, each_frame: bool, source: StructureSource, bar: Any
) -> Iterator[_Roi]:
    result, frames, reference = chosen.result, chosen.frames, chosen.result.reference
    on_slices = source.is_series or len(reference.shape) == 2
    planes, slices = (
        (Voxels.of(reference, reference, "The reference"), None) if on_slices else _slices(region, reference, source)
    )
    grid, first = drawing_grid(region, [result.motion[frame] for frame in frames], planes)
    numbers = first + np.arange((*grid.shape, 1)[2])
    # A planning system takes no contour that lies on none of the series' slices.
    drawn = (numbers >= 0) & (numbers < (*planes.shape, 1)[2]) | (not on_slices)
    levels = np.flatnonzero(drawn) if slices is None else _continued(slices, numbers[0], numbers[-1]) - first
    union = np.full((*grid.shape, 1)[:3], -np.inf)
    for frame in frames:
        depth = np.atleast_3d(resampled(region.depth, result.motion[frame], grid, inverse=True))
        union = np.maximum(union, depth)
        if each_frame:
            when = "" if result.times is None else f" at {result.times[frame]:.3f} s"
            contours = _contours(depth, levels, grid, reference, source)
            about = f"{chosen.name(frame).capitalize()}{when}: {chosen.statuses[frame]}"
            yield _Roi(f"{name} {chosen.name(frame, 4)}", about, False, contours)
        bar.update()
    if not (union[..., drawn] > 0).any():
        raise ValueError(f"{name!r} lies on none of the reference's slices: check that it was drawn on this scan.")
    if (union[..., ~drawn] > 0).any():
        warnings.warn(f"{name!r} reaches beyond the series' slices, and is cut off there.", stacklevel=2)
    doubtful = int(troubled(result)[frames].sum()) * (chosen.bins is None)
    about = f"Union over {len(frames)} of {len(result)} {chosen.kind}s" + f", {doubtful} of them in doubt" * bool(
        doubtful
    )
    yield _Roi(f"{name} ITV", about, True, _contours(union, levels, grid, reference, source))


def _slices(region: Region, reference: Image, source: StructureSource) -> tuple[Voxels, Heights | None]:
    """Even planes to draw in, and where among them a structure set's slices lie; None if they are the planes."""
    patient, own = Patient.of(reference), region.voxels
    axes, origin = patient.vectors(own.steps) / own.spacing[:, None], patient.points(own.origin)
    found = [heights for one in source.structures if len(heights := heights_of([one], axes[2]))]
    if not found and (largest := max(source.structures, key=lambda one: len(one.contours))).contours:
        axes = axes_of(largest)
        found = [heights_of([one], axes[2]) for one in source.structures]
    else:
        # A set may be drawn on several series. The mask's is that of the structures that lie in its planes.
        numbers = [(heights - origin @ axes[2]) / own.spacing[2] for heights in found]
        near = [np.abs(n - n.round()).max() * own.spacing[2] < max(SAME_PLANE, own.spacing[2] / 8) for n in numbers]
        found = [heights for heights, shares in zip(found, near, strict=True) if shares] or found
    heights = distinct(np.concatenate([[], *found]))
    if not len(heights):
        return own, None
    slices = slices_through(heights, thinnest_gap(heights) or own.spacing[2])
    spacing = np.r_[own.spacing[:2], step_for(slices)]
    origin = origin + (heights[0] - origin @ axes[2]) * axes[2]
    planes = Voxels(own.shape, spacing[:, None] * axes @ np.linalg.inv(patient.axes), patient.along_axes(origin))
    return planes, (slices - heights[0]) / spacing[2]


def _continued(slices: Heights, low: float, high: float) -> Heights:
    """Those from `low` to `high`. Beyond either end they go on as they ended, to the mean of the like gaps there."""
    gaps = np.diff(slices)
    down, up = (gaps[np.abs(gaps - end) < 0.15 * end].mean() for end in gaps[[0, -1]])
    below = slices[0] - down * np.arange(1, (slices[0] - low) / down + 1)[::-1]
    every = np.r_[below, slices, slices[-1] + up * np.arange(1, (high - slices[-1]) / up + 1)]
    return every[(every >= low) & (every <= high)]


def _contours(
    depth: Float[np.ndarray, "x y z"], levels: Heights, grid: Voxels, reference: Image, source: StructureSource
) -> list[Any]:
    """The outlines at `levels`, which count in the grid's planes and may lie between them."""
    from pydicom.dataelem import RawDataElement
    from pydicom.tag import Tag

    patient, contours = Patient.of(reference), []
    normal = np.cross(*patient.vectors(grid.steps[:2]))
    normal /= np.linalg.norm(normal)
    heights = np.reshape([point for point, _ in source.images], (-1, 3)) @ normal
    for plane in levels:
        below, above, share = int(plane), int(np.ceil(plane)), plane % 1
        for loops in outlines((1 - share) * depth[..., below] + share * depth[..., above]):
            pixels = keyhole(*loops)
            corners = patient.points(grid.points(np.c_[pixels, np.full(len(pixels), plane)][:, : patient.ndim]))
            contour = item(ContourGeometricType="CLOSED_PLANAR", NumberOfContourPoints=len(corners))
            # As text, since pydicom would make an object of every number.
            text = "\\".join(f"{value:z.3f}" for value in corners.ravel().tolist()).encode()
            text += b" " * (len(text) % 2)
            contour["ContourData"] = RawDataElement(Tag("ContourData"), "DS", len(text), text, 0, True, True)
            contour.set_original_encoding(True, True, contour._character_set)
            if len(same := np.flatnonzero(np.abs(heights - corners[0] @ normal) < SAME_PLANE)):
                contour.ContourImageSequence = [copy.deepcopy(source.images[same[0]][1])]
            contours.append(contour)
    return contours


def _structure_set(source: StructureSource, rois: list[_Roi]) -> Any:
    from pydicom import dataset, uid

    frame = source.referenced.FrameOfReferenceUID
    file = new_series(
        source.header,
        SOPClassUID=uid.RTStructureSetStorage,
        Modality="RTSTRUCT",
        SeriesNumber=9002,
        SeriesDescription="motusjax moved structures, research use only",
        OperatorsName="",
        StructureSetLabel="RESEARCH ONLY",
        ApprovalStatus="UNAPPROVED",
        ReferencedFrameOfReferenceSequence=[source.referenced],
        StructureSetROISequence=[],
        ROIContourSequence=[],
        RTROIObservationsSequence=[],
    )
    file.FrameOfReferenceUID, file.StructureSetDate, file.StructureSetTime = frame, file.SeriesDate, file.SeriesTime
    if not all(roi.name.isascii() for roi in rois):
        file.SpecificCharacterSet = "ISO_IR 192"
    for number, roi in enumerate(rois, 1):
        file.StructureSetROISequence.append(
            item(
                ROINumber=number,
                ReferencedFrameOfReferenceUID=frame,
                ROIName=roi.name,
                ROIDescription=roi.description,
                ROIGenerationAlgorithm="AUTOMATIC",
            )
        )
        colour, drawn = _UNION_COLOUR if roi.is_union else _FRAME_COLOUR, {"ContourSequence": roi.contours}
        file.ROIContourSequence.append(
            item(ReferencedROINumber=number, ROIDisplayColor=colour, **drawn if roi.contours else {})
        )
        file.RTROIObservationsSequence.append(
            item(ObservationNumber=number, ReferencedROINumber=number, RTROIInterpretedType="", ROIInterpreter="")
        )
    file.file_meta = dataset.FileMetaDataset()
    # With explicit VR a contour could not exceed 64 kB.
    file.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian
    return file
