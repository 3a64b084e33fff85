"""K-space from BART, NumPy and MATLAB files, which hold arrays and no geometry."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float, Shaped

from ..._inputs.image import Image
from ._bart import DIMENSIONS, read_cfl, trimmed
from ._formats import Format, identify
from ._layouts import Readouts, bart_axes, bart_coordinates, grid_axes, listed_coordinates, paired
from ._messages import by, log
from ._scan import Block, Frame, Scan, unit_scales
from ._variables import Variables

_SAMPLE_NAMES = ("RawKspaceData", "samples", "kspace", "ksp", "kdata", "data")
_TRAJECTORY_NAMES = ("Coordinates", "trajectory", "traj", "ktraj", "coords", "coord", "k")


def array_scan(
    path: Path, kind: Format, reference: Image | None, trajectory: Any, per_frame: int | None, variable: str | None
) -> Scan:
    variables = None if kind is Format.BART else Variables(path, kind)
    if variables is None:
        samples = read_cfl(path)
    else:
        name = variables.choose(variable, _SAMPLE_NAMES, "k-space samples", axes=1)
        samples = np.asarray(variables.arrays[name])
    coordinates: np.ndarray | None
    if trajectory is not None:
        coordinates, from_bart = read_trajectory(trajectory)
    else:
        coordinates, from_bart = None if variables is None else _coordinates(variables), False
    if coordinates is None:
        return _cartesian_scan(path, kind, samples, reference, per_frame)
    readouts = _readouts(path, kind, samples, coordinates, from_bart)
    readouts = readouts._replace(coordinates=_components(path, readouts.coordinates, reference))
    weights, labels = (
        None if variables is None else _per_sample(variables, n, readouts) for n in ("weights", "readouts")
    )
    times = None if variables is None else _times(variables, len(readouts.samples))
    ndim = readouts.coordinates.shape[-1]
    scan = Scan(str(path), _frames(path, readouts, (weights, labels, times), per_frame), _scales(ndim, reference))
    scan.advice = "the trajectory, the reference's spacing or the order of its axes"
    if from_bart and reference is not None:
        scan.units = "cycles/fov"
    if variables is None:
        scan.sign = -1
    else:
        _read_extras(scan, variables, coils=readouts.samples.shape[1], own_trajectory=trajectory is None)
    return scan


def read_trajectory(trajectory: Any) -> tuple[np.ndarray, bool]:
    """The coordinates in a file or an array, and whether they are in BART's dimensions."""
    name, from_bart = "The trajectory", False
    if isinstance(trajectory, str | os.PathLike):
        path, kind = identify(trajectory)
        name, from_bart = str(path), kind is Format.BART
        if from_bart:
            trajectory = read_cfl(path)
            bart_coordinates(path, trajectory)
        elif kind in (Format.NUMPY, Format.MATLAB):
            variables = Variables(path, kind)
            trajectory = _coordinates(variables)
            if trajectory is None and len(variables.arrays) != 1:
                raise ValueError(f'{path} holds {variables.listing()}: name the coordinates "trajectory".')
            if trajectory is None:
                (trajectory,) = variables.arrays.values()
        else:
            raise ValueError(f"{path} is a {kind} file: give the trajectory (--trajectory) as BART, NumPy or MATLAB.")
    array = np.asarray(trajectory)
    if array.dtype.kind not in "iufc":
        raise TypeError(f"trajectory must be a file or an array of numbers, not {type(trajectory).__name__}.")
    if np.iscomplexobj(array) and array.imag.any():
        raise ValueError(f"{name} is complex: it is not a trajectory, or needs kx and ky on an axis of their own.")
    return array.real, from_bart


def listed_trajectory(trajectory: Any) -> Float[np.ndarray, "n d"]:
    """The points of a trajectory in the order of acquisition."""
    array, from_bart = read_trajectory(trajectory)
    points = array.reshape(len(array), -1, order="F").T if from_bart else listed_coordinates(array)
    if points is None:
        raise ValueError(f"The trajectory has the shape {by(array.shape)}: it needs a first or last axis of 2 or 3.")
    return points


def _coordinates(variables: Variables) -> np.ndarray | None:
    name = variables.find(_TRAJECTORY_NAMES)
    if name is None:
        return None
    array = np.asarray(variables.arrays[name])
    if np.iscomplexobj(array) and array.imag.any():
        raise ValueError(f"{variables.path}: {name} is complex; put kx and ky on an axis of their own.")
    # The DataStruct of MR-MOTUS has x along the columns of its images, which are their second axis.
    if variables.find(["RawKspaceData"]) and name.endswith("Coordinates") and array.ndim and len(array) in (2, 3):
        array = array[[1, 0, 2][: len(array)]]
    return array.real


