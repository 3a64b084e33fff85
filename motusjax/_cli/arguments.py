"""Options and value types that several commands share."""

import argparse
import contextlib
import itertools
import math
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from .. import io
from .._core.image import Image
from ..io._frames import IF_FAILED
from ..io._read_images import read_targets


def path(word: str) -> Path:
    if not word:
        raise argparse.ArgumentTypeError("the file name is empty")
    return Path(word).expanduser()


def count(word: str) -> int:
    if not word.isdecimal() or int(word) < 1:
        raise argparse.ArgumentTypeError(f"{word!r} is not a whole number from 1 up")
    return int(word)


def seconds(word: str) -> float:
    with contextlib.suppress(ValueError):
        if 0 < float(word) < math.inf:
            return float(word)
    raise argparse.ArgumentTypeError(f"{word!r} is not a positive number of seconds")


def typed_points(points: list[list[float]]) -> Float[np.ndarray, "P n"]:
    if len(set(map(len, points))) > 1:
        raise ValueError("Each --point needs the same number of coordinates: x, y and z in LPS mm.")
    return np.array(points)


def add_frame_options(group: Any) -> None:
    add = group.add_argument
    add("--frames", type=_frames, metavar="LIST", help="such as 0,4,10-19, counted from 0 (default: all)")
    add("--failed", choices=IF_FAILED, help="what to do with frames that failed or fold (default: refuse)")


def add_bin_options(group: Any) -> None:
    add = group.add_argument
    add("--phases", type=count, metavar="N", help="the mean motion of N respiratory phases, with 0%% at end-inhale")
    add("--amplitudes", type=count, metavar="N", help="the same, of N bins by the depth of breath")


def add_point(group: Any) -> None:
    about = "x y z in LPS mm; may be repeated"
    group.add_argument("--point", type=float, nargs="+", action="append", metavar="MM", help=about)


def add_registered(group: Any) -> None:
    about = "take a structure's or dose's coordinates for the reference's, whatever its frame of reference"
    group.add_argument("--registered", action="store_true", default=None, help=about)


def add_output(parser: argparse.ArgumentParser, metavar: str, help: str, *, required: bool = True) -> None:
    parser.add_argument("-o", "--output", type=path, required=required, metavar=metavar, help=help)
    parser.add_argument("--force", action="store_true", help="replace an existing output, though never an input")


def add_spacing(group: Any) -> None:
    group.add_argument(
        "--spacing", type=float, nargs="+", metavar="MM", help="voxel size: one number, or one for each axis"
    )


def add_kspace_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading k-space")
    add = group.add_argument
    add("--trajectory", type=path, metavar="FILE", help="the coordinates or the Pulseq file, if the scan lacks them")
    add("--units", help="of the trajectory, such as cycles/mm, rad/m, cycles/fov or cycles/voxel (default: found)")
    add("--sign", type=int, choices=(-1, 1), help="of the Fourier exponent in the signal (default: found)")
    add("--readouts-per-frame", type=count, metavar="N", help="form frames from this many consecutive readouts")
    add("--frame-duration", type=float, metavar="SECONDS", help="form frames of this length by the time stamps")
    add("--frame-interval", type=seconds, metavar="SECONDS", help="time the frames so, for data without time stamps")
    add("--variable", metavar="NAME", help="the samples in a .npz or .mat file")
    add(
        "--select",
        type=_counter,
        action="append",
        metavar="NAME=N",
        help="keep one slice, contrast, set or measurement",
    )
    add("--no-check", action="store_true", help="do not compare the data with the reference")


def kspace_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The options of `read_kspace`."""
    names = ("trajectory", "units", "sign", "readouts_per_frame", "frame_duration", "variable")
    return given(arguments, *names) | {"select": unique(arguments.select, "--select"), "check": not arguments.no_check}


def given(arguments: argparse.Namespace, *names: str) -> dict[str, Any]:
    """The options that were given. The others keep the defaults of the Python API."""
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def refuse_options(names: Iterable[str], context: str) -> None:
    """Refuse the first of `names`, which were given although they mean nothing for `context`."""
    for name in names:
        raise ValueError(f"{flag(name)} does not apply to {context}: leave it out.")


def unique(pairs: list[tuple[str, Any]] | None, option: str) -> dict[str, Any]:
    names = [name for name, _ in pairs or []]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"{option} names {repeated[0]} more than once: give it one value.")
    return dict(pairs or [])


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


@contextlib.contextmanager
def variable_flag(name: str) -> Iterator[None]:
    """The readers advise `--variable` and `--structure`, which for this file go by other names."""
    try:
        yield
    except ValueError as error:
        raise ValueError(
            str(error).replace("--variable", name).replace("--structure", name.replace("variable", "structure"))
        ) from None


def _frames(word: str) -> Any:
    spans = [[end.strip() for end in part.split("-")] for part in word.split(",")]
    for ends in spans:
        if len(ends) > 2 or not all(map(str.isdecimal, ends)) or int(ends[0]) > int(ends[-1]):
            raise argparse.ArgumentTypeError(f"{word!r} is not a list of frames, such as 0,4,10-19")
    return itertools.chain.from_iterable(range(int(ends[0]), int(ends[-1]) + 1) for ends in spans)


def _counter(word: str) -> tuple[str, int]:
    name, _, value = word.partition("=")
    if not value.strip().isdecimal():
        raise argparse.ArgumentTypeError(f"{word!r} is not a counter and its value, such as slice=2")
    return name.strip(), int(value)


# The options that name masks and targets, and the reading of their files.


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
