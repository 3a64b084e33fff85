"""`motusjax demo`: the breathing phantom, from k-space to a picture."""

import argparse
import time
from pathlib import Path
from typing import Any

import numpy as np

from .. import phantoms, trajectories
from .._fit.reconstruct import reconstruct
from .._models.bspline import BSpline
from .._report.comparison import draw_comparison, is_comparison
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
