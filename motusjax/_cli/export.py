"""`motusjax export`: a result in the formats of other tools."""

import argparse
from typing import Any

from .. import io
from .._core.image import Image
from .._fit.result import load
from ..io._export import FORMATS, earlier_files
from ..io._frames import kind_of
from ..io._read_images import read_targets
from ..io._tables import sidecar_of
from .arguments import (
    add_bin_options,
    add_frame_options,
    add_output,
    add_point,
    add_registered,
    flag,
    given,
    path,
    refuse_options,
    typed_points,
)
from .console import say, say_written
from .outputs import output_file, output_folder

_FOLDER_OPTIONS = ("frames", "inverse", "dicom", "failed", "phases", "amplitudes")
_MASK_OPTIONS = ("variable", "structure", "registered")
_TRACK_OPTIONS = ("point", "points", "mask", *_MASK_OPTIONS)
_TABLES = {"tracks": _TRACK_OPTIONS, "volumes": ("mask", *_MASK_OPTIONS), "rigid": (), "bids": ()}
_FORMATS_HELP = """formats that fill a folder:
  itk                displacement fields (DVFs) for ITK, ANTs and plastimatch
  slicer             displacement fields for 3D Slicer
  components         the few such fields of a low-rank motion, and a table of weights
  transform          ITK transform files of rigid or affine motion
  dicom              Deformable Spatial Registrations, for a DICOM reference
  warped             the reference as it looks in each frame, as NIfTI
  jacobian           the local change of volume, as NIfTI
  strain             the Green-Lagrange strain tensor, as NIfTI with JSON sidecars
  principal-strains  its eigenvalues, largest first, in the same form
  reference          the reference itself, as NIfTI in the same coordinates

formats that make one table:
  tracks             the paths of points, or of a mask's centre
  volumes            the volume of each region or label over time
  rigid              the translation and rotation of rigid motion
  bids               the same with framewise displacement, as a BIDS-style .tsv and its .json"""


def add_parser(commands: Any) -> argparse.ArgumentParser:
    parser = commands.add_parser(
        "export",
        help="write a result as fields, transforms, images or tables",
        usage="%(prog)s RESULT.h5 --format FORMAT -o OUTPUT [options]",
        description="Write a result for other tools, in patient coordinates (LPS mm).",
        epilog=_FORMATS_HELP,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("result", type=path, metavar="RESULT.h5", help="a saved result or motion")
    parser.add_argument("--format", required=True, choices=[*FORMATS, *_TABLES], metavar="FORMAT", help="see below")
    add_output(parser, "OUTPUT", "a folder, or the file for a table")

    group = parser.add_argument_group("for a folder")
    add_frame_options(group)
    add_bin_options(group)
    add = group.add_argument
    add("--inverse", action="store_true", default=None, help="the map from each frame to the reference, in place of T")
    add("--dicom", type=path, metavar="FOLDER", help="the reference's DICOM series, for --format dicom")

    group = parser.add_argument_group("for tracks and volumes")
    add_point(group)
    add = group.add_argument
    add("--points", type=path, metavar="FILE", help="a text table, or points of 3D Slicer, elastix or VTK")
    add("--mask", type=path, metavar="FILE", help="the region: a mask, a label map, an RTSTRUCT or a SEG")
    add("--variable", metavar="NAME", help="the mask in a .npz or .mat file")
    add("--structure", action="append", metavar="NAME", help="in an RTSTRUCT or SEG; may be repeated for volumes")
    add_registered(group)
    return parser


def run(arguments: argparse.Namespace) -> None:
    allowed = () if arguments.format == "reference" else _TABLES.get(arguments.format, _FOLDER_OPTIONS)
    options = given(arguments, *_FOLDER_OPTIONS, *_TRACK_OPTIONS)
    refuse_options((name for name in options if name not in allowed), f"--format {arguments.format}")
    (_write_table if arguments.format in _TABLES else _fill_folder)(arguments)


def _fill_folder(arguments: argparse.Namespace) -> None:
    kind = kind_of(arguments.phases, arguments.amplitudes)
    earlier = earlier_files(arguments.output, arguments.format, bool(arguments.inverse), kind)
    output_folder(arguments.output, earlier, [arguments.result, arguments.dicom], arguments.force)
    options = given(arguments, *_FOLDER_OPTIONS)
    files = io.export(load(arguments.result, approximate=True), arguments.output, format=arguments.format, **options)
    say_written(files)


def _write_table(arguments: argparse.Namespace) -> None:
    if arguments.format == "tracks" and len(given(arguments, "point", "points", "mask")) != 1:
        raise ValueError("--format tracks needs one of --point, --points and --mask.")
    if arguments.format == "volumes" and arguments.mask is None:
        raise ValueError("--format volumes needs --mask: a mask, a label map, an RTSTRUCT or a SEG.")
    of_mask = given(arguments, *_MASK_OPTIONS)
    if arguments.format == "tracks" and arguments.structure:
        of_mask["structure"], *others = arguments.structure
        if others:
            raise ValueError("--format tracks follows one structure: write a table for each.")
    if of_mask and arguments.mask is None:
        raise ValueError(f"{flag(next(iter(of_mask)))} is about the file of --mask: leave it out.")
    output = output_file(arguments.output, [arguments.result, arguments.points, arguments.mask], arguments.force)
    if arguments.format == "bids":
        output_file(sidecar_of(output), [arguments.result], arguments.force)
    result = load(arguments.result, approximate=True)
    if arguments.format == "bids":
        io.write_confounds(result, output)
    elif arguments.format == "rigid":
        io.write_rigid_parameters(result, output)
    elif arguments.format == "volumes":
        io.write_volumes(result, output, _regions(arguments, result.reference), registered=True)
    elif arguments.mask is not None:
        io.write_tracks(result, output, mask=io.read_mask(arguments.mask, result.reference, **of_mask))
    elif arguments.points is not None:
        io.write_tracks(result, output, points=io.read_points(arguments.points, result.reference))
    else:
        io.write_tracks(result, output, points=typed_points(arguments.point))
    say(f"Wrote {arguments.output}")


def _regions(arguments: argparse.Namespace, reference: Image) -> dict[str, Image]:
    """With their frames of reference checked already."""
    read = read_targets(arguments.mask, reference, arguments.structure, arguments.variable, bool(arguments.registered))
    for name, region in read.items():
        if not isinstance(region, Image):
            raise ValueError(f"{name or arguments.mask} holds points, which have no volume: give a mask or a contour.")
    return read
