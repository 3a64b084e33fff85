"""A target to follow, and the period and drift of its path."""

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

# A target to follow: a point, or a region by its centre of mass.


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


# The period and the drift of a path.


# In standard deviations: a cycle must pass this far below and above its middle, so that noise counts for none.
_SWING = 0.4
# The most by which the middle half of the cycles differ in length, as a share of the median; and the fewest frames.
_IRREGULAR, _SHORTEST = 0.5, 3


class Rhythm(NamedTuple):
    """In the unit of the clock. `period` is None without two regular cycles, and `drift` with fewer than three frames.

    Attributes:
        cycles: The whole cycles that the period is the mean of.
        drift: The slope of the position at exhale, or with no cycles of the path, in mm for each unit of time.
    """

    period: float | None
    cycles: int
    drift: Float[np.ndarray, " d"] | None


def rhythm_of(clock: Float[np.ndarray, " frames"], path: Float[np.ndarray, "frames d"]) -> Rhythm:
    """`clock` rises, and need not be even."""
    if len(clock) < 3:
        return Rhythm(None, 0, None)
    clock = clock - clock[0]
    slope, start = np.polyfit(clock, path, 1)
    swing = path - start - clock[:, None] * slope
    wave = swing @ np.linalg.eigh(swing.T @ swing)[1][:, -1]
    # Exhale is the end at which a breath lingers, and is made the low one.
    wave = -wave if (wave**3).sum() < 0 else wave
    starts = _cycle_starts(clock, wave)
    if len(starts) < 3 or np.abs(swing).max() < 1e-3:
        return Rhythm(None, 0, slope)
    lengths = np.diff(starts)
    low, usual, high = np.percentile(lengths, [25, 50, 75])
    whole = np.abs(lengths - usual) <= usual / 2  # the others are coughs, or span a pause
    if high - low > _IRREGULAR * usual or usual < _SHORTEST * np.median(np.diff(clock)) or whole.sum() < 2:
        return Rhythm(None, 0, slope)
    # A line through all frames would tilt with the depths of the breaths. One through the exhales does not.
    moments = np.linspace(starts[:-1], starts[1:], 64, endpoint=False)[:, whole]
    moments = np.take_along_axis(moments, np.interp(moments, clock, wave).argsort(0)[:16], 0)
    means = np.stack([np.interp(moments, clock, along).mean(0) for along in path.T], 1)
    return Rhythm(float(lengths[whole].mean()), int(whole.sum()), np.polyfit(moments.mean(0), means, 1)[0])


def _cycle_starts(clock: Float[np.ndarray, " frames"], wave: Float[np.ndarray, " frames"]) -> Float[np.ndarray, " n"]:
    """When the wave rises through the upper threshold, having been under the lower one."""
    level = _SWING * wave.std()
    beyond = np.flatnonzero(np.abs(wave) > level)
    after = beyond[1:][np.diff(np.sign(wave[beyond])) > 0]
    share = (wave[after] - level) / (wave[after] - wave[after - 1])
    return clock[after] - share * (clock[after] - clock[after - 1])
