"""`motusjax warp`: masks, structures and doses carried into each frame, or gathered from them."""

import argparse
import functools
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from .. import io
from .._app.warping import accumulate, carrier
from .._core.image import Image, require_geometry
from .._core.resources import progress_bar
from .._fit.result import Result, load
from .._motion.regions import looks_like_labels, split_labels
from ..io._formats.dicom_structures import RTSTRUCT
from ..io._formats.nifti import NIFTI_ENDINGS
from ..io._formats.table import identify
from ..io._frames import (
    FEWER_FRAMES,
    Files,
    chosen_frames,
    files_like,
    kind_of,
    require_space_for_frames,
    select,
    warn_of_leftovers,
)
from ..io._read_images import structure_mask, structures_in, structures_named
from ..io._tables import write_bins
from ..io._write_dicom import dose_header, is_dose_file
from .arguments import (
    add_bin_options,
    add_frame_options,
    add_output,
    add_registered,
    add_spacing,
    given,
    path,
    refuse_options,
)
from .console import say, say_written
from .outputs import output_file, output_folder

_ENDING = NIFTI_ENDINGS[0]
_SHARED = ("frames", "failed", "registered")
_BINS = ("phases", "amplitudes")


def add_parser(commands: Any) -> argparse.ArgumentParser:
    parser = commands.add_parser(
        "warp",
        help="move a mask, a structure or a dose with the tissue, or accumulate a dose",
        usage="%(prog)s RESULT.h5 IMAGE... -o FOLDER [options]",
        description="Carry an image of the reference's anatomy into each frame, and write one NIfTI file for each, on "
        "the image's own grid. With --accumulate, pull a dose from each frame onto the reference and sum.",
    )
    add = parser.add_argument
    add("result", type=path, metavar="RESULT.h5", help="a saved result or motion")
    add("image", type=path, nargs="+", metavar="IMAGE", help="an image, RTDOSE, RTSTRUCT or SEG; or each frame's dose")
    add_output(parser, "FOLDER", "the folder; a single output may also be named as a .nii.gz, .nii or .dcm file")
    add_frame_options(parser)
    add_bin_options(parser)
    add("--on-reference", action="store_true", default=None, help="write on the reference's grid, as structures are")
    add("--labels", action=argparse.BooleanOptionalAction, help="whether the values are labels (default: found)")

    add = parser.add_argument_group("other outputs").add_argument
    add("--accumulate", action="store_true", help="the dose that the moving tissue collects, on the reference anatomy")
    add("--itv", action="store_true", default=None, help="only the mask's union over the frames")
    add(
        "--format",
        choices=("nifti", "rtstruct", "rtdose"),
        default="nifti",
        help="rtstruct: each frame's contours and the ITV; rtdose: the accumulated dose, as with -o NAME.dcm",
    )
    add(
        "--dicom",
        type=path,
        metavar="FOLDER",
        help="for rtstruct the reference's series, for rtdose also an RTPLAN or RTDOSE (default: the file read)",
    )

    group = parser.add_argument_group("reading the image")
    group.add_argument("--structure", action="append", metavar="NAME", help="in an RTSTRUCT or SEG; may be repeated")
    group.add_argument("--variable", metavar="NAME", help="the image in a .npz or .mat file")
    add_spacing(group)
    add_registered(group)
    return parser


def run(arguments: argparse.Namespace) -> None:
    job, write, foreign = "NIfTI files", _write_moved, ["dicom"]
    if arguments.accumulate:
        job, write, foreign = "--accumulate", _write_accumulated, ["itv", "labels", "structure", *_BINS]
        if arguments.format == "nifti" and arguments.output.name.endswith(".dcm"):
            arguments.format = "rtdose"
        foreign += ["dicom"] * (arguments.format != "rtdose")
    elif arguments.format == "rtdose":
        raise ValueError("--format rtdose writes an accumulated dose: add --accumulate, or leave out --format.")
    elif arguments.format == "rtstruct":
        job, write, foreign = "--format rtstruct", _write_structures, ["labels", "on_reference"]
    refuse_options(given(arguments, *foreign), job)
    if arguments.accumulate and arguments.format == "rtstruct":
        raise ValueError("An accumulated dose is written as NIfTI or RTDOSE: leave out --format, or give rtdose.")
    if len(arguments.image) > 1 and not arguments.accumulate:
        raise ValueError("Only --accumulate takes several images, one for each frame: move one image at a time.")
    result = load(arguments.result, approximate=True)
    if arguments.frames is not None:
        arguments.frames = chosen_frames(result, arguments.frames)
    write(arguments, result)


