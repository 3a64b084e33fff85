"""A structure of radiotherapy, the slices that it was drawn on, and the mask that its contours enclose."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Bool, Float, Int

from .._core.image import Geometry, Image, in_frame_of_reference
from ._files import log

Contour = Float[np.ndarray, "n 3"]
Heights = Float[np.ndarray, " planes"]  # rising, in mm along the planes' normal
Section = Bool[np.ndarray, "x y"]

# In mm: contours this close share a plane; the finest and the usual pixel; the slab of a file with a single plane.
SAME_PLANE, _FINEST, _USUAL, _LONE_SLAB = 0.1, 0.25, 1.0, 3.0
_THICKEST = 15.0  # mm: planes further apart are no neighbouring slices
_FEWEST_ACROSS, _MOST_ACROSS = 64, 256  # pixels
_MOST_PLANES = 8192  # two metres at the finest step
_MOST_OVERLOOKED = 3  # slices in a row, by someone who contours every slice


@dataclass(frozen=True)
class Structure:
    """A region of interest, in LPS mm.

    Attributes:
        frame_of_reference: The digest of its frame of reference.
        contours: Its closed polygons.
        exclusive: For each, whether it is marked to be combined by exclusive or.
        open_contours: How many lines it has, which enclose nothing.
        automatic: Whether a program drew it, which skips no slice.
        points: Its marked points, such as an isocentre.
        voxels: Makes its mask, if it is a segment. Those of one file share a grid.
    """

    name: str
    frame_of_reference: str | None
    contours: list[Contour] = field(default_factory=list)
    exclusive: list[bool] = field(default_factory=list)
    open_contours: int = 0
    automatic: bool = False
    points: Float[np.ndarray, "P 3"] = field(default_factory=lambda: np.zeros((0, 3)))
    voxels: Callable[[], Image] | None = None

    @property
    def is_empty(self) -> bool:
        return not (self.contours or len(self.points) or self.voxels)


def mask_of(structure: Structure, others: list[Structure]) -> Image:
    """On the slices of its contours, with fine pixels. `others` tell of slices on which it has none."""
    axes = axes_of(structure)
    contours = [contour @ axes.T for contour in structure.contours]
    if max(np.ptp(contour[:, 2]) for contour in contours) > 5 * SAME_PLANE:
        raise ValueError(f"The contours of {structure.name!r} are not in parallel planes: export it on one series.")
    if structure.open_contours:
        log.warning("Leaving out %d open contours of %r.", structure.open_contours, structure.name)
    levels = np.array([contour[:, 2].mean() for contour in contours])
    heights = distinct(levels)
    planes, drawn = slabs(heights, _slices_of(heights, [heights_of([one], axes[2]) for one in others]))

    corners = np.concatenate(contours)[:, :2]
    width = np.ptp(corners, axis=0).max()
    pixel = max(np.clip(width / _FEWEST_ACROSS, _FINEST, _USUAL), width / _MOST_ACROSS)
    counts = np.ceil(np.ptp(corners, axis=0) / pixel).astype(int) + 4
    origin = (corners.min(0) + corners.max(0) - (counts - 1) * pixel) / 2
    own, sections = np.abs(levels[:, None] - heights).argmin(1), []
    for plane in range(len(heights)):
        members = np.flatnonzero(own == plane)
        polygons = [(contours[n][:, :2] - origin) / pixel for n in members]
        sections.append(_section(polygons, np.array(structure.exclusive)[members], counts, _FINEST / pixel))
    voxels = np.stack([*sections, np.zeros(counts, bool)], -1)[..., drawn]
    if not structure.automatic:
        _fill_skipped(structure.name, voxels, planes, drawn, heights, sections)
    if not voxels.any():
        raise ValueError(f"The contours of {structure.name!r} enclose nothing: draw it again.")
    centre = np.r_[origin + counts // 2 * pixel, planes[len(planes) // 2]] @ axes
    geometry = in_frame_of_reference(Geometry(tuple(centre), tuple(map(tuple, axes))), structure.frame_of_reference)
    return Image(voxels, (pixel, pixel, planes[1] - planes[0]), geometry)


def axes_of(structure: Structure) -> Float[np.ndarray, "3 3"]:
    """Two directions within the contours' planes and their normal, as near to the patient's axes as may be."""
    spread = np.concatenate([contour - contour.mean(0) for contour in structure.contours])
    normal = np.linalg.eigh(spread.T @ spread)[1][:, 0]
    normal = normal * np.sign(normal[np.abs(normal).argmax()])
    first = np.eye(3)[int(np.abs(normal).argmax() == 0)]
    first = first - first @ normal * normal
    first /= np.linalg.norm(first)
    return np.array([first, np.cross(normal, first), normal])


def distinct(levels: Float[np.ndarray, " n"]) -> Heights:
    ordered = np.sort(levels)
    groups = np.split(ordered, 1 + np.flatnonzero(np.diff(ordered) > SAME_PLANE))
    return np.array([group.mean() for group in groups if len(group)])


def heights_of(structures: list[Structure], normal: Float[np.ndarray, " 3"]) -> Heights:
    """The planes with this normal that hold a contour."""
    heights = [contour @ normal for structure in structures for contour in structure.contours]
    return distinct(np.array([own.mean() for own in heights if np.ptp(own) <= 5 * SAME_PLANE]))


def thinnest_gap(heights: Heights) -> float | None:
    return min((float(gap) for gap in np.diff(heights) if gap <= _THICKEST), default=None)


def even_step(heights: Heights, about: float) -> float | None:
    """The spacing, near `about`, of even slices that include all of `heights`; None if there are no such slices."""
    gaps, step = np.diff(heights), about
    counts = np.zeros(len(gaps))
    # Coordinates are rounded, so the narrow gaps refine the step before it is used to count the slices in wide ones.
    for gap in np.argsort(gaps):
        counts[gap] = max(round(gaps[gap] / step), 1)
        step = gaps[counts > 0].sum() / counts.sum()
    off = heights - step * np.r_[0, counts.cumsum()]
    return float(step) if np.ptp(off) < 1.5 * SAME_PLANE and abs(step - about) < 1.5 * SAME_PLANE else None


def _slices_of(own: Heights, others: list[Heights]) -> Heights:
    """The slices of a structure's series, as it and those that share its planes show them."""
    known = [own]
    for heights in filter(len, others):
        beside = own[(own > heights[0] - SAME_PLANE) & (own < heights[-1] + SAME_PLANE)]
        if len(beside) and np.abs(beside[:, None] - heights).min(1).max() < SAME_PLANE:
            known.append(heights)
    heights = distinct(np.concatenate(known))
    thinnest = thinnest_gap(heights) or min(filter(None, map(thinnest_gap, others)), default=_LONE_SLAB)
    return slices_through(heights, thinnest)


