"""K-space from arrays of samples and coordinates, which have no geometry."""

import itertools
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from jaxtyping import Float, Shaped

from ...._core.image import Image
from ..common.messages import by, log
from ..common.request import Request, Trajectory, by_duration
from ..common.scan import Block, Frame, Scan, unit_scales
from .layouts import Readouts, split, trimmed

# Weights and readout labels for each sample, and a time for each frame.
Extras = tuple[np.ndarray | None, np.ndarray | None, np.ndarray | None]


def listed_scan(
    path: Path, readouts: Readouts, trajectory: Trajectory, request: Request, extras: Extras = (None, None, None)
) -> Scan:
    """Samples that each have their coordinates."""
    reference = request.reference
    readouts = readouts._replace(coordinates=_components(path, readouts.coordinates, reference))
    frames = _frames(path, readouts, extras, request.per_frame)
    if request.duration is not None:
        frames = _timed(path, frames, request.duration)
    scan = Scan(str(path), frames, _scales(readouts.coordinates.shape[-1], reference))
    scan.advice = "the trajectory, the reference's spacing or the order of its axes"
    if trajectory.events is not None:
        scan.units = "cycles/mm"
        for name, plural in (("contrast", "echoes"), ("slice", "slices")):
            if name in trajectory.events.counters and np.ptp(
                trajectory.events.counters[name][trajectory.events.imaging]
            ):
                log.warning(
                    "%s: its sequence has several %s, which are mixed. Only raw data can select one.", path, plural
                )
    elif trajectory.from_bart and reference is not None:
        scan.units = "cycles/fov"
    return scan


def mismatch(path: Path, samples: tuple[int, ...], trajectory: Trajectory, expected: str) -> ValueError:
    shape = trimmed(trajectory.array.shape[::-1]) if trajectory.from_bart else trajectory.array.shape
    return ValueError(
        f"{path} has samples of shape {by(samples)}, which do not go with a trajectory of shape {by(shape)}: the "
        f"files are from different scans, or not laid out as {expected}."
    )


def in_readouts(path: Path, readouts: Readouts, labels: np.ndarray | None) -> Readouts:
    """For `readouts_per_frame`, where the readouts may be stored end to end."""
    found = split(readouts, labels)
    if found.samples.shape[0] * found.samples.shape[2] == 1:
        log.warning("%s holds one row of samples in which no readouts of one length show: it stays one frame.", path)
    return found


def _components(path: Path, coordinates: np.ndarray, reference: Image | None) -> np.ndarray:
    """The coordinates with as many components as the reference has axes. BART stores three even in 2D."""
    count = coordinates.shape[-1]
    unused = [axis for axis in range(count) if not coordinates[..., axis].any()]
    ndim = count if reference is None else len(reference.shape)
    if count == 3 and ndim == 2 and unused:
        return np.delete(coordinates, unused[-1], -1)
    if count != ndim:
        raise ValueError(f"{path} has a {count}D trajectory, but the reference is {ndim}D: pass the matching image.")
    return coordinates


def _scales(ndim: int, reference: Image | None) -> dict[str, Float[np.ndarray, " d"]]:
    if reference is None:
        return unit_scales(ndim, None, None)
    return unit_scales(ndim, reference.grid.fov, np.array(reference.spacing))


def _frames(path: Path, readouts: Readouts, extras: Extras, per_frame: int | None) -> Iterator[Frame]:
    """The file's own frames, or its readouts in order, regrouped."""
    samples, (weights, labels, times) = readouts.samples, extras
    count, coils, lines, length = samples.shape
    ndim = readouts.coordinates.shape[-1]
    coordinates = np.broadcast_to(readouts.coordinates, (count, *readouts.coordinates.shape[1:]))
    step = per_frame or lines
    log.info(
        "%s: frames %d, coils %d, readouts a frame %d, samples a readout %d.",
        *(path, -(-count * lines // step), coils, step, length),
    )
    for start in range(0, count * lines, step):
        frame, stop = [], min(start + step, count * lines)
        for t in range(start // lines, (stop - 1) // lines + 1):
            rows = slice(max(start - t * lines, 0), stop - t * lines)
            values, points = samples[t, :, rows].reshape(coils, -1), coordinates[t, rows].reshape(-1, ndim)
            factors = None if weights is None else weights[t].reshape(lines, length)[rows].ravel()
            own = np.arange(len(points)) // length if lines > 1 else None if labels is None else labels[t]
            seconds = None if times is None else float(times[t])
            frame.append(Block(values, points, np.eye(ndim), np.zeros(ndim), factors, own, seconds))
        yield frame


def _timed(path: Path, frames: Iterator[Frame], duration: float) -> Iterator[Frame]:
    blocks = list(itertools.chain.from_iterable(frames))
    start = blocks[0].seconds or 0
    return by_duration(str(path), ((None if b.seconds is None else b.seconds - start, b) for b in blocks), duration)


def cartesian_scan(
    path: Path, array: np.ndarray, request: Request, as_grids: Callable[[int], np.ndarray | None]
) -> Scan:
    """A centred grid over the reference's field of view, with zeros where nothing was measured.

    `as_grids` gives `array` as `(frames, coils, *grid)` for a number of dimensions, if it can be that.
    """
    reference = request.reference
    if reference is None:
        raise ValueError(
            f"{path} has no trajectory and no field of view: give a reference or trajectory (--trajectory)."
        )
    if (grids := as_grids(ndim := len(reference.shape))) is None:
        raise ValueError(
            f"{path} has the shape {by(trimmed(array.shape))}, which is not a Cartesian grid for a {ndim}D reference: "
            "if it holds k-space samples, give their trajectory (--trajectory)."
        )
    if request.per_frame is not None or request.duration is not None:
        option = (
            "readouts_per_frame (--readouts-per-frame)" if request.per_frame else "frame_duration (--frame-duration)"
        )
        raise ValueError(
            f"{path} is a Cartesian grid, which keeps no order of readouts: leave out {option}, or give the "
            "trajectory (--trajectory)."
        )
    scan = Scan(
        str(path), _grid_frames(path, grids), {"cycles/fov": 1 / reference.grid.fov}, "cycles/fov", gridded=True
    )
    scan.advice = (
        "the file: without a trajectory (--trajectory) it must be Cartesian k-space, centred, with the reference's "
        "axes and field of view"
    )
    return scan


def _grid_frames(path: Path, grids: Shaped[np.ndarray, "frames coils *grid"]) -> Iterator[Frame]:
    shape = np.array(grids.shape[2:])
    log.info("%s: frames %d, coils %d, on a Cartesian grid of %s.", path, *grids.shape[:2], by(shape))
    for index, grid in enumerate(grids):
        measured = (grid != 0).any(0)
        if not measured.any():
            raise ValueError(f"{path} has only zeros in frame {index}: remove the frames that were not measured.")
        yield [Block(grid[:, measured], np.argwhere(measured) - shape // 2, np.eye(len(shape)), np.zeros(len(shape)))]