def _write_moved(arguments: argparse.Namespace, result: Result) -> None:
    images, drawn = _read(arguments, result)
    stems = _stems(list(images))
    onto = result.reference if drawn or arguments.on_reference else None
    labels, kind = arguments.labels, kind_of(arguments.phases, arguments.amplitudes)
    if arguments.itv and labels is False:
        raise ValueError("--itv joins the frames of a mask: leave out --no-labels.")
    if arguments.itv:
        if not (labels or all(looks_like_labels(np.asarray(image.array)) for image in images.values())):
            raise ValueError("The image is no mask or label map, so it has no ITV: threshold it first.")
        unions = [_single(arguments, f"{stem}-itv{_ENDING}", NIFTI_ENDINGS * (len(stems) == 1)) for stem in stems]
    else:
        tables = [arguments.output / f"{stem}-{kind}s.csv" for stem in stems if kind != "frame"]
        earlier = [file for stem in stems for file in files_like(arguments.output, f"{stem}-{kind}", _ENDING)]
        earlier += filter(Path.exists, tables)
        if arguments.output.name.endswith(NIFTI_ENDINGS):
            raise ValueError(f"Each frame gets a file of its own: give a folder, not {arguments.output}.")
        output_folder(arguments.output, earlier, _inputs(arguments), arguments.force)
    labels = True if drawn and labels is None else labels
    chosen = select(result, **given(arguments, "frames", "failed", *_BINS))
    carriers = [carrier(chosen, image, onto, labels, bool(arguments.registered)) for image in images.values()]
    if arguments.itv:
        for carried, file in zip(carriers, unions, strict=True):
            union = functools.reduce(_joined, map(carried, chosen.frames))
            # A single frame has been joined with nothing, and still holds its labels.
            _save(_joined(union, union), file)
        return
    series = [
        Files(
            functools.partial(_write_frame, carried),
            chosen.paths(arguments.output, f"{stem}-{kind}", _ENDING),
            max(image.grid.size, result.reference.grid.size),
        )
        for stem, carried, image in zip(stems, carriers, images.values(), strict=True)
    ]
    require_space_for_frames(series, "write a mask's ITV alone (--itv), " + FEWER_FRAMES * (kind == "frame"))
    arguments.output.mkdir(parents=True, exist_ok=True)
    with progress_bar(len(series) * len(chosen.frames), "file", None) as bar:
        for write, paths, _ in series:
            for frame, file in paths.items():
                write(frame, file)
                bar.update()
    for table in tables:
        write_bins(chosen, table)
    written = [*(file for files in series for file in files.paths.values()), *tables]
    warn_of_leftovers(earlier, written)
    say_written(written)


def _write_frame(carried: Callable[[int], Image], frame: int, file: Path) -> None:
    io.write_image(carried(frame), file)


