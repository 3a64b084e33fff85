"""`motusjax reconstruct`: from a reference and k-space to a result file."""

import argparse
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import motusjax

from .. import io
from .._core.arrays import changed
from .._core.image import Image
from .._fit.result import Result, fit_failed, record_of, result_facts
from .._models.field import CONSERVED
from .._motion.display import aligned
from .._operator.fourier.transform import BACKENDS
from .._operator.resampling import EDGES
from . import hosts
from .arguments import (
    add_kspace_options,
    add_output,
    add_registered,
    add_spacing,
    count,
    given,
    kspace_options,
    path,
    variable_flag,
)
from .console import is_first_process, say
from .masks import add_mask_options, mask_from
from .models import add_model_options, model_from, penalties_from
from .outputs import output_file
from .raw import add_raw_options, check_raw_options, raw_options, read_grid
from .resume import checkpoint_beside, fit_resumably, remove_checkpoint

_INPUTS = ("reference", "kspace", "trajectory", "mask", "sensitivities", "start", "field_of_view")
_PROBLEM_OPTIONS = ("conserve", "edges", "resolution", "iterations", "backend")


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
        hosts.join()
    check_raw_options(arguments)
    model, penalties = model_from(arguments), penalties_from(arguments)
    inputs = list(given(arguments, *_INPUTS).values())
    output = hosts.on_first_process(lambda: output_file(arguments.output, inputs, arguments.force), arguments.output)
    checkpoint = checkpoint_beside(output, inputs)

    reference = read_grid(arguments)
    options = given(arguments, *_PROBLEM_OPTIONS) | _read_maps(arguments, reference)
    options["correct"] = not arguments.no_correction
    start = None if arguments.start is None else motusjax.load(arguments.start, approximate=True).motion
    kspace = io.read_kspace(arguments.kspace, reference, **kspace_options(arguments))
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