def slices_through(heights: Heights, thinnest: float, *, stated: bool = False) -> Heights:
    """All the slices from the first of `heights` to the last, and at least two.

    Equal gaps in a row are thicker slices, unless `thinnest` is `stated` to be the spacing and fits them.
    """
    if len(heights) == 1:
        return heights[0] + np.array([0, thinnest])
    if np.ptp(heights) / thinnest > _MOST_PLANES:
        raise ValueError(f"Its planes span {np.ptp(heights):.0f} mm in steps of {thinnest:.2g} mm: export it again.")
    gaps = np.diff(heights)
    thick = (np.abs(np.diff(gaps)) < 1.5 * SAME_PLANE) & (gaps[1:] > 1.5 * thinnest) & (gaps[1:] <= _THICKEST)
    if (step := even_step(heights, thinnest)) and (stated or not thick.any()):
        numbers = np.r_[0, np.round(gaps / step).cumsum()]
        return np.interp(np.arange(numbers[-1] + 1), numbers, heights)
    # On uneven slices, a gap far wider than those beside it is filled from both sides, each at its own spacing.
    beside, slices = np.r_[thinnest, np.where(gaps > _THICKEST, thinnest, gaps), thinnest], [heights]
    for n in np.flatnonzero(gaps > 1.5 * np.maximum(beside[:-2], beside[2:])):
        for start, step in ((heights[n], beside[n]), (heights[n + 1], -beside[n + 2])):
            slices.append(start + step * np.arange(1, (gaps[n] / 2 + SAME_PLANE / 2) / abs(step)))
    return distinct(np.concatenate(slices))


