"""DICOM's regions of interest: RT Structure Sets and Segmentation objects."""

from collections import Counter
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from ..._core.image import Image, frame_digest
from .._contours import (
    SAME_PLANE,
    Contour,
    Heights,
    Structure,
    distinct,
    even_step,
    slabs,
    slices_through,
    thinnest_gap,
)
from .._files import Facts, naming, parsing, read_dicom
from .._stack import Stack
from .dicom_files import SEGMENTATIONS, STRUCTURE_SET, frame_count, frame_value, is_dicom, is_of_class
from .format import Format

_UNDEFINED_LENGTH, _FARTHEST = 0xFFFFFFFF, 1e4  # the latter in mm

_START = 4096  # bytes, within which a file names its class
_SLICE_SIZES = ("SpacingBetweenSlices", "SliceThickness")


# RT Structure Sets (PS3.3, C.8.8.5 and C.8.8.6).


def read_structure_set(path: Path) -> Any:

    with parsing(path, "RTSTRUCT"):
        file = read_dicom(path)
        # pydicom gives whatever there is of a sequence that is cut short.
        raw: Any = file.get_item("ROIContourSequence")
        if raw is None or (raw.is_raw and raw.length != _UNDEFINED_LENGTH and len(raw.value or b"") < raw.length):
            raise EOFError("it ends before its contours do")
    return file


def _contoured(path: Path) -> list[Structure]:
    file = read_structure_set(path)
    with parsing(path, "RTSTRUCT"):
        drawn: dict[int, list[Any]] = {}
        for item in file.ROIContourSequence:
            drawn.setdefault(int(item.ReferencedROINumber), []).extend(item.get("ContourSequence") or [])
        return [_structure(roi, drawn.get(int(roi.ROINumber), [])) for roi in file.StructureSetROISequence]


def _structure(roi: Any, items: list[Any]) -> Structure:
    shapes = [(str(one.ContourGeometricType).upper(), contour_corners(one)) for one in items if "ContourData" in one]
    # Whatever is no point and not open encloses an area, also INTERPOLATED_PLANAR, which is outside the standard.
    closed = [(kind, ends) for kind, ends in shapes if not kind.startswith(("POINT", "OPEN")) and len(ends) > 2]
    return Structure(
        str(roi.get("ROIName") or "").strip() or f"ROI {roi.ROINumber}",
        frame_digest(roi.get("ReferencedFrameOfReferenceUID")),
        contours=[corners for _, corners in closed],
        exclusive=[kind.endswith("XOR") for kind, _ in closed],
        open_contours=sum(kind.startswith("OPEN") for kind, _ in shapes),
        automatic=roi.get("ROIGenerationAlgorithm") == "AUTOMATIC",
        points=np.concatenate([np.zeros((0, 3)), *(corners for kind, corners in shapes if kind == "POINT")]),
    )


def contour_corners(item: Any) -> Contour:
    """From the raw text, which is quick, and serves where a contour too long for explicit VR was stored as UN."""
    value = item.get_item("ContourData").value or []
    corners = np.array(value.strip(b"\0 ").split(b"\\") if isinstance(value, bytes) else value, float).reshape(-1, 3)
    if not (np.abs(corners) < _FARTHEST).all():
        raise ValueError("a contour has coordinates that no patient has")
    return corners


def _contour_facts(path: Path) -> Facts:
    return {
        f"structure {number}": f"{one.name}: {len(one.contours)} contours"
        + f", {len(one.points)} points" * bool(len(one.points))
        for number, one in enumerate(_contoured(path), 1)
    }


RTSTRUCT = Format(
    "RTSTRUCT",
    partial(is_of_class, (STRUCTURE_SET,)),
    structures=_contoured,
    facts=_contour_facts,
    instead="a DICOM structure set, not {wanted}: give it as a mask or a target, or open it with read_structure.",
)


