"""From a frame as it arrives to weighted samples. What follows from its trajectory alone is kept for the next time."""

import collections
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Bool, Float, Inexact, Int

from ..._calibration.corrections import Coils, Corrections, Corrector, TrueSampling
from ..._core.arrays import numeric, real_dtype
from ..._core.grid import Grid, anatomical_length, check_band, check_dimensions
from ..._core.kspace import Labels, checked_readouts, checked_weights
from ..._core.pooling import shell_of
from ..._operator.data_term import Samples
from ..._posterior.evidence import error_cells
from ..low_rank.response import Expansion
from .setup import Setup, expansion_of

# The memory for the trajectories that are remembered.
_MOST_BYTES = 2**27


class Sampling(NamedTuple):
    """One trajectory, of which `m` samples lie within the band.

    Attributes:
        true: How to correct the frame and select those samples.
        trajectory: Where they truly lie.
        k_squared: Their squared distance from the centre of k-space, in (cycles/mm)².
        coarse: Whether they are of low spatial frequency, where signal outweighs noise.
    """

    true: TrueSampling
    trajectory: Float[np.ndarray, "1 m d"]
    expansion: Expansion
    k_squared: Float[np.ndarray, " m"]
    coarse: Bool[np.ndarray, " m"]
    shells: Int[np.ndarray, " m"]
    cells: Int[np.ndarray, " m"]


class Sampler:
    """Mixes, corrects and weighs one frame at a time, and remembers the latest trajectories."""

    def __init__(self, setup: Setup, grid: Grid, coils: Coils, ramp: bool) -> None:
        self._setup, self._grid, self._ramp, self._mixing = setup, grid, ramp, np.asarray(coils.mixing)
        self.channels = self._mixing.shape[1]
        self._corrector = Corrector(coils.corrections or Corrections(), self._mixing, grid.ndim)
        self._kept: collections.OrderedDict[tuple, Sampling] = collections.OrderedDict()

    def of(self, trajectory: Float[np.ndarray, "M d"], readouts: ArrayLike | None) -> Sampling:
        labels = None if readouts is None else checked_readouts(readouts, 1, len(trajectory))
        key = (
            trajectory.shape,
            trajectory.dtype.str,
            trajectory.tobytes(),
            None if labels is None else labels.tobytes(),
        )
        if key not in self._kept:
            self._kept[key] = self._make(trajectory, labels)
            while len(self._kept) > max(_MOST_BYTES // (self._setup.fast.bytes_per_sample * len(trajectory)), 1):
                self._kept.popitem(last=False)
        self._kept.move_to_end(key)
        return self._kept[key]

    def samples(
        self, values: Inexact[np.ndarray, "channels M"], sampling: Sampling, weights: ArrayLike | None
    ) -> Samples | None:
        """The frame as the data term takes it, or None if it holds nothing."""
        true, given = sampling.true, np.ones((1, values.shape[1]), real_dtype())
        if weights is not None:
            given = np.asarray(checked_weights(weights, 1, values.shape[1]))
        values, given = values[:, true.needed], given[:, true.needed]
        if not 0 < (largest := float(np.abs(values[:, true.kept]).max())) < np.inf:
            return None
        if true.searched is not None and not (finite := np.isfinite(values).all(0)).all():
            # Only samples beyond the band are lost.
            values, given = np.where(finite, values, 0), given * finite
        corrected, corrupt = true.correct((self._mixing @ values.astype(complex))[None], given)
        given = given[:, true.kept] / (given[:, true.kept].max() or 1)
        given = (given if corrupt is None else given * ~corrupt).astype(real_dtype())
        outside = None if true.outside is None else true.outside[None] / largest
        frame = Samples.weighted(corrected / largest, sampling.trajectory, given, outside, self._grid, self._ramp)
        return frame if len(self._mixing) * np.count_nonzero(frame.root_weights) >= 2 else None

    def _make(self, trajectory: Float[np.ndarray, "M d"], labels: Labels | None) -> Sampling:
        nominal, grid = np.asarray(numeric(trajectory, "trajectory", real=True), real_dtype()), self._grid
        check_dimensions(nominal.shape[1], grid)
        check_band(highest := float(np.abs(nominal).max()), grid)
        true = self._corrector.along(nominal, labels, self._setup.band)
        k = np.asarray(true.trajectory)
        if len(k) < 2 or highest * grid.fov.max() < 0.5:
            raise ValueError(
                f"The trajectory reaches {highest:.3g} cycles/mm and has {len(k)} samples within the tracker's "
                f"band of {max(self._setup.band):.3g}, which hold no position: check that it is in cycles/mm, or "
                "build the tracker with a finer resolution."
            )
        k_squared = (k**2).sum(1)
        coarse = k_squared <= max((0.5 / anatomical_length(grid)) ** 2, np.sort(k_squared)[len(k_squared) // 4])
        expansion = expansion_of(self._setup, self._setup.fast, k[None])
        return Sampling(true, k[None], expansion, k_squared, coarse, shell_of(k, grid), error_cells(k, grid))
