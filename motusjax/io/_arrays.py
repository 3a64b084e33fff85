"""Images, k-space and trajectories from plain arrays, which have no header to say what their axes mean."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Shaped

from .._core.image import Image
from .._core.kspace import find_readouts
from ._files import Facts, by, log
from ._scan import Arrangement, Block, Frame, Request, Scan, Trajectory, by_duration, unit_scales
from ._stack import Stack, images_last

_IMAGE_NAMES = ("ReferenceImage", "reference", "image", "images")
_SAMPLE_NAMES = ("RawKspaceData", "samples", "kspace", "ksp", "kdata", "data")
_TRAJECTORY_NAMES = ("Coordinates", "trajectory", "traj", "ktraj", "coords", "coord", "k")
_LAYOUTS = (
    "frames x coils x M with M x d or frames x M x d",
    "samples x readouts x 1 x coils with d x samples x readouts",
)

# Weights and readout labels for each sample, and a time for each frame.
Extras = tuple[np.ndarray | None, np.ndarray | None, np.ndarray | None]


# The named arrays of a file, and how the one that is meant is found.


class Variables:
    """The numeric arrays of a file, and its short texts. With `column_major`, their fastest axis comes first."""

    def __init__(self, path: Path, found: dict[str, Any], *, column_major: bool) -> None:
        self.path, self.column_major = path, column_major
        self.arrays = {name: v for name, v in found.items() if v.dtype.kind in "biufc" and 0 not in v.shape}
        self.texts = {name: str(v.item()) for name, v in found.items() if v.dtype.kind == "U" and v.size == 1}

    def listing(self) -> str:
        entries = [f"{name} ({by(array.shape)})" for name, array in self.arrays.items()]
        return ", ".join(entries[:12] + ["..."] * (len(entries) > 12)) or "no numeric arrays"

    def find(self, names: Sequence[str]) -> str | None:
        """The one variable or field with the first of `names` that occurs, in any case."""
        for wanted in names:
            matches = [name for name in self.arrays if f".{name.lower()}".endswith(f".{wanted.lower()}")]
            if len(matches) == 1:
                return matches[0]
        return None

    def optional(self, *names: str) -> np.ndarray | None:
        name = self.find(names)
        return None if name is None else np.asarray(self.arrays[name])

    def choose(self, variable: str | None, usual: Sequence[str], what: str, *, axes: int) -> str:
        """`variable`, or else one with a usual name, or else the only one with at least `axes` axes."""
        if variable is not None:
            name = variable if variable in self.arrays else self.find([variable])
            if name is None:
                raise ValueError(f"{self.path} has no numeric variable {variable!r}; it holds {self.listing()}.")
            return name
        possible = [name for name, array in self.arrays.items() if sum(n > 1 for n in array.shape) >= axes]
        name = self.find(usual) or (possible[0] if len(possible) == 1 else None)
        if name is None and possible:
            raise ValueError(f"{self.path} holds {self.listing()}: say which is {what} with variable (--variable).")
        if name is None:
            raise ValueError(f"{self.path} holds {self.listing()}, and nothing with the shape of {what}.")
        return name

    def facts(self) -> Facts:
        facts = {f"variable {name}": f"{by(array.shape)}, {array.dtype.name}" for name, array in self.arrays.items()}
        return facts or {"variables": "no numeric arrays"}


# Telling the frames, coils, readouts and samples apart in plain arrays.


class Readouts(NamedTuple):
    """Views of the samples and their coordinates. Coordinates common to all frames have one frame."""

    samples: Shaped[np.ndarray, "frames coils readouts samples"]
    coordinates: Float[np.ndarray, "#frames readouts samples d"]


def trimmed(shape: tuple[int, ...]) -> tuple[int, ...]:
    """The shape without its trailing ones."""
    return shape[: max((axis + 1 for axis, n in enumerate(shape) if n > 1), default=1)]


def paired(samples: np.ndarray, trajectory: Trajectory, *, column_major: bool) -> Readouts | None:
    """The first layout that both arrays fit, trying the one native to the samples' format first."""
    array, layouts = trajectory.array, (_by_columns, _by_rows) if column_major else (_by_rows, _by_columns)
    if trajectory.events is not None:
        lengths, points = trajectory.events.lengths, array[:, trajectory.encoded_axes()]
        shapes = [points.reshape(len(lengths), lengths[0], -1), points] if np.ptp(lengths) == 0 else [points]
        tries = [(layout, one.T if layout is _by_columns else one) for one in shapes for layout in layouts]
    elif trajectory.from_bart:
        array = array[0] if len(array) == 1 else array
        tries = [(_by_columns, array.T), (_by_rows, array)]
    else:
        tries = [(layout, trajectory.with_components(first=layout is _by_columns)) for layout in layouts]
    return next((found for layout, points in tries if (found := layout(samples, points)) is not None), None)


