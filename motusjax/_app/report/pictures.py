"""The pictures of a report: its planes, a frame on them, and the targets' outlines."""

import base64
import io
import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from ..._core.grid import tiling_grid
from ..._motion.carry import moved, outlines
from ..._motion.motion import Motion
from ..targets import Target
from .content import Content

# The planes that a report shows, turned as radiologists expect.


_MOST_PIXELS = {2: 256, 3: 160}  # along one side
# By the LPS axis that is normal to a plane: its name, and the directions of the picture's right and bottom.
_VIEWS = {
    0: ("Sagittal", (0, 1, 0), (0, 0, -1)),
    1: ("Coronal", (1, 0, 0), (0, 0, -1)),
    2: ("Axial", (1, 0, 0), (0, 1, 0)),
}
_LETTERS = ("RL", "AP", "IS")


@dataclass(frozen=True)
class Plane:
    """A picture's pixels within the reference.

    Attributes:
        name: Its caption.
        points: The position of each pixel, in mm along the reference's axes.
        basis: The directions of the picture's right and bottom, along the reference's axes.
        size: Its width and height in mm.
        labels: What lies to its right and at its top.
    """

    name: str
    points: Float[np.ndarray, "rows columns d"]
    basis: Float[np.ndarray, "2 d"]
    size: Float[np.ndarray, " 2"]
    labels: tuple[str, str]


def planes_of(content: Content) -> list[Plane]:
    """The array's own planes through the centre of the moving tissue: three for a volume, one for a slice."""
    return [_plane(content, pair) for pair in itertools.combinations(range(content.grid.ndim), 2)]


def _plane(content: Content, pair: tuple[int, ...]) -> Plane:
    grid = content.grid
    name, basis, labels = _anatomical(content, pair) if content.placed else _plain(grid.ndim, pair)
    pixels = tiling_grid(grid, np.minimum(grid.shape, _MOST_PIXELS[grid.ndim]))
    across, down = np.abs(basis).argmax(1)
    columns, rows = (pixels.axes[axis][:: int(basis[n, axis])] for n, axis in enumerate((across, down)))
    points = np.tile(content.focus, (len(rows), len(columns), 1))
    points[..., across], points[..., down] = columns[None], rows[:, None]
    return Plane(name, points, basis, grid.fov[[across, down]], labels)


def _plain(ndim: int, pair: tuple[int, ...]) -> tuple[str, np.ndarray, tuple[str, str]]:
    basis = np.eye(ndim)[list(pair)] * [[1], [-1]]
    return f"Axes {pair[0]} and {pair[1]}", basis, (str(pair[0]), str(pair[1]))


def _anatomical(content: Content, pair: tuple[int, ...]) -> tuple[str, np.ndarray, tuple[str, str]]:
    axes = content.patient.axes
    normal = np.abs(axes[3 - sum(pair)])
    name, *wanted = _VIEWS[int(normal.argmax())]
    order = list(max(pair, pair[::-1], key=lambda option: np.abs((axes[list(option)] * wanted).sum(1)).sum()))
    signs = np.where((axes[order] * wanted).sum(1) < 0, -1, 1)[:, None]
    right, bottom = axes[order] * signs
    oblique = normal.max() < np.cos(np.radians(5))
    return (
        name + ", oblique" * bool(oblique),
        np.eye(content.grid.ndim)[order] * signs,
        (_letter(right), _letter(-bottom)),
    )


def _letter(direction: Float[np.ndarray, " 3"]) -> str:
    axis = int(np.abs(direction).argmax())
    return _LETTERS[axis][int(direction[axis] > 0)]


# One frame on the report's planes. Only the planes' own pixels are computed, whatever the reference's size.


_ARROWS_ACROSS = 16
# The Jacobian's colours run from 1 / JACOBIAN_RANGE to JACOBIAN_RANGE, evenly in its logarithm.
JACOBIAN_RANGE, JACOBIAN_COLOURS = 2.0, "RdBu_r"
FOLD_COLOUR = (255, 230, 0)


def arrow_pitch(content: Content) -> float:
    return float(content.grid.fov.max()) / _ARROWS_ACROSS


def colours_of(name: str, count: int) -> np.ndarray:
    import matplotlib

    return matplotlib.colormaps[name](np.linspace(0, 1, count), bytes=True)[:, :3]


class FrameRenderer:
    """Draws frames of one result on a set of planes."""

    def __init__(self, content: Content, planes: list[Plane]) -> None:
        self.content, self.planes = content, planes
        self.points = np.concatenate([plane.points.reshape(-1, content.grid.ndim) for plane in planes])
        self.tissue = content.brightness(self.points) > content.tissue_level

    def frame(self, frame: int) -> list[dict[str, Any]]:
        """For each plane: the warped reference, its arrows and the Jacobian map."""
        motion, content = self.content.result.motion[frame], self.content
        sources = np.asarray(motion.invert(self.points).points)[0]
        brightness = content.brightness(sources)
        tissue = brightness > content.tissue_level
        if content.result.settings.get("conserve") == "mass":
            brightness = brightness / np.maximum(np.abs(self._jacobian(frame, sources)), 1e-3)
        layers = (brightness, tissue, self.points - sources, self._jacobian(frame, self.points), self.tissue)
        pictures = []
        for plane, image, in_tissue, shifts, jacobian, in_reference in zip(
            self.planes, *map(self._by_plane, layers), strict=True
        ):
            pictures.append(
                {
                    "warped": grey_png(image / content.white),
                    "arrows": arrows_on(plane, in_tissue, shifts, arrow_pitch(content)),
                    "jacobian": _coloured(jacobian, in_reference),
                }
            )
        return pictures

    def _by_plane(self, values: np.ndarray) -> list[np.ndarray]:
        shapes = [plane.points.shape[:2] for plane in self.planes]
        parts = np.split(values, np.cumsum(np.prod(shapes, axis=1))[:-1])
        return [part.reshape(*shape, *values.shape[1:]) for part, shape in zip(parts, shapes, strict=True)]

    def _jacobian(self, frame: int, points: Float[np.ndarray, "P d"]) -> Float[np.ndarray, " P"]:
        """By differences over a fraction of a voxel, which serves any model at any points."""
        motion, grid = self.content.result.motion[frame], self.content.grid
        step = 0.2 * min(grid.spacing)
        here, *nearby = (
            np.asarray(motion.transform(points + step * e))[0] for e in np.eye(grid.ndim + 1, grid.ndim, -1)
        )
        return np.linalg.det(np.stack([(there - here) / step for there in nearby], -1))


