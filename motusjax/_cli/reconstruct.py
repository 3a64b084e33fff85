"""`motusjax reconstruct`: from a reference and k-space to a result file."""

import argparse
import logging
import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import motusjax

from .. import io
from .._core.arrays import changed
from .._core.coil_compression import MOST_KEPT
from .._core.image import Image
from .._fit.image import blank_like
from .._fit.result import Result, fit_failed, record_of, result_facts
from .._models.affine import Affine, Rigid
from .._models.bspline import BSpline
from .._models.field import CONSERVED
from .._models.low_rank import LowRank
from .._models.model import Model
from .._models.penalties import Penalty
from .._motion.display import aligned
from .._operator.fourier.transform import BACKENDS
from .._operator.resampling import EDGES
from ..io._formats.table import identify, refusal
from .arguments import (
    add_kspace_options,
    add_mask_options,
    add_output,
    add_registered,
    add_spacing,
    count,
    flag,
    given,
    kspace_options,
    mask_from,
    path,
    refuse_options,
    unique,
    variable_flag,
)
from .console import is_first_process, join_hosts, on_first_process, say
from .outputs import checkpoint_beside, fit_resumably, output_file, remove_checkpoint

_INPUTS = ("reference", "kspace", "trajectory", "mask", "sensitivities", "start", "field_of_view")
_PROBLEM_OPTIONS = ("conserve", "edges", "resolution", "iterations", "backend")
# In bytes. A smaller scan fits on any computer as it is.
_LARGE_SCAN = 10**9
_log = logging.getLogger("motusjax")


def add_parser(commands: Any) -> argparse.ArgumentParser:
    parser = commands.add_parser(
        "reconstruct",
        help="recover the motion of each frame from its k-space",
        usage="%(prog)s [REFERENCE] KSPACE -o RESULT.h5 [options]",
        description="Recover the motion of each frame. With no REFERENCE, one is made from the scan and saved in the "
        "result. After an interruption, the same command resumes.",
    )
    add = parser.add_argument
    add("reference", type=path, nargs="?", metavar="REFERENCE", help="NIfTI, MHA, NRRD, DICOM, BART, NumPy or MATLAB")
    add("kspace", type=path, metavar="KSPACE", help="ISMRMRD, Siemens .dat, fastMRI, BART, NumPy or MATLAB")
    add_output(parser, "RESULT.h5", "the result file")

    group = parser.add_argument_group("reading the reference")
    add_spacing(group)
    group.add_argument("--frame", type=int, metavar="N", help="the image to take from a series, counted from 0")
    group.add_argument("--reference-variable", metavar="NAME", help="the image in a .npz or .mat file")
    add_kspace_options(parser)
    add_model_options(parser)
    add_raw_options(parser)

    group = parser.add_argument_group("the fit")
    add_mask_options(group, "not zero where tissue moves; the rest is held still")
    add_registered(group)
    add = group.add_argument
    add("--no-correction", action="store_true", help="do not look for gradient delays and the scanner's other flaws")
    add("--start", type=path, metavar="RESULT.h5", help="begin from this result's motion, of any model")
    add("--conserve", choices=CONSERVED, help="what moving tissue keeps (default: brightness; the paper has mass)")
    add("--edges", choices=EDGES, help="whether tissue crosses the edges of the field of view (default: auto)")
    add("--resolution", type=float, metavar="MM", help="the finest detail to fit (default: follows the model)")
    add("--iterations", type=count, metavar="N", help="the most iterations at each level")

    add = parser.add_argument_group("computing").add_argument
    add("--batch-size", type=count, metavar="N", help="the frames that one device fits at once")
    add("--backend", choices=BACKENDS, help="who computes the Fourier transforms (default: auto)")
    add("--distributed", action="store_true", help="share the frames among the processes of a Slurm or Open MPI job")
    return parser


def run(arguments: argparse.Namespace) -> None:
    began = time.monotonic()
    if arguments.distributed:
        join_hosts()
    check_raw_options(arguments)
    model, penalties = model_from(arguments), penalties_from(arguments)
    inputs = list(given(arguments, *_INPUTS).values())
    output = on_first_process(lambda: output_file(arguments.output, inputs, arguments.force), arguments.output)
    checkpoint = checkpoint_beside(output, inputs)

    reference = read_grid(arguments)
    options = given(arguments, *_PROBLEM_OPTIONS) | _read_maps(arguments, reference)
    options["correct"] = not arguments.no_correction
    start = None if arguments.start is None else motusjax.load(arguments.start, approximate=True).motion
    kspace = io.read_kspace(arguments.kspace, reference, compress=_compression(arguments), **kspace_options(arguments))
    if arguments.frame_interval is not None:
        kspace = changed(kspace, times=arguments.frame_interval * np.arange(len(kspace)))
    fit: Callable[..., Result] = motusjax.reconstruct
    if arguments.reference is None:
        fit, options = motusjax.reconstruct_raw, options | raw_options(arguments)
    elif kspace.coils > 1 or arguments.virtual_coils is not None:
        maps, virtual = options.pop("sensitivities", None), arguments.virtual_coils
        options["coils"] = motusjax.coils.calibrate(
            reference, kspace, sensitivities=maps, virtual_coils=virtual, correct=options["correct"]
        )
    if arguments.choose_penalties:
        penalties = motusjax.choose_penalties(reference, kspace, model, **options)
    options |= {"penalties": penalties, "start": start, "batch_size": arguments.batch_size, "checkpoint": checkpoint}

    result = fit_resumably(lambda: fit(reference, kspace, model, **options), checkpoint, arguments.force)
    if is_first_process():
        result.save(output)
        remove_checkpoint(checkpoint)
        _summarise(result, arguments.output, time.monotonic() - began)


