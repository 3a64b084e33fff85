"""A motion in a few lines of text, and as a picture for a notebook."""

import base64
import html
import io
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Inexact

from .._inputs.grid import tiling_grid
from .._models.base import flattened, rest_parameters
from .._support.arrays import is_traced

if TYPE_CHECKING:
    from .motion import Motion

_ARROWS_ACROSS, _MOST_FRAMES = 16, 1000
_TISSUE = 0.1  # of the brightest voxel


def is_plain(motion: "Motion") -> bool:
    """False for a pytree of this structure that holds a batch of motions, their axes or their shapes."""
    if not all(eqx.is_array(leaf) for leaf in jax.tree.leaves((motion.parameters, motion.mask, motion.times))):
        return False
    try:
        shape = np.shape(rest_parameters(motion.model, motion.grid))
        found = flattened(motion.model, motion.parameters, motion.grid).shape
    except (AttributeError, TypeError, ValueError):
        return False
    return len(found) > 0 and found[1:] == shape


def motion_facts(motion: "Motion") -> dict[str, str]:
    """They need no computation, and of traced arrays only the shapes."""
    grid, size = motion.grid, np.size(rest_parameters(motion.model, motion.grid))
    shape, spacing = (" x ".join(f"{n:.4g}" for n in sizes) for sizes in (grid.shape, grid.spacing))
    facts = {
        "model": f"{type(motion.model).__name__}, {size} parameter{'s' * (size != 1)} a frame",
        "reference": f"{shape} voxels of {spacing} mm",
        "frames": f"{len(motion)}" + ", traced" * is_traced(motion),
    }
    if motion.times is not None and len(motion) > 1 and not is_traced(motion.times):
        facts["times"] = f"{np.min(motion.times):.2f} to {np.max(motion.times):.2f} s"
    if motion.mask is not None and not is_traced(motion.mask):
        facts["mask"] = f"{np.mean(np.asarray(motion.mask) >= 0.5):.0%} of the voxels move"
    return facts


def aligned(facts: dict[str, str]) -> str:
    width = max(map(len, facts)) + 2
    return "\n".join(f"{name:<{width}}{value}" for name, value in facts.items())


def titled(title: str, facts: dict[str, str]) -> str:
    return f"{title}\n{aligned(facts)}".replace("\n", "\n  ")


def notebook_html(summary: str, motion: "Motion", image: Inexact[Any, "*shape"] | None) -> str | None:
    """The summary over a picture. None, which makes a notebook print the summary, if there is nothing to draw."""
    if is_traced(motion, image) or not is_plain(motion) or not len(motion):
        return None
    buffer = io.BytesIO()
    draw(motion, image).savefig(buffer, format="png", dpi=80)
    source = "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
    return f'<pre>{html.escape(summary)}</pre><img src="{source}" alt="The motion field, and its size in each frame">'


def draw(motion: "Motion", image: Inexact[Any, "*shape"] | None) -> Any:
    """A figure of the frame that moves most, as arrows on the central planes, and of the distance in each frame."""
    from matplotlib.figure import Figure

    grid = motion.grid
    magnitude = np.zeros(grid.shape) if image is None else np.abs(np.asarray(image))
    planes = [(0, 1)] if grid.ndim == 2 else [(0, 1), (0, 2), (1, 2)]
    # An odd number of arrows puts some in each central plane.
    lattice = tiling_grid(grid, _ARROWS_ACROSS * grid.fov / grid.fov.max() // 2 * 2 + 1).points
    voxels = np.moveaxis(np.round((lattice - grid.origin) / grid.spacing).astype(int), -1, 0)
    tissue = magnitude.take(np.ravel_multi_index(tuple(voxels), grid.shape, "clip")) >= _TISSUE * magnitude.max()
    points = np.concatenate([_central(lattice, plane, grid.ndim).reshape(-1, grid.ndim) for plane in planes])
    shown = np.concatenate([_central(tissue, plane, grid.ndim).ravel() for plane in planes])
    shown |= not shown.any()
    frames = np.unique(np.linspace(0, len(motion) - 1, _MOST_FRAMES).round().astype(int))
    shifts = np.asarray(motion[frames].transform(points)) - points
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
