"""What the sections of a report share: the result, and its motion at a sample of the tissue."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._fit.result import Result, record_of
from ...io._patient import Patient
from ..targets import Target
from .markup import TimeAxis

_MOST_POINTS, _FRAMES_AT_ONCE = 1000, 32
_TISSUE = 0.15  # of the window's white


class DisplacementSummary(NamedTuple):
    """The tissue's displacement in mm, reduced over the points for each frame, and over the frames for each point."""

    mean_vector: Float[np.ndarray, "frames 3"]
    mean: Float[np.ndarray, " frames"]
    high: Float[np.ndarray, " frames"]
    peak: Float[np.ndarray, " P"]


class Content:
    """A result, with figures that are computed when a section first asks for them."""

    def __init__(self, result: Result, progress: bool | None, targets: Sequence[Target] = ()) -> None:
        self.result, self.progress, self.targets = result, progress, targets
        # Frames that were sorted by the phase of a cycle have times that order nothing.
        timed = result.times is not None and (np.diff(result.times) > 0).all()
        self.time_axis = TimeAxis(np.asarray(result.times if timed else range(len(result)), float), bool(timed))
        self.grid, self.patient = result.reference.grid, Patient.of(result.reference)
        self.placed = result.reference.geometry is not None
        self.magnitude = np.abs(np.asarray(result.reference.array)).astype(np.float32, copy=False)
        lit = self.magnitude[self.magnitude > 0]
        self.white = float(np.percentile(lit[:: len(lit) // 1_000_000 + 1], 99.5)) if len(lit) else 1.0
        self.tissue_level = _TISSUE * self.white if len(lit) else -1.0

    @property
    def is_stand_in(self) -> bool:
        """Whether the model and its parameters only imitate those that were fitted."""
        return "stand_in" in self.result.settings

    @property
    def moves_most(self) -> int | None:
        """The fitted frame that does, if the result has a record of any."""
        if (record := record_of(self.result)) is None or not record.frames.fitted.any():
            return None
        return int(np.where(record.frames.fitted, record.frames.deformation.distance, -1).argmax())

    def brightness(self, points: Float[np.ndarray, "P d"]) -> Float[np.ndarray, " P"]:
        from scipy.ndimage import map_coordinates

        indices = (np.nan_to_num(points) - self.grid.origin) / self.grid.spacing
        return map_coordinates(self.magnitude, indices.T, order=1, mode="nearest")

    @property
    def directions(self) -> list[str]:
        """The names of the components of `DisplacementSummary.mean_vector`."""
        return ["left", "posterior", "superior"] if self.placed else [f"axis {n}" for n in range(self.grid.ndim)]

    @functools.cached_property
    def tissue(self) -> Float[np.ndarray, "P d"]:
        voxels = np.flatnonzero(self.magnitude > self.tissue_level)
        chosen = np.random.default_rng(0).choice(voxels, min(len(voxels), _MOST_POINTS), replace=False)
        return np.stack(np.unravel_index(chosen, self.grid.shape), -1) * self.grid.spacing + self.grid.origin

    @functools.cached_property
    def displacement(self) -> DisplacementSummary:
        motion, parts, peak = self.result.motion, [], np.zeros(len(self.tissue))
        size = min(len(motion), _FRAMES_AT_ONCE)
        for first in range(0, len(motion), size):
            # The last chunk is filled up with repeats, which spares it a compilation of its own.
            frames = np.minimum(first + np.arange(size), len(motion) - 1)
            shift = np.asarray(motion[frames].transform(self.tissue)) - self.tissue
            length = np.linalg.norm(shift, axis=-1)
            parts.append((self.patient.vectors(shift.mean(1)), length.mean(1), np.percentile(length, 95, axis=1)))
            peak = np.maximum(peak, length.max(0))
        mean_vector, mean, high = (np.concatenate(part)[: len(motion)] for part in zip(*parts, strict=True))
        return DisplacementSummary(mean_vector, mean, high, peak)

    @functools.cached_property
    def focus(self) -> Float[np.ndarray, " d"]:
        """The voxel at the centre of the moving tissue, or the centre of the first target, in mm."""
        if self.targets:
            return self.targets[0].centre
        centre = np.average(self.tissue, axis=0, weights=self.displacement.peak**2 + 1e-6)
        return np.round(centre / self.grid.spacing) * self.grid.spacing