# Segmentation objects (PS3.3, A.51 and C.8.20): binary, fractional and label maps.
# highdicom decodes the frames. They are placed here, since a file may leave out its empty slices without saying how far
# apart its slices are, and these may be uneven.


@dataclass(frozen=True)
class _Segmentation:
    """The segments of a file, by their numbers, on one grid with an empty plane at either end.

    Attributes:
        marked: For each slice on which a segment has pixels, their indices in the flattened slice.
        slices: For each plane of the grid, the slice that it shows, or -1.
    """

    names: dict[int, str]
    marked: dict[int, dict[int, Int[np.ndarray, " n"]]]
    slices: Int[np.ndarray, " planes"]
    shape: tuple[int, int]
    spacing: Float[np.ndarray, " 3"]
    origin: Float[np.ndarray, " 3"]
    axes: Float[np.ndarray, "3 3"]
    frame_of_reference: str | None

    def stack(self, labels: dict[int, int], margin: bool = True) -> Stack:
        """With each of these segments painted in its label."""
        voxels = np.zeros((np.prod(self.shape), len(self.slices)), np.min_scalar_type(max(labels.values())))
        for number, label in labels.items():
            for own, pixels in self.marked[number].items():
                voxels[np.ix_(pixels, self.slices == own)] = label
        first, last = (0, len(self.slices) - 1) if margin else np.flatnonzero(self.slices >= 0)[[0, -1]]
        array, origin = voxels.reshape(1, *self.shape, -1), self.origin + first * self.spacing[2] * self.axes[2]
        return Stack(array[..., first : last + 1], self.spacing, origin, self.axes, 1, self.frame_of_reference)

    def mask(self, number: int) -> Image:
        return self.stack({number: 1}).image(0)


def lone_segmentation(folder: Path) -> Path | None:
    """The segmentation that is a folder's only DICOM file, as archives deliver one."""
    found = None
    for path in filter(Path.is_file, folder.glob("**/*")):
        with path.open("rb") as file:
            start = file.read(_START)
        if is_dicom(start):
            if found or not is_of_class(SEGMENTATIONS, path, start):
                return None
            found = path
    return found


def _read_segmentation(path: Path) -> _Segmentation:
    import highdicom

    with parsing(path, "DICOM SEG"):
        header = read_dicom(path)
        if "PixelData" not in header:
            raise EOFError("it ends before its pixels")
        frames = range(frame_count(path, header))
        if len(frames) > max(len(header.get("PerFrameFunctionalGroupsSequence") or []), 1):
            raise ValueError("it has more frames than positions")
        places = [_place(header, frame) for frame in frames]
        names, digest = _names(header), frame_digest(header.get("FrameOfReferenceUID"))
        stated = [frame_value(header, 0, name, "PixelMeasuresSequence") for name in _SLICE_SIZES]
        stated = [abs(float(size)) for size in stated if size and float(size)]
    if not all(len(place) == 11 and np.isfinite(place).all() for place in places):
        raise ValueError(f"{path} does not say where its segments lie in the patient: export them on an MR series.")
    positions, directions, pixel = np.split(np.array(places), [3, 9], axis=1)
    axes = np.vstack([directions[0].reshape(2, 3), np.cross(*directions[0].reshape(2, 3))])
    offsets = (positions - positions[0]) @ axes.T
    if np.ptp(np.c_[directions, pixel], axis=0).max() > 1e-3 or np.abs(offsets[:, :2]).max() > 2 * SAME_PLANE:
        raise ValueError(f"{path} has segments on slices that form no single stack: export them on one series.")
    heights = distinct(offsets[:, 2])
    with naming(path):
        planes, slices = slabs(heights, slices_through(heights, _slice_spacing(heights, stated), stated=True))

    marked: dict[int, dict[int, np.ndarray]] = {number: {} for number in names}
    repeated = False
    with parsing(path, "DICOM SEG"):
        image = highdicom.Image.from_dataset(header, copy=False)
        for frame in frames:
            own = int(np.abs(heights - offsets[frame, 2]).argmin())
            for number, pixels in _marks(header, frame, image.get_stored_frame(frame + 1).T).items():
                repeated |= own in marked[number] and not np.array_equal(marked[number][own], pixels)
                marked[number][own] = pixels
    if repeated:
        raise ValueError(f"{path} has a segment more than once on a slice, as over time: export a single phase.")
    if not any(marked.values()):
        raise ValueError(f"{path} marks no voxel in any segment: export it again with the segments selected.")
    spacing, origin = np.r_[pixel[0, ::-1], planes[1] - planes[0]], positions[0] + planes[0] * axes[2]
    return _Segmentation(names, marked, slices, (header.Columns, header.Rows), spacing, origin, axes, digest)