def _compression(arguments: argparse.Namespace) -> int | None:
    """A large raw scan keeps as many channels as its calibration can."""
    file, kind = identify(arguments.kspace)
    if arguments.compress is not None or kind.raw is None or (size := file.stat().st_size) < _LARGE_SCAN:
        return arguments.compress
    channels = max(MOST_KEPT, arguments.virtual_coils if isinstance(arguments.virtual_coils, int) else 0)
    _log.info("%s has %.1f GB: reading at most %d virtual channels of it (--compress).", file, size / 1e9, channels)
    return channels


def _read_maps(arguments: argparse.Namespace, reference: Image) -> dict[str, Any]:
    maps = {} if (mask := mask_from(arguments, reference)) is None else {"mask": mask}
    file, variable = arguments.sensitivities, arguments.sensitivities_variable
    if file is not None:
        with variable_flag("--sensitivities-variable"):
            maps["sensitivities"] = io.read_sensitivities(file, reference, variable=variable)
    elif variable is not None:
        raise ValueError("--sensitivities-variable names an array in the file of --sensitivities: give that too.")
    return maps


def _summarise(result: Result, output: Path, seconds: float) -> None:
    say(aligned(result_facts(result, record_of(result)) | {"time": f"{seconds:.1f} s", "result": str(output)}))
    if fit_failed(result).all():
        raise ValueError(f"No frame could be fitted, so {output} holds no usable motion: see the warnings.")


# The motion model and its penalties, from their options.


# Each model, and which option gives which of its arguments.
MODELS: dict[str, tuple[Callable[..., Model], dict[str, str]]] = {
    "rigid": (Rigid, {}),
    "affine": (Affine, {"max_entry": "max_entry", "max_translation": "max_translation"}),
    "bspline": (BSpline, {"knot_spacing": "spacing"}),
    "lowrank": (LowRank, {"rank": "rank", "knot_spacing": "spacing", "smoothness": "smoothness"}),
}
# Every public penalty, by its name in lower case with hyphens.
PENALTIES: dict[str, Callable[..., Penalty]] = {
    re.sub(r"\B(?=[A-Z])", "-", name).lower(): kind
    for name, kind in vars(motusjax).items()
    if isinstance(kind, type) and issubclass(kind, Penalty) and kind is not Penalty
}


def add_model_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the motion").add_argument
    add("--model", choices=MODELS, help="the family of motions (default: bspline, or lowrank with no REFERENCE)")
    add("--knot-spacing", type=float, nargs="+", metavar="MM", help="of bspline and lowrank: one, or one for each axis")
    add("--rank", type=count, metavar="N", help="of lowrank: the number of components (default: 2 to 4, by the data)")
    add("--smoothness", type=float, metavar="FRAMES", help="of lowrank: smooth the weights over about this many frames")
    add("--max-entry", type=float, metavar="X", help="of affine: the limit on each entry of the matrix")
    add("--max-translation", type=float, metavar="MM", help="of affine: the limit on each component")
    add(
        "--penalty",
        type=_penalty,
        action="append",
        metavar="NAME=WEIGHT",
        help=f"in place of the model's own, and may be repeated: {', '.join(PENALTIES)}; or just none",
    )
    add("--choose-penalties", action="store_true", help="scale the default penalties by cross-validation")


def model_from(arguments: argparse.Namespace) -> Model:
    chosen = arguments.model or ("bspline" if arguments.reference else "lowrank")
    kind, own = MODELS[chosen]
    values = given(arguments, *(name for _, names in MODELS.values() for name in names))
    refuse_options((name for name in values if name not in own), f"--model {chosen}")
    return kind(**{own[name]: value for name, value in values.items()})


def penalties_from(arguments: argparse.Namespace) -> tuple[Penalty, ...] | None:
    weights = unique(arguments.penalty, "--penalty")
    if weights and arguments.choose_penalties:
        raise ValueError("--choose-penalties sets the penalties itself: leave out --penalty.")
    if "none" in weights:
        if len(weights) > 1:
            raise ValueError("--penalty none contradicts the other penalties: give one or the other.")
        return ()
    return tuple(PENALTIES[name](weight) for name, weight in weights.items()) or None


def _penalty(word: str) -> tuple[str, float]:
    name, _, weight = word.lower().replace("_", "-").partition("=")
    if (name, weight) == ("none", ""):
        return name, 0.0
    try:
        if name in PENALTIES:
            return name, float(weight)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{word!r} is not none or NAME=WEIGHT, with a name from {', '.join(PENALTIES)}")


# The options of `motusjax reconstruct` for coils, and for a scan that comes without a reference.


_RAW_ONLY = ("field_of_view", "skip", "rounds")
_IMAGE_OPTIONS = ("spacing", "frame", "reference_variable")


def add_raw_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the coils").add_argument
    add("--sensitivities", type=path, metavar="FILE", help="the coils' sensitivity maps (default: estimated)")
    add("--sensitivities-variable", metavar="NAME", help="the maps in a .npz or .mat file")
    add("--virtual-coils", type=_virtual_coils, metavar="N", help="how many coils to fit, or uniform for the fastest")
    add(
        "--compress",
        type=count,
        metavar="N",
        help="compress raw data to N channels as they are read (default: 12, from 1 GB)",
    )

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
