"""`motusjax info`: what a file holds."""

import argparse
from typing import Any

from .. import io
from .arguments import path
from .console import say


def add_parser(commands: Any) -> argparse.ArgumentParser:
    summary = "say what an image, k-space or result file holds"
    parser = commands.add_parser("info", help=summary, description=f"{summary.capitalize()}.")
    parser.add_argument("files", type=path, nargs="+", metavar="FILE", help="any input or result, or a DICOM folder")
    return parser


def run(arguments: argparse.Namespace) -> None:
    for index, file in enumerate(arguments.files):
        heading = "\n" * (index > 0) + f"{file}\n" * (len(arguments.files) > 1)
        say(heading + io.describe(file))
