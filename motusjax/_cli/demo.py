"""`motusjax demo`: the breathing phantom, from k-space to a picture."""

import argparse
import time
from pathlib import Path
from typing import Any

import numpy as np

from .. import phantoms, trajectories
from .._core.atomic import atomic_write
from .._fit.reconstruct import reconstruct
from .._models.bspline import BSpline
from .._motion.motion import Motion
from ..phantoms import Phantom
from .arguments import add_output
from .console import say
from .outputs import output_file

SHAPE = (64, 64, 64)
EXCURSIONS = (5, 10, 15, 20)
UNDERSAMPLING = 64
NOISE = 0.02
_PICTURE = Path("motusjax-demo.png")


def add_parser(commands: Any) -> argparse.ArgumentParser:
    parser = commands.add_parser(
        "demo",
        help="recover the motion of a breathing phantom, and draw it",
        description="Recover the motion of a breathing phantom, compare it with the truth and draw a picture.",
    )
    add_output(parser, "PICTURE.png", f"the picture (default: {_PICTURE})", required=False)
    return parser


def run(arguments: argparse.Namespace) -> None:
    began, picture = time.monotonic(), arguments.output or _PICTURE
    if picture.suffix.lower() != ".png":
        raise ValueError(f"{picture} would hold a PNG picture: give a name that ends in .png.")
    output = output_file(picture, [], arguments.force or is_comparison(picture))

    phantom = phantoms.torso(SHAPE, excursions=np.array(EXCURSIONS))
    trajectory = trajectories.cartesian(phantom.grid, UNDERSAMPLING)
    sampling = f"{len(trajectory)} samples a frame ({phantom.grid.size / len(trajectory):.0f}-fold undersampled)"
    say(f"A breathing torso of {' x '.join(map(str, SHAPE))} voxels: {len(phantom)} frames, {sampling}.")
    result = reconstruct(phantom.reference, phantom.kspace(trajectory, noise=NOISE), BSpline(), progress=True)

    liver = phantom.grid.points[phantom.region]
    truth = phantom.transform(liver)
    motion = np.linalg.norm(truth - liver[None], axis=-1).mean(1)
    error = np.linalg.norm(truth - np.asarray(result.motion.transform(liver)), axis=-1).mean(1)
    say("\nMeans over the liver, in mm:\nframe  true motion  error")
    for frame in range(len(phantom)):
        say(f"{frame:5d}  {motion[frame]:11.2f}  {error[frame]:5.2f}")

    deepest = int(motion.argmax())
    title = f"Liver motion of {motion[deepest]:.1f} mm, recovered to {error[deepest]:.2f} mm from {sampling}"
    draw_comparison(phantom, result.motion, deepest, title, output)
    say(f"\nWrote {picture} after {time.monotonic() - began:.0f} s.")


# A picture of an estimated motion beside a phantom's true one.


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
