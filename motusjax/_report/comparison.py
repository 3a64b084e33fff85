"""A picture of an estimated motion beside a phantom's true one."""

from pathlib import Path
from typing import Any

import numpy as np

from .._core.atomic import atomic_write
from .._motion.motion import Motion
from ..phantoms import Phantom

_SIGNATURE = "motusjax demo"
_ARROW_STRIDE = 4
_TRUE, _ESTIMATED = "#35d0ff", "#ffb000"


def is_comparison(path: Path) -> bool:
    """Whether `draw_comparison` wrote this file, so that nothing is lost by drawing it again."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return f"Software\0{_SIGNATURE}".encode() in file.read(1024)


def draw_comparison(phantom: Phantom, motion: Motion, frame: int, title: str, path: Path) -> None:
    """A coronal and a sagittal row through the scored region of a 3D phantom whose last axis points to the head."""
    from matplotlib.figure import Figure

    grid, rest = phantom.grid, np.asarray(phantom.reference.array)
    truth, estimate = phantom.image(frame), np.asarray(motion[frame].warp(phantom.reference))[0]
    centre, brightest = np.argwhere(phantom.region).mean(0).round().astype(int), rest.max()
    grey = {"cmap": "gray", "vmin": 0, "vmax": brightest}
    signed = {"cmap": "RdBu_r", "vmin": -brightest / 2, "vmax": brightest / 2}
    columns: dict[str, tuple[np.ndarray, dict[str, Any]]] = {
        "Reference": (rest, grey),
        "Truth": (truth, grey),
        "Estimate": (estimate, grey),
        "Reference \N{MINUS SIGN} truth": (rest - truth, signed),
        "Estimate \N{MINUS SIGN} truth": (estimate - truth, signed),
        "Motion, to scale": (rest, grey | {"vmax": 2 * brightest}),
    }
    figure = Figure(figsize=(14, 5.9), layout="constrained")
    figure.suptitle(f"{title}\n", fontsize=14, linespacing=0.8)
    rows = figure.subplots(2, len(columns), height_ratios=1 / grid.fov[:2])
    for panels, name, normal, across in zip(rows, ("Coronal", "Sagittal"), (1, 0), (0, 1), strict=True):
        extent = [edge for axis in (across, 2) for edge in (grid.low[axis], grid.low[axis] + grid.fov[axis])]
        for panel, (heading, (image, style)) in zip(panels, columns.items(), strict=True):
            plane = image.take(centre[normal], normal).T
            panel.imshow(plane, origin="lower", extent=extent, interpolation="bicubic", **style)
            panel.set(xticks=[], yticks=[], title=heading if name == "Coronal" else "")
        panels[0].set_ylabel(name, fontsize=12)
        sparse = (slice(_ARROW_STRIDE // 2, None, _ARROW_STRIDE),) * 2
        tissue = rest.take(centre[normal], normal)[sparse] > 0.15 * brightest
        points = grid.points.take(centre[normal], normal)[sparse][tissue]
        for label, moved, colour, width in [
            ("true", phantom.transform(points)[frame], _TRUE, 0.011),
            ("estimated", np.asarray(motion[frame].transform(points))[0], _ESTIMATED, 0.005),
        ]:
            arrows = (*points[:, [across, 2]].T, *(moved - points)[:, [across, 2]].T)
            panels[-1].quiver(*arrows, color=colour, width=width, angles="xy", scale_units="xy", scale=1, label=label)
    rows[-1, -1].legend(loc="upper center", bbox_to_anchor=(0.5, 0), ncols=2, frameon=False, borderaxespad=0.1)
    figure.colorbar(
        rows[-1, 3].images[0], ax=rows[-1, 3:5], location="bottom", aspect=45, shrink=0.8, pad=0.02, panchor=False
    )
    with atomic_write(path) as draft:
        figure.savefig(draft, format="png", dpi=100, metadata={"Software": _SIGNATURE})