def _readouts(path: Path, kind: Format, samples: np.ndarray, coordinates: np.ndarray, from_bart: bool) -> Readouts:
    shapes = [trimmed(a.shape) if a.ndim >= DIMENSIONS else a.shape for a in (samples, coordinates)]
    if from_bart:
        coordinates = bart_coordinates("The trajectory", coordinates)
    found = None
    if kind is Format.BART:
        frames = bart_axes(path, samples)
        if frames.shape[2] == 1:
            samples = frames[:, :, 0].swapaxes(-1, -2)
            if not from_bart and (points := listed_coordinates(coordinates)) is not None:
                whole = len(points) % (samples.shape[2] * samples.shape[3]) == 0
                coordinates = points.reshape(-1, *samples.shape[2:], points.shape[1]) if whole else points
            if coordinates.shape[1:-1] == samples.shape[2:] and len(coordinates) in (1, len(samples)):
                found = Readouts(samples, coordinates)
    else:
        if from_bart:
            coordinates = coordinates[0] if len(coordinates) == 1 else coordinates
            found = paired(samples, coordinates.T, column_major=True)
        found = found or paired(samples, coordinates, column_major=kind is Format.MATLAB)
    if found is None:
        expected = {
            Format.BART: "1 x samples x readouts x coils with 3 x samples x readouts",
            Format.NUMPY: "frames x coils x M with M x d or frames x M x d",
            Format.MATLAB: "samples x readouts x 1 x coils with d x samples x readouts",
        }
        raise ValueError(
            f"{path} has samples of shape {by(shapes[0])}, which do not go with a trajectory of shape "
            f"{by(shapes[1])}: the files are from different scans, or not laid out as {expected[kind]}."
        )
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


def _per_sample(
    variables: Variables, name: str, readouts: Readouts
) -> Float[np.ndarray, "frames readouts samples"] | None:
    values = variables.optional(name)
    if values is None:
        return None
    frames, _, lines, length = readouts.samples.shape
    if lines > 1 or values.shape not in ((length,), (1, length), (frames, length)):
        log.warning("%s: leaving out %s, whose shape is neither (M,) nor (frames, M).", variables.path, name)
        return None
    return np.broadcast_to(values.reshape(-1, 1, length), (frames, 1, length))


def _times(variables: Variables, frames: int) -> Float[np.ndarray, " frames"] | None:
    times = variables.optional("times")
    if times is not None and (times.size != frames or np.iscomplexobj(times) or not np.isfinite(times).all()):
        log.warning("%s: leaving out times, which is not one number for each of the %d frames.", variables.path, frames)
        return None
    return None if times is None else times.ravel()


def _read_extras(scan: Scan, variables: Variables, *, coils: int, own_trajectory: bool) -> None:
    """The optional variables `noise`, `units` and `sign`."""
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
        if scan.units not in scan.scales:
            raise ValueError(f"{scan.name} has units {scan.units!r}, which is not one of {', '.join(scan.scales)}.")


def _frames(
    path: Path, readouts: Readouts, extras: tuple[np.ndarray | None, ...], per_frame: int | None
) -> Iterator[Frame]:
    """The file's own frames, or its readouts in order, regrouped. `extras` are weights, readouts and times."""
    samples, (weights, labels, times) = readouts.samples, extras
    count, coils, lines, length = samples.shape
    ndim = readouts.coordinates.shape[-1]
    coordinates = np.broadcast_to(readouts.coordinates, (count, *readouts.coordinates.shape[1:]))
    step = per_frame or lines
    log.info(
        "%s: frames %d, coils %d, readouts a frame %d, samples a readout %d.",
        path,
        -(-count * lines // step),
        coils,
        step,
        length,
    )
    for start in range(0, count * lines, step):
        frame, stop = [], min(start + step, count * lines)
        for t in range(start // lines, (stop - 1) // lines + 1):
            rows = slice(max(start - t * lines, 0), stop - t * lines)
            values, points = samples[t, :, rows].reshape(coils, -1), coordinates[t, rows].reshape(-1, ndim)
            factors = None if weights is None else weights[t, rows].ravel()
            own = np.arange(len(points)) // length if lines > 1 else None if labels is None else labels[t, rows].ravel()
            seconds = None if times is None else float(times[t])
            frame.append(Block(values, points, np.eye(ndim), np.zeros(ndim), factors, own, seconds))
        yield frame


def _cartesian_scan(
    path: Path, kind: Format, array: np.ndarray, reference: Image | None, per_frame: int | None
) -> Scan:
    """A centred grid over the reference's field of view, with zeros where nothing was measured."""
    if reference is None:
        raise ValueError(
            f"{path} has no trajectory and no field of view: give a reference or trajectory (--trajectory)."
        )
    ndim = len(reference.shape)
    grids: np.ndarray | None
    if kind is Format.BART:
        grids = bart_axes(path, array)
        flat = tuple(axis for axis in (2, 3, 4) if grids.shape[axis] == 1)
        grids = grids.squeeze(flat) if 3 - len(flat) == ndim else None
    else:
        grids = grid_axes(array, ndim, column_major=kind is Format.MATLAB)
    if grids is None:
        raise ValueError(
            f"{path} has the shape {by(trimmed(array.shape))}, which is not a Cartesian grid for a {ndim}D reference: "
            "if it holds k-space samples, give their trajectory (--trajectory)."
        )
    if per_frame is not None:
        raise ValueError(
            f"{path} is a Cartesian grid, which keeps no order of readouts: leave out readouts_per_frame "
            "(--readouts-per-frame), or give the trajectory (--trajectory)."
        )
    scan = Scan(str(path), _grid_frames(path, grids), {"cycles/fov": 1 / reference.grid.fov}, "cycles/fov")
    scan.sign = -1 if kind is Format.BART else None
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
