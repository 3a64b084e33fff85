"""All that follows from a frame's trajectory alone, kept for when that trajectory comes again."""

import collections
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._inputs.band import check_band, check_dimensions
from .._inputs.grid import Grid, anatomical_length
from .._low_rank.table import Expansion
from .._solve.levels import within
from .._solve.objective import ramp_weights
from .._support.arrays import numeric, real_dtype
from .setup import Setup

_MOST_BYTES = 2**27


class Readout(NamedTuple):
    """The samples within the band. Arrays of length `n` have an entry for each coil of each of them.

    Attributes:
        square: Each one's squared distance from the centre of k-space, in (cycles/mm)².
        organs: Whether it is coarse enough to show whole organs, and not mostly noise.
    """

    used: Int[np.ndarray, " m"]
    trajectory: Float[np.ndarray, "1 m d"]
    expansion: Expansion
    roots: Float[np.ndarray, " n"]
    square: Float[np.ndarray, " n"]
    organs: Bool[np.ndarray, " n"]


class Readouts:
    """Makes readouts, and remembers the latest, so that a cycle of trajectories is as cheap as a single one."""

    def __init__(self, setup: Setup, grid: Grid, coils: int, ramp: bool) -> None:
        self._setup, self._grid, self._coils, self._ramp = setup, grid, coils, ramp
        self._kept: collections.OrderedDict[tuple, Readout] = collections.OrderedDict()

    def of(self, trajectory: Float[np.ndarray, "M d"]) -> Readout:
        key = (trajectory.shape, trajectory.dtype.str, trajectory.tobytes())
        if key not in self._kept:
            self._kept[key] = self._make(trajectory)
            while len(self._kept) > max(_MOST_BYTES // (self._setup.fast.bytes_per_sample * len(trajectory)), 1):
                self._kept.popitem(last=False)
        self._kept.move_to_end(key)
        return self._kept[key]

    def _make(self, trajectory: Float[np.ndarray, "M d"]) -> Readout:
        k, grid = np.asarray(numeric(trajectory, "trajectory", real=True), real_dtype()), self._grid
        check_dimensions(k.shape[1], grid)
        check_band(highest := float(np.abs(k).max()), grid)
        used = np.flatnonzero(within(k, self._setup.band))
        if len(used) < 2 or highest * grid.fov.max() < 0.5:
            raise ValueError(
                f"The trajectory reaches {highest:.3g} cycles/mm and has {len(used)} samples within the tracker's "
                f"band of {max(self._setup.band):.3g}, which hold no position: check that it is in cycles/mm, or "
                "build the tracker with a finer resolution."
            )
        k = k[used]
        square = np.repeat((k**2).sum(1), self._coils)
        roots = np.sqrt(np.asarray(ramp_weights(square, grid))) if self._ramp else np.ones_like(square)
        organs = square <= max((0.5 / anatomical_length(grid)) ** 2, np.sort(square)[len(square) // 4])
        return Readout(used, k[None], self._setup.fast.at(k[None]), roots, square, organs)