def _place(header: Any, frame: int) -> Float[np.ndarray, " 11"]:
    """A frame's position, orientation and pixel spacing in a row."""
    value = partial(frame_value, header, frame)
    position = value("ImagePositionPatient", "PlanePositionSequence") or []
    axes = value("ImageOrientationPatient", "PlaneOrientationSequence") or []
    return np.array([*position, *axes, *(value("PixelSpacing", "PixelMeasuresSequence") or [])], float)


def _names(header: Any) -> dict[int, str]:
    """Labels need not differ, so those that are shared get their segment's number."""
    labels = {int(one.SegmentNumber): str(one.get("SegmentLabel") or "").strip() for one in header.SegmentSequence}
    if header.SegmentationType == "LABELMAP":
        labels.pop(_background(header), None)
    uses = Counter(labels.values())
    return {n: label if label and uses[label] == 1 else f"{label or 'Segment'} {n}" for n, label in labels.items()}


def _background(header: Any) -> int:
    return int(header.get("PixelPaddingValue") or 0)


def _marks(header: Any, frame: int, values: Int[np.ndarray, "x y"]) -> dict[int, Int[np.ndarray, " n"]]:
    """The pixels of each segment that has any in this frame. A fractional one has those of at least a half."""
    if header.SegmentationType == "LABELMAP":
        return {int(n): np.flatnonzero(values == n) for n in np.unique(values) if n != _background(header)}
    full = int(header.MaximumFractionalValue) if header.SegmentationType == "FRACTIONAL" else 1
    number = frame_value(header, frame, "ReferencedSegmentNumber", "SegmentIdentificationSequence")
    return {int(number): pixels} if len(pixels := np.flatnonzero(values >= full / 2)) else {}


def _slice_spacing(heights: Heights, stated: list[float]) -> float:
    """What the file states, if its slices agree. Their own gaps come second, as they may span slices left out."""
    if step := next(filter(None, (even_step(heights, size) for size in stated)), None):
        return step
    own = thinnest_gap(heights)
    # Slices may overlap or have gaps, but a gap as wide as a slice is one that was left out.
    if own and (not stated or own < 2 * stated[0]):
        return own
    return stated[0] if stated else 1.0


def _segments(path: Path) -> list[Structure]:
    read = _read_segmentation(path)
    return [
        Structure(name, read.frame_of_reference, voxels=partial(read.mask, number) if read.marked[number] else None)
        for number, name in read.names.items()
    ]


def _labels(read: _Segmentation) -> Stack:
    """As an image: the segments' numbers, of which the highest shows where they overlap."""
    return read.stack({number: number or max(read.names) + 1 for number in sorted(read.names)}, margin=False)


def _segment_facts(path: Path) -> Facts:
    read = _read_segmentation(path)
    return _labels(read).facts() | {
        f"segment {number}": f"{name}: {len(read.marked[number])} slices" for number, name in read.names.items()
    }


SEG = Format(
    "DICOM SEG",
    partial(is_of_class, SEGMENTATIONS),
    stack=lambda path: _labels(_read_segmentation(path)),
    structures=_segments,
    facts=_segment_facts,
)
