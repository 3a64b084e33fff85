"""`motusjax simulate`: undersampled k-space from real images."""

import argparse
from typing import Any

from .. import io
from ..phantoms._simulate import simulate
from .arguments import add_output, add_spacing, given, path
from .console import say
from .outputs import output_file


def add_parser(commands: Any) -> argparse.ArgumentParser:
    parser = commands.add_parser(
        "simulate",
        help="undersample a series of images, as the paper does",
        description="Keep the centre of each image's k-space, in a file that reconstruct reads.",
    )
    add = parser.add_argument
    add("images", type=path, nargs="+", metavar="IMAGES", help="a series, or one file for each frame")
    add_output(parser, "KSPACE.npz", "the k-space file")
    add("--undersampling", type=float, default=64, metavar="R", help="voxels for each sample (default: %(default)s)")
    add_spacing(parser)
    add("--variable", metavar="NAME", help="the images in a .npz or .mat file")
    return parser


def run(arguments: argparse.Namespace) -> None:
    output = output_file(arguments.output, arguments.images, arguments.force)
    if output.suffix.lower() != ".npz":
        raise ValueError(f"{output} would hold a NumPy archive: give a name that ends in .npz.")
    options = given(arguments, "spacing", "variable")
    images = (image for file in arguments.images for image in io.read_series(file, **options))
    kspace = simulate(images, undersampling=arguments.undersampling)
    io.write_kspace(kspace, output)
    count, ndim = kspace.trajectory.shape
    say(f"Wrote {arguments.output}: {len(kspace)} frame{'s' * (len(kspace) > 1)} of {count} samples, in {ndim}D")
