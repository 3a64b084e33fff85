"""A motion in a few lines of text, and as a picture for a notebook."""

from typing import Any

import numpy as np
from jaxtyping import Inexact

from .._core.arrays import real_dtype
from .._core.grid import tiling_grid
from .maps import PointMaps, transform

_ARROWS_ACROSS, _MOST_FRAMES = 16, 1000
_TISSUE = 0.1  # of the brightest voxel


def aligned(facts: dict[str, str]) -> str:
    width = max(map(len, facts)) + 2
    return "\n".join(f"{name:<{width}}{value}" for name, value in facts.items())


def titled(title: str, facts: dict[str, str]) -> str:
    return f"{title}\n{aligned(facts)}".replace("\n", "\n  ")


def draw(maps: PointMaps, image: Inexact[Any, "*shape"] | None) -> Any:
    """A figure of the frame that moves most, as arrows on the central planes, and of the distance in each frame."""
    from matplotlib.figure import Figure

    grid = maps.grid
    magnitude = np.zeros(grid.shape) if image is None else np.abs(np.asarray(image))
    planes = [(0, 1)] if grid.ndim == 2 else [(0, 1), (0, 2), (1, 2)]
    # An odd number of arrows puts some in each central plane.
    lattice = tiling_grid(grid, _ARROWS_ACROSS * grid.fov / grid.fov.max() // 2 * 2 + 1).points
    voxels = np.moveaxis(np.round((lattice - grid.origin) / grid.spacing).astype(int), -1, 0)
    tissue = magnitude.take(np.ravel_multi_index(tuple(voxels), grid.shape, "clip")) >= _TISSUE * magnitude.max()
    points = np.concatenate([_central(lattice, plane, grid.ndim).reshape(-1, grid.ndim) for plane in planes])
    shown = np.concatenate([_central(tissue, plane, grid.ndim).ravel() for plane in planes])
    shown |= not shown.any()
    frames = np.unique(np.linspace(0, len(maps.parameters) - 1, _MOST_FRAMES).round().astype(int))
    shifts = np.asarray(transform(maps.of_frames(frames), points.astype(real_dtype()))) - points
    lengths = np.linalg.norm(shifts[:, shown], axis=-1)
    most = int(np.nan_to_num(lengths.mean(1)).argmax())

    figure = Figure(figsize=(3.2 * len(planes) + 4, 3.2), layout="constrained")
    *panels, chart = figure.subplots(1, len(planes) + 1)
    ends = np.cumsum([np.take(tissue.shape, plane).prod() for plane in planes])
    for panel, plane, rows in zip(panels, planes, np.split(np.arange(len(points)), ends[:-1]), strict=True):
        own = rows[shown[rows]]
        extent = [edge for axis in plane for edge in (grid.low[axis], grid.low[axis] + grid.fov[axis])]
        panel.imshow(_central(magnitude, plane, grid.ndim).T, "gray", vmin=0, origin="lower", extent=extent)
        arrows = (*points[own][:, plane].T, *shifts[most, own][:, plane].T)
        panel.quiver(*arrows, color="#ffb000", angles="xy", scale_units="xy", scale=1, width=0.006)
        panel.set(xlabel=f"axis {plane[0]}, mm", ylabel=f"axis {plane[1]}, mm", title=f"Frame {frames[most]}, to scale")
    for name, curve in (("largest", lengths.max(1)), ("mean", lengths.mean(1))):
        chart.plot(frames, curve, marker="." if len(frames) < 50 else None, label=name)
    chart.set(xlabel="frame", title="Distance moved, mm", ylim=(0, None))
    chart.locator_params("x", integer=True)
    chart.legend(frameon=False)
    return figure


def _central(values: np.ndarray, plane: tuple[int, int], ndim: int) -> np.ndarray:
    return values[tuple(slice(None) if axis in plane else values.shape[axis] // 2 for axis in range(ndim))]
