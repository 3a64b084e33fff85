"""Regular grids of points, in mm along an array's own axes."""

import math
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .arrays import AnyArray, real_dtype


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


def grid_points(grid: Grid) -> Float[Array, "d *shape"]:
    """Built by broadcasting, so that a compiled program holds the axes and not every point."""
    return jnp.stack(jnp.meshgrid(*[axis.astype(real_dtype()) for axis in grid.axes], indexing="ij"))


# The band of frequencies that a reference can explain, and what a trajectory outside it probably means.


# A reference at half the data's resolution is ordinary; a mistake of units is usually a factor of 6 or more.
FAR_BEYOND = 3.0


def nyquist(grid: Grid) -> Float[np.ndarray, " d"]:
    """The highest frequency along each axis, in cycles/mm."""
    return 0.5 / np.array(grid.spacing)


def check_dimensions(components: int, grid: Grid) -> None:
    if components != grid.ndim:
        raise ValueError(
            f"The trajectory has {components} components but the reference is {grid.ndim}D: "
            "give one component for each axis of the reference."
        )


def check_band(highest: float, grid: Grid) -> None:
    """Refuse a trajectory whose largest coordinate, `highest`, is far beyond the reference's band."""
    if highest > FAR_BEYOND * nyquist(grid).max():
        raise ValueError(
            f"The trajectory reaches {highest:.4g}, far beyond the reference's band of {nyquist(grid).max():.4g} "
            f"cycles/mm. {units_hint(highest, grid)}"
        )


def units_hint(highest: float, grid: Grid) -> str:
    band = nyquist(grid).max()
    edges = {
        "cycles/voxel, from -0.5 to 0.5 (divide by the spacing)": 0.5,
        "radians/mm (divide by 2 pi)": 2 * np.pi * band,
        "radians/voxel, from -pi to pi (divide by 2 pi times the spacing)": np.pi,
        "cycles per field of view, as in BART (divide by the field of view in mm)": max(grid.shape) / 2,
        "cycles/m (divide by 1000)": 1e3 * band,
        "radians/m (divide by 2000 pi)": 2e3 * np.pi * band,
    }
    fitting = sorted((edge, name) for name, edge in edges.items() if edge / 16 <= highest <= 1.05 * edge)
    if not fitting:
        return "Convert it to cycles/mm, and check that the spacing is in mm."
    return "Its units look like " + ", or ".join(name for _, name in fitting[:3]) + "."


def within(trajectory: Float[AnyArray, "*frames M d"], band: tuple[float, ...]) -> Bool[Any, "*frames M"]:
    return (abs(trajectory) <= with_margin(band).astype(trajectory.dtype)).all(-1)


def with_margin(band: tuple[float, ...]) -> Float[np.ndarray, " d"]:
    """Samples on the edge of a band stay inside it when rounded or nudged by a finite difference."""
    return 1.01 * np.array(band)
