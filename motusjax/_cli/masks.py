"""The options that name masks and targets, and the reading of their files."""

import argparse
from typing import Any

import numpy as np

from .. import io
from .._core.image import Image
from ..io._read._targets import read_targets
from .arguments import add_point, add_registered, flag, given, path, typed_points, variable_flag


def add_mask_options(group: Any, about: str) -> None:
    group.add_argument("--mask", type=path, metavar="FILE", help=about)
    group.add_argument("--mask-variable", metavar="NAME", help="the mask in a .npz or .mat file")
    group.add_argument("--mask-structure", metavar="NAME", help="the mask in an RTSTRUCT or SEG")


def mask_from(arguments: argparse.Namespace, reference: Image) -> np.ndarray | None:
    if arguments.mask is None:
        _refuse_without(arguments, "mask", "mask_variable", "mask_structure")
        return None
    with variable_flag("--mask-variable"):
        options = {"variable": arguments.mask_variable, "structure": arguments.mask_structure}
        return io.read_mask(arguments.mask, reference, registered=bool(arguments.registered), **options)


def add_target_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("what to follow")
    add_point(group)
    add = group.add_argument
    add("--target", type=path, metavar="FILE", help="a mask, an RTSTRUCT, a SEG or a file of points")
    add("--structure", action="append", metavar="NAME", help="the target in an RTSTRUCT or SEG; may be repeated")
    add("--target-variable", metavar="NAME", help="the target in a .npz or .mat file")
    add_registered(group)


def targets_from(arguments: argparse.Namespace, reference: Image) -> dict[str, Any]:
    """As `report` takes them, with their frames of reference checked already."""
    typed = None if arguments.point is None else typed_points(arguments.point)
    if (file := arguments.target) is None:
        _refuse_without(arguments, "target", "structure", "target_variable")
        return {} if typed is None else {"": typed}
    try:
        read = read_targets(file, reference, arguments.structure, arguments.target_variable, bool(arguments.registered))
    except ValueError as error:
        raise ValueError(str(error).replace("--variable", "--target-variable")) from None
    return read if typed is None else {"Typed point": typed, **read}


def _refuse_without(arguments: argparse.Namespace, file: str, *options: str) -> None:
    if stray := list(given(arguments, *options)):
        raise ValueError(f"{flag(stray[0])} names a part of the file of {flag(file)}: give that too.")
