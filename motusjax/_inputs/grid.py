"""Regular grids of points, in mm along an array's own axes."""

import math
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float


@dataclass(frozen=True)
class Grid:
    """A regular grid: voxel `n` lies at `origin + n * spacing`, in mm."""

    shape: tuple[int, ...]
    spacing: tuple[float, ...]
    origin: tuple[float, ...]

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def fov(self) -> Float[np.ndarray, " d"]:
        """The width of the field of view along each axis, in mm."""
        return np.multiply(self.shape, self.spacing)

    @property
    def low(self) -> Float[np.ndarray, " d"]:
        """The lower corner of the field of view, half a voxel before the first voxel's centre, in mm."""
        return np.subtract(self.origin, np.divide(self.spacing, 2))

    @property
    def axes(self) -> list[Float[np.ndarray, " n"]]:
        """The coordinates along each axis, in mm."""
        return [o + s * np.arange(n) for n, s, o in zip(self.shape, self.spacing, self.origin, strict=True)]

    @property
    def points(self) -> Float[np.ndarray, "*shape d"]:
        """The position of every voxel, in mm."""
        return np.stack(np.meshgrid(*self.axes, indexing="ij"), -1)


def make_grid(shape: tuple[int, ...] | np.ndarray, spacing: tuple[float, ...] | np.ndarray, origin: np.ndarray) -> Grid:
    return Grid(tuple(int(n) for n in shape), tuple(float(s) for s in spacing), tuple(float(o) for o in origin))


def centred_grid(shape: tuple[int, ...] | np.ndarray, spacing: tuple[float, ...] | np.ndarray) -> Grid:
    """The grid of an image: voxel `shape // 2` lies at zero."""
    return make_grid(shape, spacing, -(np.asarray(shape) // 2) * np.asarray(spacing))


def tiling_grid(grid: Grid, shape: tuple[int, ...] | np.ndarray) -> Grid:
    """A grid of `shape` whose voxels tile the field of view of `grid` exactly."""
    spacing = grid.fov / np.asarray(shape)
    return make_grid(shape, spacing, grid.low + spacing / 2)


def bounded_grid(grid: Grid, most: int) -> Grid:
    """A tiling of the field of view of `grid` with at most `most` voxels on each axis."""
    return tiling_grid(grid, np.minimum(grid.shape, most))


def anatomical_length(grid: Grid) -> float:
    """The length in mm over which tissue is taken to move alike: the unit of every default.

    It is fixed for a human body, so that defaults do not depend on how wide the field of view was set, and
    shrinks with fields of view under 200 mm (small animals, phantoms in arbitrary units).
    """
    return 18.0 * min(1.0, float(grid.fov.max()) / 200)
