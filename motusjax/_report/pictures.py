"""One frame on the report's planes. Only the planes' own pixels are computed, whatever the reference's size."""

import base64
import io
from typing import Any

import numpy as np
from jaxtyping import Float

from .content import Content
from .planes import Plane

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
