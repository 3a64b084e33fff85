"""Telling the frames, coils, readouts and samples apart in plain arrays."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Shaped

from ...._core.kspace import find_readouts
from ..common.request import Trajectory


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
