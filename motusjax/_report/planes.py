"""The planes that a report shows, turned as radiologists expect."""

import itertools
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from .._core.grid import tiling_grid
from .content import Content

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
