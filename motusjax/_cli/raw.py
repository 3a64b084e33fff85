"""The options of `motusjax reconstruct` for coils, and for a scan that comes without a reference."""

import argparse
from typing import Any

from .. import io
from .._core.image import Image
from .._fit.image import blank_like
from ..io._read.formats import identify, refusal
from .arguments import count, flag, given, path, unique, variable_flag

_RAW_ONLY = ("field_of_view", "skip", "rounds")
_IMAGE_OPTIONS = ("spacing", "frame", "reference_variable")


def add_raw_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the coils").add_argument
    add("--sensitivities", type=path, metavar="FILE", help="the coils' sensitivity maps (default: estimated)")
    add("--sensitivities-variable", metavar="NAME", help="the maps in a .npz or .mat file")
    add("--virtual-coils", type=_virtual_coils, metavar="N", help="how many coils to fit, or uniform for the fastest")

    add = parser.add_argument_group("with no reference").add_argument
    add("--field-of-view", type=path, metavar="IMAGE", help="take the grid from this image (default: the scan's own)")
    add("--skip", type=int, metavar="N", help="first frames to leave out of the image (default: until steady state)")
    add("--rounds", type=count, metavar="N", help="how often motion and image are updated")


def check_raw_options(arguments: argparse.Namespace) -> None:
    if arguments.reference is not None:
        if stray := list(given(arguments, *_RAW_ONLY)):
            raise ValueError(f"{flag(stray[0])} is for a scan with no reference: leave out one or the other.")
        return
    if arguments.start is not None or arguments.choose_penalties:
        name = "--choose-penalties" if arguments.choose_penalties else "--start"
        raise ValueError(f"{name} needs a REFERENCE: give one, or leave the option out.")
    if arguments.field_of_view is None and (kind := identify(arguments.kspace)[1]).raw is None:
        if kind.instead:
            raise refusal(arguments.kspace, kind, "raw data", lambda other: other.raw)
        raise ValueError(
            f"{arguments.kspace} is not raw data from a scanner: give both REFERENCE and KSPACE, or for k-space with "
            "no reference give its grid with --field-of-view."
        )
    if arguments.field_of_view is None and (stray := list(given(arguments, *_IMAGE_OPTIONS))):
        raise ValueError(f"{flag(stray[0])} describes an image, and none is given: leave it out.")


def raw_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The options that `reconstruct_raw` has and `reconstruct` has not."""
    return given(arguments, "virtual_coils", "skip", "rounds")


def read_grid(arguments: argparse.Namespace) -> Image:
    """The reference, or an image of zeros if it is still to be made."""
    file = arguments.reference or arguments.field_of_view
    if file is None:
        select = unique(arguments.select, "--select")
        return io.read_field_of_view(arguments.kspace, select=select, trajectory=arguments.trajectory)
    with variable_flag("--reference-variable"):
        image = io.read_image(
            file, spacing=arguments.spacing, variable=arguments.reference_variable, frame=arguments.frame
        )
    return image if arguments.reference else blank_like(image)


def _virtual_coils(word: str) -> int | str:
    try:
        return word if word == "uniform" else count(word)
    except argparse.ArgumentTypeError:
        raise argparse.ArgumentTypeError(f"{word!r} is neither a number of coils nor uniform") from None