def _write_accumulated(arguments: argparse.Namespace, result: Result) -> None:
    endings = (".dcm",) if arguments.format == "rtdose" else NIFTI_ENDINGS
    if arguments.format == "rtdose" and arguments.output.name.endswith(NIFTI_ENDINGS):
        raise ValueError(f"{arguments.output} is named as a NIfTI file: end it in .dcm, or leave out --format.")
    file = _single(arguments, f"{_stems([_name(arguments.image[0])])[0]}-accumulated{endings[0]}", endings)
    dicom = None
    if arguments.format == "rtdose":
        dicom = [*filter(None, [arguments.dicom]), *filter(is_dose_file, arguments.image)]
        dose_header(dicom)  # refuses what it must before the long sum
    options = given(arguments, "spacing", "variable")
    if "spacing" in options and len(options["spacing"]) == 1:  # so that a volume is not taken for a series of slices
        options["spacing"] = options["spacing"] * len(result.reference.shape)
    doses = [dose for one in arguments.image for dose in io.read_series(one, **options)]
    onto = result.reference if arguments.on_reference else None
    total = accumulate(result, doses if doses[1:] else doses[0], onto=onto, **given(arguments, *_SHARED))
    if dicom is None:
        _save(total, file)
        return
    file.parent.mkdir(parents=True, exist_ok=True)
    io.write_dose(total, file, dicom=dicom, **given(arguments, "registered"))
    say(f"Wrote {file}")


def _write_structures(arguments: argparse.Namespace, result: Result) -> None:
    file = _single(arguments, "moved-structures.dcm", (".dcm",))
    masks, drawn = _read(arguments, result)
    if arguments.dicom is None and identify(arguments.image[0])[1] is not RTSTRUCT:
        raise ValueError(
            "An RTSTRUCT belongs to a study: give the reference's DICOM series, or an RTSTRUCT, as --dicom."
        )
    if not drawn:
        ((stem, image),) = masks.items()
        if not looks_like_labels(np.asarray(image.array)):
            raise ValueError("The image is no mask or label map, so it has no contours: threshold it first.")
        masks = split_labels(stem, image)
    dicom, options = arguments.dicom or arguments.image[0], given(arguments, *_SHARED, *_BINS)
    file.parent.mkdir(parents=True, exist_ok=True)
    io.write_structures(result, file, masks, dicom=dicom, each_frame=not arguments.itv, **options)
    say(f"Wrote {file}")


def _read(arguments: argparse.Namespace, result: Result) -> tuple[dict[str, Image], bool]:
    """The images by name, and whether they are structures."""
    file, kind = identify(arguments.image[0])
    if kind.structures is None and arguments.structure is None:
        return {_name(file): io.read_image(file, **given(arguments, "spacing", "variable"))}, False
    structures = structures_in(file, kind)
    refuse_options(given(arguments, "spacing", "variable"), kind.a_file.removesuffix(" file"))
    require_geometry(result.reference, str(file))
    chosen = structures_named(file, structures, arguments.structure)
    return {one.name: structure_mask(file, one, structures) for one in chosen}, True


def _single(arguments: argparse.Namespace, name: str, endings: tuple[str, ...]) -> Path:
    """Where one file goes: to the output if that has one of `endings`, or else into that folder."""
    if arguments.output.name.endswith(endings):
        return output_file(arguments.output, _inputs(arguments), arguments.force)
    file = arguments.output / name
    output_folder(arguments.output, [file] * file.exists(), _inputs(arguments), arguments.force)
    return file


def _inputs(arguments: argparse.Namespace) -> list[Path | None]:
    return [arguments.result, *arguments.image, arguments.dicom]


def _save(image: Image, file: Path) -> None:
    file.parent.mkdir(parents=True, exist_ok=True)
    io.write_image(image, file)
    say(f"Wrote {file}")


def _joined(first: Image, second: Image) -> Image:
    return Image(np.logical_or(first.array, second.array), first.spacing, first.geometry)


def _name(file: Path) -> str:
    return Path(file.absolute().name.removesuffix(".gz")).stem


def _stems(names: list[str]) -> list[str]:
    """For file names. A structure's name may hold slashes, or differ from another in its signs alone."""
    stems = [re.sub(r"[^\w+-]+", "_", name).strip("_-")[:48] or "image" for name in names]
    alike = len({stem.casefold() for stem in stems}) < len(stems)
    return [f"{stem}_{number}" for number, stem in enumerate(stems)] if alike else stems
