"""A receive array."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Complex

from .._core.arrays import numeric, whole_number
from ._base import CoilMaps, Points

_SEGMENTS = 16


def coil_array(count: int, fov: Sequence[float]) -> CoilMaps:
    """Circular loops around a field of view, as a function from `(..., d)` points in mm to `(count, ...)` maps.

    The fields follow the Biot-Savart law, with the main field along the last axis of a volume or normal to a slice.
    Around a volume the loops form two staggered rings. The root sum of squares is 1 at the centre.

    Args:
        count: The number of loops.
        fov: The width of the field of view along each axis, in mm.
    """
    widths = np.asarray(numeric(fov, "fov", real=True), float)
    if widths.shape not in ((2,), (3,)) or widths.min() <= 0:
        raise ValueError(f"fov must be two or three positive widths in mm, not {fov!r}.")
    index = np.arange(whole_number(count, "count"))
    angles, radius = 2 * np.pi * (index + 0.25) / count, 0.22 * widths[:2].mean()
    outward = np.stack([np.cos(angles), np.sin(angles), 0 * angles], -1)
    centres = outward * [*(0.62 * widths[:2]), 0]
    centres[:, 2] = 0.2 * widths[2] * (-1.0) ** index if len(widths) == 3 else 0
    turn = np.linspace(0, 2 * np.pi, _SEGMENTS + 1)[:, None, None]
    wires = centres + radius * (np.cos(turn) * np.cross([0, 0, 1], outward) + np.sin(turn) * [0, 0, 1])

    def field(points: Points) -> Complex[np.ndarray, "coils ..."]:
        at = [*np.moveaxis(np.asarray(points, np.float32), -1, 0), 0.0][:3]
        maps = np.zeros((count, *np.shape(points)[:-1]), np.complex64)
        for coil in index:
            for first, last in zip(wires[:-1, coil], wires[1:, coil], strict=True):
                x, y, z = (along - middle for along, middle in zip(at, ((first + last) / 2).tolist(), strict=True))
                dx, dy, dz = (last - first).tolist()
                # A thick wire keeps the field finite where a loop cuts a corner of the field of view.
                square = x**2 + y**2 + z**2 + float(0.3 * radius) ** 2
                maps[coil] += ((dy * z - dz * y) - 1j * (dz * x - dx * z)) / (square * np.sqrt(square))
        return maps

    central = np.linalg.norm(field(np.zeros((1, len(widths)))))
    return lambda points: field(points) / central
