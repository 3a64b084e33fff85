"""A target to follow: a point, or a region by its centre of mass."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._core.arrays import numeric
from .._core.image import Image, check_frame_of_reference, frame_of
from .._motion.motion import Motion
from .._motion.regions import Region, region_of, within_reference
from ..io._patient import Patient
from ..io._tables import checked_lps_points

# Along each axis. The centres of these cells move as the whole region does, exactly so for affine motion.
_CELLS = 4
_FRAMES_AT_ONCE = 256


class Target(NamedTuple):
    """`points` stand for it, each for its `share`. They are in mm along the reference's axes.

    `size` is a region's volume in mm³, or in a 2D reference its area in mm².
    """

    name: str
    points: Float[np.ndarray, "P d"]
    shares: Float[np.ndarray, " P"]
    region: Region | None = None
    size: float = 0.0

    @property
    def centre(self) -> Float[np.ndarray, " d"]:
        return self.shares @ self.points

    def path(self, motion: Motion) -> Float[np.ndarray, "frames d"]:
        """The displacement of its centre, in mm."""
        parts = (motion[first : first + _FRAMES_AT_ONCE] for first in range(0, len(motion), _FRAMES_AT_ONCE))
        return np.concatenate([self.shares @ np.asarray(part.transform(self.points)) for part in parts]) - self.centre


def point_target(name: str, point: Float[np.ndarray, " d"]) -> Target:
    return Target(name, point[None], np.ones(1))


def targets_of(given: Any, reference: Image, registered: bool) -> list[Target]:
    """From a mask as an `Image` or on the reference's grid, from points in LPS mm, or from such things by name."""
    named = given if isinstance(given, Mapping) else {} if given is None else {"": given}
    return [target for name, one in named.items() for target in _targets(str(name), one, reference, registered)]


def _targets(name: str, given: Any, reference: Image, registered: bool) -> list[Target]:
    if not isinstance(given, Image):
        array, patient = numeric(given, "target", real=True), Patient.of(reference)
        if array.shape != reference.shape:
            points = patient.along_axes(checked_lps_points(array, reference, patient))[:, : patient.ndim]
            names = [name] if name and len(points) == 1 else [f"{name or 'Point'} {n}" for n in range(len(points))]
            return list(map(point_target, names, points))
        given = Image(array, reference.spacing, reference.geometry)
    called = repr(name) if name else "The target"
    check_frame_of_reference(frame_of(given), reference, called, registered)
    return [_region_target(name or "Target", region_of(given, reference, called), reference, called)]


def _region_target(name: str, region: Region, reference: Image, called: str) -> Target:
    grid = reference.grid
    points, size = region.points(grid)
    points = points[within_reference(points, grid, called)]
    cells = ((points - points.min(0)) / (np.ptp(points, axis=0) + 1e-6) * _CELLS).astype(int)
    _, cell, counts = np.unique(cells @ _CELLS ** np.arange(grid.ndim), return_inverse=True, return_counts=True)
    centres = np.stack([np.bincount(cell, along) for along in points.T], 1) / counts[:, None]
    return Target(name, centres, counts / counts.sum(), region, size * len(points))
