"""Telling the frames, coils, readouts and samples apart in plain arrays."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Shaped

from ._bart import COILS, TIME, trimmed
from ._messages import by


class Readouts(NamedTuple):
    """Views of the samples and their coordinates. Coordinates common to all frames have one frame."""

    samples: Shaped[np.ndarray, "frames coils readouts samples"]
    coordinates: Float[np.ndarray, "#frames readouts samples d"]


def bart_axes(name: object, array: np.ndarray) -> Shaped[np.ndarray, "frames coils x y z"]:
    for axis, n in enumerate(array.shape):
        if n > 1 and axis > COILS and axis != TIME:
            raise ValueError(
                f"{name} has {n} entries in BART's dimension {axis}, but k-space has only 0 to 2 (samples), 3 (coils) "
                f"and 10 (time): pick one with `bart slice {axis} 0`, or move them with `bart transpose {axis} 10`."
            )
    kept = array[tuple(slice(None) if axis <= COILS or axis == TIME else 0 for axis in range(array.ndim))]
    return kept.transpose(4, 3, 0, 1, 2)


def bart_coordinates(name: object, array: np.ndarray) -> Float[np.ndarray, "frames readouts samples d"]:
    if array.shape[0] not in (2, 3) or array.shape[COILS] > 1:
        raise ValueError(
            f"{name} has the dimensions {by(trimmed(array.shape))}, but a BART trajectory is 3 x samples x readouts."
        )
    return bart_axes(name, array)[:, 0].transpose(0, 3, 2, 1)


def listed_coordinates(array: np.ndarray) -> Float[np.ndarray, "n d"] | None:
    """The points of a trajectory in the order of acquisition, whichever end of the array its components are on."""
    array = array.squeeze()
    if array.ndim < 2 or not {array.shape[0], array.shape[-1]} & {2, 3}:
        return None
    array = array if array.shape[-1] in (2, 3) else array.T
    return array.reshape(-1, array.shape[-1])


def paired(samples: np.ndarray, coordinates: np.ndarray, *, column_major: bool) -> Readouts | None:
    """The first layout that both arrays fit, trying the one native to the samples' format first."""
    for layout in (_by_columns, _by_rows) if column_major else (_by_rows, _by_columns):
        if (found := layout(samples, coordinates)) is not None:
            return found
    return None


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