def step_for(slices: Heights) -> float:
    """The spacing of even planes: that of the slices, or if these are uneven one fine enough to tell them apart."""
    gaps = np.diff(slices)
    even = np.ptp(slices - gaps.mean() * np.arange(len(slices))) < 2 * SAME_PLANE
    return float(gaps.mean() if even else max(gaps.min() / 4, _FINEST))


def slabs(heights: Heights, slices: Heights) -> tuple[Float[np.ndarray, " n"], Int[np.ndarray, " n"]]:
    """Evenly spaced planes, and for each the number of the one of `heights` whose slab it lies in, or -1.

    A slab reaches halfway to the next of `slices`.
    """
    own, reach = np.abs(heights[:, None] - slices).argmin(1), np.pad(np.diff(slices), 1, "edge") / 2
    below, above = reach[own], reach[own + 1]
    step = step_for(slices[max(own[0] - 1, 0) : own[-1] + 2])
    planes = heights[0] + step * np.arange(-int(below[0] / step) - 1, (np.ptp(heights) + above[-1]) / step + 1)
    nudged = planes + 1e-4  # a plane midway between two slabs belongs to the upper one
    nearest = np.abs(nudged[:, None] - heights).argmin(1)
    offset = nudged - heights[nearest]
    return planes, np.where((offset >= -below[nearest]) & (offset < above[nearest]), nearest, -1)


def _section(polygons: list[np.ndarray], exclusive: np.ndarray, counts: np.ndarray, tolerance: float) -> Section:
    """What the polygons of one plane enclose: their union, in which one that lies within another is a hole in it.

    Those marked `exclusive` invert what they cover (PS3.3, C.8.8.6.1). The polygons and `tolerance` are in pixels.
    """
    from scipy.sparse import csr_array

    masks = np.array([_enclosed(polygon, counts) for polygon in polygons])
    inverted, areas = np.logical_xor.reduce(masks[exclusive]), masks.sum((1, 2))
    plain = [n for n in np.argsort(areas) if areas[n] and not exclusive[n]]
    if len(plain) < 2:
        return masks[plain].any(0) ^ inverted
    masks, outlines = masks[plain], [polygons[n] for n in plain]
    flat = csr_array(masks.reshape(len(plain), -1)).astype(np.int32)
    within = (flat @ flat.T).toarray() > areas[plain][:, None] / 2
    for inner, outer in np.argwhere(within):
        within[inner, outer] = _all_near(np.argwhere(masks[inner] & ~masks[outer]), outlines[outer], tolerance)
    # Two that lie within each other are one contour, repeated. The rest lie only within later, larger ones.
    single = ~np.triu(within & within.T, 1).any(1)
    masks, within = masks[single], np.triu(within[single][:, single], 1)
    directly = within & ~(within @ within)
    for outer in range(len(masks)):
        masks[outer] &= ~masks[directly[:, outer]].any(0)
    return masks[~within.any(1)].any(0) ^ inverted