def arrows_on(plane: Plane, tissue: np.ndarray, shift: np.ndarray, pitch: float) -> list[float]:
    """For each arrow, its tip and its run within the picture, in mm from the top left corner."""
    pixel = plane.size / tissue.shape[::-1]
    stride = np.maximum(np.round(pitch / pixel), 1).astype(int)
    rows, columns = np.nonzero(tissue & np.isfinite(shift).all(-1))
    kept = (columns % stride[0] == stride[0] // 2) & (rows % stride[1] == stride[1] // 2)
    tips = (np.stack([columns[kept], rows[kept]], -1) + 0.5) * pixel
    runs = shift[rows[kept], columns[kept]] @ plane.basis.T
    return [float(f"{value:.3g}") for value in np.hstack([tips, runs.round(4)]).ravel()]


def grey_png(values: Float[np.ndarray, "rows columns"]) -> str:
    return _png(np.round(255 * np.clip(values, 0, 1)))


def _coloured(jacobian: Float[np.ndarray, "rows columns"], tissue: np.ndarray) -> str:
    position = np.log(np.maximum(np.nan_to_num(jacobian), 1e-6)) / np.log(JACOBIAN_RANGE)
    return indexed_png(np.where(jacobian > 0, (np.clip(position, -1, 1) + 1) / 2, np.nan), tissue, JACOBIAN_COLOURS)


def indexed_png(shares: Float[np.ndarray, "rows columns"], tissue: np.ndarray, name: str) -> str:
    """`shares` from 0 to 1 in the colour map `name`, dimmed outside the tissue. NaN has the colour of a fold."""
    count = 63
    index, colours = np.round(shares * (count - 1)) + count * ~tissue, colours_of(name, count)
    return _png(np.nan_to_num(index, nan=2 * count), np.vstack([colours, colours * 0.45, FOLD_COLOUR]))


def _png(values: np.ndarray, palette: np.ndarray | None = None) -> str:
    from PIL import Image

    picture, buffer = Image.fromarray(values.astype(np.uint8)), io.BytesIO()
    if palette is not None:
        picture.putpalette(palette.astype(np.uint8).tobytes())
    picture.save(buffer, "png")
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()


# The targets on the report's planes, as SVG paths in mm from a picture's top left corner.


_ACROSS = 64  # samples over a region, whose outline is so far finer than the picture's pixels
_CROSS = 0.02  # of the picture's width


class Outliner:
    def __init__(self, content: Content, planes: list[Plane]) -> None:
        self.content, self.planes = content, planes
        self.middle = content.grid.low + content.grid.fov / 2
        self.filling = [
            None if t.region is None else _spread(t.region.points(content.grid)[0]) for t in content.targets
        ]

    def paths(self, motion: Motion | None) -> list[str]:
        """For each plane, in one frame or with no motion."""
        paths = [""] * len(self.planes)
        for target, filling in zip(self.content.targets, self.filling, strict=True):
            points = target.points if filling is None else filling
            points = points if motion is None else moved(motion, points)
            if np.isfinite(points).all():
                for index, plane in enumerate(self.planes):
                    paths[index] += self._path(target, (points - self.middle) @ plane.basis.T, plane, motion)
        return paths

    def _path(self, target: Target, seen: Float[np.ndarray, "P 2"], plane: Plane, motion: Motion | None) -> str:
        if target.region is None:
            (x, y), arm = seen[0] + plane.size / 2, _CROSS * plane.size[0]
            return f"M{x - arm:.5g} {y:.5g}h{2 * arm:.4g}M{x:.5g} {y - arm:.5g}v{2 * arm:.4g}"
        margin = 1.5 * target.region.voxels.spacing.max() + 0.1 * np.ptp(seen, axis=0)
        low, step = seen.min(0) - margin, (np.ptp(seen, axis=0) + 2 * margin) / (_ACROSS - 1)
        within = low + np.moveaxis(np.indices((_ACROSS, _ACROSS)), 0, -1) * step
        focus = self.content.focus
        points = focus + (within - (focus - self.middle) @ plane.basis.T) @ plane.basis
        if motion is not None:
            points = np.asarray(motion.invert(points.reshape(-1, len(focus))).points).reshape(points.shape)
        loops = [
            low + loop * step + plane.size / 2 for piece in outlines(target.region.depth(points)) for loop in piece
        ]
        return "".join("M" + " ".join(f"{value:.4g}" for value in loop.ravel()) + "Z" for loop in loops)


def _spread(points: Float[np.ndarray, "P d"]) -> Float[np.ndarray, "n d"]:
    """A few that span the same box."""
    return np.vstack([points[:: len(points) // 2000 + 1], points[points.argmin(0)], points[points.argmax(0)]])