def split(readouts: Readouts, labels: np.ndarray | None) -> Readouts:
    """Rows that hold several readouts of one length end to end, as those readouts. Others stay as they are."""
    frames, coils, lines, count = readouts.samples.shape
    if lines > 1 or count < 4:
        return readouts
    labels = find_readouts(readouts.coordinates[:, 0]) if labels is None else labels.reshape(-1, count)
    starts = np.flatnonzero(np.diff(labels).any(0)) + 1
    length = int(np.gcd.reduce(np.r_[starts, count]))
    if length < 4:
        return readouts
    points = readouts.coordinates.reshape(len(readouts.coordinates), count // length, length, -1)
    return Readouts(readouts.samples.reshape(frames, coils, -1, length), points)


def _by_rows(samples: np.ndarray, coordinates: np.ndarray) -> Readouts | None:
    """Components last, as in NumPy: the shapes of `KSpace`, or those with an axis of readouts before the samples."""
    if coordinates.ndim < 2 or coordinates.shape[-1] not in (2, 3):
        return None
    points, (*_, n, d) = coordinates.shape[:-1], coordinates.shape
    if 1 <= samples.ndim <= 3 and samples.shape[-1] == n:
        frames = len(samples) if samples.ndim > 1 else 1
        if points in ((n,), (1, n), (frames, n)):
            return Readouts(samples.reshape(frames, -1, 1, n), coordinates.reshape(-1, 1, n, d))
    if samples.ndim == 2 and points == samples.shape[:1]:  # one column for each coil
        return Readouts(samples.T[None, :, None], coordinates[None, None])
    if samples.ndim == 3 and points in (samples.shape[1:], samples.shape):
        if len(points) == 3:
            return Readouts(samples[:, None], coordinates)
        return Readouts(samples[None], coordinates[None])
    if samples.ndim == 4 and points in (samples.shape[2:], (len(samples), *samples.shape[2:])):
        return Readouts(samples, coordinates.reshape(-1, *coordinates.shape[-3:]))
    return None


def _by_columns(samples: np.ndarray, coordinates: np.ndarray) -> Readouts | None:
    """Components first, as in MATLAB: (samples, readouts, frames, coils) with (d, samples, readouts, frames)."""
    if not 2 <= coordinates.ndim <= 4 or len(coordinates) not in (2, 3):
        return None
    points = trimmed(coordinates.shape[1:])
    rest = samples.shape[len(points) :]
    if samples.shape[: len(points)] != points or samples.ndim > 4:
        return None
    if samples.ndim < 4:  # what follows the axes of the coordinates is coils
        if sum(n > 1 for n in rest) > 1:
            return None
        samples = samples.reshape(*(*points, 1, 1)[:3], -1)
    coordinates = coordinates.reshape(len(coordinates), *(*points, 1, 1)[:3])
    if samples.shape[:2] != coordinates.shape[1:3]:
        return None
    return Readouts(samples.transpose(2, 3, 1, 0), coordinates.T)


def grid_axes(array: np.ndarray, ndim: int, *, column_major: bool) -> Shaped[np.ndarray, "frames coils *grid"] | None:
    """Cartesian k-space: (frames, coils, *grid) by rows, (*grid, coils, frames) by columns, or without those axes."""
    extra = array.ndim - ndim
    if not 0 <= extra <= 2:
        return None
    if column_major:
        array = np.moveaxis(array[(..., *[None] * (2 - extra))], (-1, -2), (0, 1))
    else:
        array = array.reshape(len(array) if extra else 1, -1, *array.shape[extra:])
    return array if min(array.shape[2:]) > 1 else None


# K-space from arrays of samples and coordinates, which have no geometry.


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


# K-space, trajectories and images among the variables of a file.


def named_stack(variables: Variables, variable: str | None, spacing: Any, *, series: bool) -> tuple[Stack, Any]:
    """The images, and `spacing` or else the file's own."""
    array = np.asarray(variables.arrays[variables.choose(variable, _IMAGE_NAMES, "an image", axes=2)])
    spacing = variables.optional("spacing", "spacing_mm") if spacing is None else spacing
    # Whether three axes are all space.
    volume = np.size(spacing) == 3 or (np.size(spacing) != 2 and not series) or (not series and 1 in array.shape)
    if array.ndim > 4 or (array.ndim == 4 and volume and 1 in (array.shape[0], array.shape[-1])):
        array = array.squeeze()
    if array.ndim > 4:
        raise ValueError(
            f"{variables.path} has the shape {by(array.shape)}: save a 2D or 3D image, or a series of them."
        )
    spatial = 2 if array.ndim == 3 and not volume else min(array.ndim, 3)
    if not variables.column_major and array.ndim > spatial:
        array = np.moveaxis(array, 0, -1)
    return Stack(images_last(array, spatial)), spacing


def named_trajectory(variables: Variables) -> Trajectory:
    name = variables.find(_TRAJECTORY_NAMES)
    if name is None and len(variables.arrays) != 1:
        raise ValueError(f'{variables.path} holds {variables.listing()}: name the coordinates "trajectory".')
    return Trajectory.of(variables.arrays[name or next(iter(variables.arrays))], variables.column_major)


def named_scan(variables: Variables, request: Request) -> Scan:
    path, by_columns, trajectory = variables.path, variables.column_major, request.trajectory
    samples = np.asarray(variables.arrays[variables.choose(request.variable, _SAMPLE_NAMES, "k-space samples", axes=1)])
    if trajectory is None and variables.find(_TRAJECTORY_NAMES):
        trajectory = named_trajectory(variables)
    if trajectory is None:
        return cartesian_scan(path, samples, request, lambda ndim: grid_axes(samples, ndim, column_major=by_columns))
    if (readouts := paired(samples, trajectory, column_major=by_columns)) is None:
        raise mismatch(path, samples.shape, trajectory, _LAYOUTS[by_columns])
    frames, coils, lines, _ = readouts.samples.shape
    weights, labels = (_per_sample(variables, name, readouts) for name in ("weights", "readouts"))
    extras = (weights, labels, _times(variables, frames))
    if request.per_frame is not None and frames == lines == 1:
        readouts = in_readouts(path, readouts, labels)
    elif trajectory.events is not None and request.per_frame is None and request.duration is None:
        request = request._replace(per_frame=len(trajectory.events.lengths))  # a frame is one run of the sequence
    scan = listed_scan(path, readouts, trajectory, request, extras)
    _read_extras(scan, variables, coils=coils, own_trajectory=request.trajectory is None)
    if variables.find(["RawKspaceData"]) and variables.find(["Coordinates"]):
        ndim = len(next(iter(scan.scales.values())))
        scan.alternatives = (Arrangement((1, 0, 2)[:ndim], (1,) * ndim, "its first two coordinates swapped"),)
    return scan


def _per_sample(variables: Variables, name: str, readouts: Readouts) -> Float[np.ndarray, "frames M"] | None:
    values = variables.optional(name)
    if values is None:
        return None
    frames, _, lines, length = readouts.samples.shape
    if lines > 1 or values.shape not in ((length,), (1, length), (frames, length)):
        log.warning("%s: leaving out %s, whose shape is neither (M,) nor (frames, M).", variables.path, name)
        return None
    return np.broadcast_to(values.reshape(-1, length), (frames, length))


def _times(variables: Variables, frames: int) -> Float[np.ndarray, " frames"] | None:
    times = variables.optional("times")
    if times is not None and (times.size != frames or np.iscomplexobj(times) or not np.isfinite(times).all()):
        log.warning("%s: leaving out times, which is not one number for each of the %d frames.", variables.path, frames)
        return None
    return None if times is None else times.ravel()


def _read_extras(scan: Scan, variables: Variables, *, coils: int, own_trajectory: bool) -> None:
    """The optional variables `noise`, `units`, `sign`, and the two of a calibration scan."""
    noise, sign = variables.optional("noise"), variables.optional("sign")
    if noise is not None and noise.ndim == 2 and coils in noise.shape:
        scan.noise.append(noise if len(noise) == coils else noise.T)
    elif noise is not None:
        log.warning("%s: leaving out noise, whose shape is not (%d, n).", scan.name, coils)
    if sign is not None:
        if sign.size != 1 or sign.item() not in (-1, 1):
            raise ValueError(f"{scan.name} has a variable sign that is neither -1 nor +1: correct or remove it.")
        scan.sign = int(sign.item().real)
    if own_trajectory and "units" in variables.texts:
        scan.units = variables.texts["units"]
        scan.self_described = sign is not None
        if scan.units not in scan.scales:
            raise ValueError(f"{scan.name} has units {scan.units!r}, which is not one of {', '.join(scan.scales)}.")
    values, points = variables.optional("calibration_samples"), variables.optional("calibration_trajectory")
    if values is not None and points is not None:
        ndim = len(next(iter(scan.scales.values())))
        if values.ndim != 2 or len(values) != coils or points.shape != (values.shape[1], ndim):
            log.warning("%s: leaving out the calibration, which is not (%d, n) at (n, %d).", scan.name, coils, ndim)
        else:
            scan.calibration.append(Block(values, points, np.eye(ndim), np.zeros(ndim)))