def _all_near(points: Float[np.ndarray, "P 2"], polygon: Float[np.ndarray, "n 2"], tolerance: float) -> bool:
    """Whether the points lie on the outline. A few hundred stand for all."""
    offsets, edges = points[:: len(points) // 256 + 1, None] - polygon, np.roll(polygon, -1, 0) - polygon
    along = np.clip((offsets * edges).sum(-1) / np.maximum((edges**2).sum(-1), 1e-12), 0, 1)
    return bool((np.linalg.norm(offsets - along[..., None] * edges, axis=-1).min(1) <= tolerance).all())


def _fill_skipped(
    name: str, voxels: np.ndarray, planes: np.ndarray, drawn: np.ndarray, heights: Heights, sections: list[Section]
) -> None:
    """Fills the planes between two contoured ones by shape-based interpolation (Raya and Udupa, IEEE TMI 9:32, 1990).

    At a share t of the way, the inside is where (1 - t) d0 + t d1 > 0, for the signed distances d to both outlines.
    """
    gaps, filled = np.diff(heights), 0
    for low, gap in enumerate(gaps):
        skipped = np.flatnonzero((drawn < 0) & (planes > heights[low]) & (planes < heights[low + 1]))
        if not len(skipped) or not (pairs := _continued(sections, heights, low)):
            continue
        if _parts_lobes(gaps, low, gap - len(skipped) * (planes[1] - planes[0])):
            log.warning(
                "%r has no contours over %.3g mm, and is read as separate parts there. If it is one, contour the "
                "slices between.",
                *(name, gap),
            )
            continue
        share, filled = (planes[skipped] - heights[low]) / gap, filled + 1
        for pair in pairs:
            lower, upper = (_signed_distance(piece)[..., None] for piece in pair)
            voxels[..., skipped] |= (1 - share) * lower + share * upper > 0
    if filled:
        log.info("%r is not contoured on every slice: interpolating across %d gaps.", name, filled)


def _parts_lobes(gaps: Float[np.ndarray, " n"], index: int, thickness: float) -> bool:
    """Whether a gap is too wide for skipped slices, to judge by how the structure is contoured on either side."""
    gap, beside = gaps[index], [gaps[n] for n in (index - 1, index + 1) if 0 <= n < len(gaps)]
    if gap > _THICKEST:
        return gap > 2 * _THICKEST or not any(gap / 2 <= other <= 2 * gap for other in beside)
    every_slice = len(beside) == 2 and max(beside) < 1.5 * thickness
    return every_slice and round(gap / thickness) - 1 > _MOST_OVERLOOKED


def _continued(sections: list[Section], heights: Heights, low: int) -> list[tuple[Section, Section]]:
    """The pieces of plane `low` and of the next that face each other, but for the ends of lobes.

    Near the pole of a rounded lobe the area falls linearly. So a lobe ends in the gap if the smaller of two pieces
    shrinks towards it at a rate that leaves nothing before the other is reached.
    """
    pairs = []
    for shadow in _pieces(sections[low] | sections[low + 1]):
        pair = (sections[low] & shadow, sections[low + 1] & shadow)
        if not (pair[0] & pair[1]).any():
            continue
        areas, ends = [piece.sum() for piece in pair], False
        for side, (plane, behind) in enumerate([(low, low - 1), (low + 1, low + 2)]):
            if areas[side] <= areas[1 - side] and 0 <= behind < len(sections):
                before = sum(piece.sum() for piece in _pieces(sections[behind]) if (piece & pair[side]).any())
                rate = (before - areas[side]) / abs(heights[plane] - heights[behind])
                ends |= rate * (heights[low + 1] - heights[low]) > areas[side]
        if not ends:
            pairs.append(pair)
    return pairs


def _pieces(section: Section) -> list[Section]:
    from scipy.ndimage import label

    labels, count = label(section)
    return [labels == number for number in range(1, count + 1)]


def _signed_distance(section: Section) -> Float[np.ndarray, "x y"]:
    """In pixels, positive inside. The outline runs half a pixel from the centres beside it."""
    from scipy.ndimage import distance_transform_edt

    return np.where(section, distance_transform_edt(section) - 0.5, 0.5 - distance_transform_edt(~section))


def _enclosed(polygon: Float[np.ndarray, "n 2"], counts: np.ndarray) -> Bool[np.ndarray, "x y"]:
    """The pixels whose centres have an odd number of edges before them. The polygon is in pixels."""
    start, end, rows = polygon, np.roll(polygon, -1, 0), np.arange(counts[1])
    edge, row = np.nonzero((start[:, 1:] <= rows) != (end[:, 1:] <= rows))
    (x, y), (across, up) = start[edge].T, (end - start)[edge].T
    crossings = np.zeros(counts, int)
    np.add.at(crossings, (np.ceil(x + (row - y) * across / up).astype(int), row), 1)
    return crossings.cumsum(0) % 2 == 1
