"""A structure of radiotherapy, and the mask that its contours enclose."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float

from ...._core.image import Geometry, Image, in_frame_of_reference

Contour = Float[np.ndarray, "n 3"]

# In mm: contours this close share a plane; the finest and the usual pixel; the slab of a file with a single plane.
_SAME_PLANE, _FINEST, _USUAL, _LONE_SLAB = 0.1, 0.25, 1.0, 3.0
_THICKEST = 15.0  # mm: planes further apart are no neighbouring slices
_FEWEST_ACROSS, _MOST_ACROSS = 64, 256  # pixels


@dataclass(frozen=True)
class Structure:
    """A region of interest, in LPS mm.

    Attributes:
        contours: Its closed polygons.
        points: Its marked points, such as an isocentre.
        frame_of_reference: The digest of its frame of reference.
    """

    name: str
    contours: list[Contour]
    points: Float[np.ndarray, "P 3"]
    frame_of_reference: str | None


def mask_of(structure: Structure, others: list[Structure]) -> Image:
    """On the contours' own planes, with fine pixels. `others` tell the slice thickness if its own planes do not."""
    axes = _axes(structure)
    contours = [contour @ axes.T for contour in structure.contours]
    if max(np.ptp(contour[:, 2]) for contour in contours) > 5 * _SAME_PLANE:
        raise ValueError(f"The contours of {structure.name!r} are not in parallel planes: export it on one series.")
    levels = np.array([contour[:, 2].mean() for contour in contours])
    heights = _distinct(levels)
    planes, drawn = _slabs(heights, _thinnest(heights) or _slice_spacing(others, axes[2]))

    corners = np.concatenate(contours)[:, :2]
    width = np.ptp(corners, axis=0).max()
    pixel = max(np.clip(width / _FEWEST_ACROSS, _FINEST, _USUAL), width / _MOST_ACROSS)
    counts = np.ceil(np.ptp(corners, axis=0) / pixel).astype(int) + 4
    origin = (corners.min(0) + corners.max(0) - (counts - 1) * pixel) / 2
    voxels, own = np.zeros((*counts, len(planes)), bool), np.abs(levels[:, None] - heights).argmin(1)
    for contour, plane in zip(contours, own, strict=True):
        # A contour within another is a hole.
        voxels[..., drawn == plane] ^= _enclosed((contour[:, :2] - origin) / pixel, counts)[..., None]
    if not voxels.any():
        raise ValueError(f"The contours of {structure.name!r} enclose nothing: draw it again.")
    centre = np.r_[origin + counts // 2 * pixel, planes[len(planes) // 2]] @ axes
    geometry = in_frame_of_reference(Geometry(tuple(centre), tuple(map(tuple, axes))), structure.frame_of_reference)
    return Image(voxels, (pixel, pixel, planes[1] - planes[0]), geometry)


def _axes(structure: Structure) -> Float[np.ndarray, "3 3"]:
    """Two directions within the contours' planes and their normal, as near to the patient's axes as may be."""
    spread = np.concatenate([contour - contour.mean(0) for contour in structure.contours])
    normal = np.linalg.eigh(spread.T @ spread)[1][:, 0]
    normal = normal * np.sign(normal[np.abs(normal).argmax()])
    first = np.eye(3)[int(np.abs(normal).argmax() == 0)]
    first = first - first @ normal * normal
    first /= np.linalg.norm(first)
    return np.array([first, np.cross(normal, first), normal])


def _distinct(levels: Float[np.ndarray, " n"]) -> Float[np.ndarray, " planes"]:
    ordered = np.sort(levels)
    return np.array([group.mean() for group in np.split(ordered, 1 + np.flatnonzero(np.diff(ordered) > _SAME_PLANE))])


def _slice_spacing(structures: list[Structure], normal: Float[np.ndarray, " 3"]) -> float:
    heights = [contour @ normal for structure in structures for contour in structure.contours]
    levels = np.array([own.mean() for own in heights if np.ptp(own) <= 5 * _SAME_PLANE])
    return _thinnest(_distinct(levels)) or _LONE_SLAB


def _thinnest(heights: Float[np.ndarray, " planes"]) -> float | None:
    return min((float(gap) for gap in np.diff(heights) if gap <= _THICKEST), default=None)


def _slabs(heights: Float[np.ndarray, " n"], thinnest: float) -> tuple[np.ndarray, np.ndarray]:
    """Evenly spaced planes, and for each the number of the drawn plane whose slab it lies in, or -1."""
    gaps = np.diff(heights) if len(heights) > 1 else np.array([thinnest])
    steps = gaps / thinnest
    if np.abs(steps - steps.round()).max() * thinnest < _SAME_PLANE:
        step = gaps.sum() / steps.round().sum()
    else:
        step = max(thinnest / 4, _FINEST)
    # A slab reaches halfway to the next, unless a gap far wider than those beside it parts two lobes.
    slices = np.r_[thinnest, np.where(gaps > _THICKEST, thinnest, gaps), thinnest]
    beside = np.maximum(slices[:-2], slices[2:])
    reach = np.where(gaps > 1.5 * beside, beside, gaps) / 2
    below, above = np.r_[reach[0], reach][: len(heights)], np.r_[reach, reach[-1]][: len(heights)]
    planes = heights[0] + step * np.arange(-int(below[0] / step) - 1, (np.ptp(heights) + above[-1]) / step + 1)
    nudged = planes + 1e-4  # a plane midway between two slabs belongs to the upper one
    nearest = np.abs(nudged[:, None] - heights).argmin(1)
    offset = nudged - heights[nearest]
    return planes, np.where((offset >= -below[nearest]) & (offset < above[nearest]), nearest, -1)


def _enclosed(polygon: Float[np.ndarray, "n 2"], counts: np.ndarray) -> Bool[np.ndarray, "x y"]:
    """The pixels whose centres have an odd number of edges before them. The polygon is in pixels."""
    start, end, rows = polygon, np.roll(polygon, -1, 0), np.arange(counts[1])
    edge, row = np.nonzero((start[:, 1:] <= rows) != (end[:, 1:] <= rows))
    (x, y), (across, up) = start[edge].T, (end - start)[edge].T
    crossings = np.zeros(counts, int)
    np.add.at(crossings, (np.ceil(x + (row - y) * across / up).astype(int), row), 1)
    return crossings.cumsum(0) % 2 == 1
