"""K-space, trajectories and images among the variables of a file."""

from typing import Any

import numpy as np
from jaxtyping import Float

from ..common.messages import by, log
from ..common.request import Request, Trajectory
from ..common.scan import Arrangement, Block, Scan
from ..common.stack import Stack, images_last
from .layouts import Readouts, grid_axes, paired
from .scan import cartesian_scan, in_readouts, listed_scan, mismatch
from .variables import Variables

_IMAGE_NAMES = ("ReferenceImage", "reference", "image", "images")
_SAMPLE_NAMES = ("RawKspaceData", "samples", "kspace", "ksp", "kdata", "data")
_TRAJECTORY_NAMES = ("Coordinates", "trajectory", "traj", "ktraj", "coords", "coord", "k")
_LAYOUTS = (
    "frames x coils x M with M x d or frames x M x d",
    "samples x readouts x 1 x coils with d x samples x readouts",
)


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
