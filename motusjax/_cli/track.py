"""`motusjax track`: a line for each frame of raw data, as it arrives."""

import argparse
import logging
import sys
import time
from typing import Any, BinaryIO

import numpy as np

from .. import io
from .._app.report.content import Content
from .._app.targets import Target, point_target, targets_of
from .._core.atomic import PathLike
from .._core.kspace import KSpace
from .._fit.result import Result, load
from .._fit.tracker.tracker import Estimate, Tracker
from .._models.low_rank import is_low_rank
from ..io._patient import Patient
from .arguments import (
    add_kspace_options,
    add_mask_options,
    add_target_options,
    given,
    kspace_options,
    mask_from,
    path,
    seconds,
    targets_from,
)
from .console import say

_log = logging.getLogger("motusjax")


def add_parser(commands: Any) -> argparse.ArgumentParser:
    parser = commands.add_parser(
        "track",
        help="follow new frames in real time",
        usage="%(prog)s RESULT.h5 [RAW] [options]",
        description="Follow raw data with a low-rank or rigid result, and print a CSV line for each frame.",
    )
    add = parser.add_argument
    add("result", type=path, metavar="RESULT.h5", help="from reconstruct with --model lowrank or rigid")
    add("raw", nargs="?", default="-", metavar="RAW", help="an ISMRMRD file or MRD stream (default: standard input)")
    add("--predict", type=seconds, metavar="SECONDS", help="also give each target's displacement this far ahead")
    add("--resolution", type=float, metavar="MM", help="the finest detail to use (default: follows the model)")
    add("--model-error", type=float, metavar="SHARE", help="of the displacement, in the uncertainty (default: learned)")
    add_mask_options(parser, "the mask of a result that does not hold its own")
    add_target_options(parser)
    add_kspace_options(parser)
    return parser


def run(arguments: argparse.Namespace) -> None:
    options = kspace_options(arguments)
    if options.pop("variable", None) is not None:
        raise ValueError("--variable names an array in a file, but track reads ISMRMRD data alone: leave it out.")
    source, result = _source(arguments.raw), load(arguments.result)
    frames = io.stream_kspace(source, result.reference, **options)
    patient = Patient.of(result.reference)
    targets, tracker, ahead = _targets(arguments, result, patient), _tracker(arguments, result), arguments.predict
    # An empty frame compiles what a line needs, before the first real one is timed.
    channels, probe = 1 if result.coils is None else result.coils.mixing.shape[1], np.eye(patient.ndim)
    empty = tracker.update(np.zeros((channels, len(probe))), probe / result.reference.grid.fov, time=0.0)
    _numbers(empty, targets, patient)
    if ahead is not None:
        tracker.predict(ahead)
    tracker.reset()

    say(",".join(_header(result, len(targets), ahead is not None)))
    sys.stdout.flush()
    for index, frame in enumerate(frames):
        began, moment = time.perf_counter(), _time_of(frame, index, arguments)
        # Only a prediction needs the time stamps to rise.
        timed = None if ahead is None else moment
        estimate = tracker.update(
            frame.samples, frame.trajectory, weights=frame.weights, readouts=frame.readouts, time=timed
        )
        values = [*_numbers(estimate, targets, patient), np.nan if moment is None else moment]
        values += [] if ahead is None else _moves(tracker.predict(ahead), targets, patient)
        numbers, milliseconds = [f"{value:z.4f}" for value in values], f"{1e3 * (time.perf_counter() - began):.2f}"
        say(",".join([str(index), "flagged" if estimate.flagged else "ok", milliseconds, *numbers]))
        sys.stdout.flush()


def _time_of(frame: KSpace, index: int, arguments: argparse.Namespace) -> float | None:
    if arguments.frame_interval is not None:
        return index * arguments.frame_interval
    if frame.times is None and arguments.predict is not None:
        raise ValueError("The raw data have no time stamps, which --predict needs: give --frame-interval.")
    return None if frame.times is None else float(frame.times[0])


def _source(word: str) -> PathLike | BinaryIO:
    if word != "-":
        if not (file := path(word or ".")).exists():
            raise FileNotFoundError(f"There is no file {file}: check the path.")
        return file
    if sys.stdin is None or sys.stdin.isatty():
        raise ValueError("Nothing is piped to standard input: pipe an MRD stream in, or name a raw file.")
    return sys.stdin.buffer


def _targets(arguments: argparse.Namespace, result: Result, patient: Patient) -> list[Target]:
    targets = targets_of(targets_from(arguments, result.reference), result.reference, registered=True)
    if arguments.point is not None and arguments.target is None:
        return targets
    targets = targets or [point_target("the centre of the moving tissue", Content(result, False).focus)]
    for number, target in enumerate(targets):
        place = patient.points(target.centre).round(1).tolist()
        _log.info("Following %s, at %s LPS mm, as point %d.", target.name, place, number)
    return targets


def _tracker(arguments: argparse.Namespace, result: Result) -> Tracker:
    if arguments.mask is not None and not result.settings.get("masked"):
        raise ValueError(f"{arguments.result} was fitted without a mask: leave out --mask.")
    mask = mask_from(arguments, result.reference)
    tracker = Tracker(result, mask=mask, **given(arguments, "resolution", "model_error"))
    for message in result.warnings:
        _log.warning("In the training data: %s", message)
    return tracker


def _header(result: Result, points: int, predicting: bool) -> list[str]:
    drift = []
    if is_low_rank(result.motion.model):
        parameters = [f"weight_{n}_mm" for n in range(result.motion.parameters.shape[1])]
        drift = [f"shift_{axis}_mm" for axis in "xyz"]
    else:
        parameters = [name.format(axis) for name in ("translation_{}_mm", "rotation_{}_deg") for axis in "xyz"]
    moves = [f"point_{n}_{name}_mm" for n in range(points) for name in ("dx", "dy", "dz", "uncertainty")]
    ahead = [f"predicted_{name}" for name in moves if predicting]
    return ["frame", "status", "milliseconds", "residual", *parameters, *moves, *drift, "time_s", *ahead]


def _numbers(estimate: Estimate, targets: list[Target], patient: Patient) -> list[float]:
    motion, drift = estimate.motion, np.zeros(0)
    if motion.shift is not None:
        parameters, drift = np.asarray(motion.parameters[0]), patient.vectors(estimate.shift)
    else:
        # Where the centre and a step along each axis go, which is the matrix and the translation.
        corners = np.asarray(motion.transform(100 * np.eye(patient.ndim + 1, patient.ndim)))[0]
        rotation = patient.rotation_vectors((corners[:-1] - corners[-1]).T[None] / 100)[0]
        parameters = np.r_[patient.vectors(corners[-1]), rotation]
    return [estimate.residual, *parameters, *_moves(estimate, targets, patient), *drift]


def _moves(estimate: Estimate, targets: list[Target], patient: Patient) -> list[float]:
    """Each target's displacement and uncertainty. The parts of a region err together, so their deviations average."""
    points = np.concatenate([target.points for target in targets])
    shifts = patient.vectors(np.asarray(estimate.motion.transform(points))[0] - points)
    radii = np.linalg.norm(np.asarray(estimate.uncertainty(points)), axis=1, keepdims=True)
    parts = np.split(np.hstack([shifts, radii]), np.cumsum([len(target.points) for target in targets[:-1]], dtype=int))
    return [value for target, part in zip(targets, parts, strict=True) for value in target.shares @ part]
