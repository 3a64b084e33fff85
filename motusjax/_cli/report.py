"""`motusjax report`: a result as a web page."""

import argparse
from typing import Any

from .._app.report.page import report
from .._fit.result import load
from .arguments import add_output, add_target_options, path, targets_from
from .console import say
from .outputs import output_file


def add_parser(commands: Any) -> argparse.ArgumentParser:
    parser = commands.add_parser(
        "report",
        help="write a result as one web page",
        description="Write one self-contained HTML page: warnings, the moving reference, the fit and the settings.",
    )
    parser.add_argument("result", type=path, metavar="RESULT.h5", help="a saved result or motion")
    add_output(parser, "PAGE.html", "the page (default: the result's name, ending in .html)", required=False)
    add_target_options(parser)
    return parser


def run(arguments: argparse.Namespace) -> None:
    result = load(arguments.result, approximate=True)
    page = arguments.output or arguments.result.with_suffix(".html")
    output = output_file(page, [arguments.result, arguments.target], arguments.force)
    report(result, output, target=targets_from(arguments, result.reference), registered=True)
    say(f"Wrote {page}")
