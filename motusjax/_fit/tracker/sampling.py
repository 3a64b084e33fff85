"""From a frame as it arrives to weighted samples. What follows from its trajectory alone is kept for the next time."""

import collections
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike, Bool, Complex, Float, Inexact, Int

from ..._calibration.corrections import Coils, Corrections, check_corrections, outside_signal, true_trajectory
from ..._calibration.spikes import corrupt_samples
from ..._core.arrays import numeric, real_dtype
from ..._core.grid import Grid, anatomical_length, check_band, check_dimensions, within
from ..._core.kspace import Labels, checked_readouts, checked_weights, find_readouts
from ..._core.pooling import shell_of
from ..._operator.data_term import Samples
from ..._posterior.evidence import error_cells
from ..low_rank.response import Expansion
from .setup import Setup, expansion_of

_MOST_BYTES = 2**27


class Sampling(NamedTuple):
    """One trajectory, of which the `m` samples within the band are `used`.

    Attributes:
        trajectory: Where those truly lie.
        k_squared: Their squared distance from the centre of k-space, in (cycles/mm)².
        coarse: Whether they are of low spatial frequency, where signal outweighs noise.
        phase_correction: The factor that undoes the phase of each readout.
        outside: The still signal from outside the field of view.
    """

    nominal: Float[np.ndarray, "M d"]
    labels: Labels | None
    phase_correction: Complex[np.ndarray, " M"] | None
    used: Int[np.ndarray, " m"]
    trajectory: Float[np.ndarray, "1 m d"]
    expansion: Expansion
    k_squared: Float[np.ndarray, " m"]
    coarse: Bool[np.ndarray, " m"]
    outside: Complex[np.ndarray, "1 C m"] | None
    shells: Int[np.ndarray, " m"]
    cells: Int[np.ndarray, " m"]


class Sampler:
    """Does for one frame what `Coils.mix` does for a scan, and remembers the latest trajectories."""

    def __init__(self, setup: Setup, grid: Grid, coils: Coils, ramp: bool) -> None:
        self._setup, self._grid, self._ramp, self._mixing = setup, grid, ramp, np.asarray(coils.mixing)
        self._corrections, self.channels = coils.corrections or Corrections(), self._mixing.shape[1]
        check_corrections(self._corrections, grid.ndim)
        self._outside = (
            None if (outside := outside_signal(self._corrections)) is None else outside.sampler(self._mixing)
        )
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
        own = np.ones((1, values.shape[1]), real_dtype())
        if weights is not None:
            given = np.asarray(checked_weights(weights, 1, values.shape[1]))
            own *= given / (given[:, sampling.used].max() or 1)
        if not 0 < (largest := float(np.abs(values[:, sampling.used]).max())) < np.inf:
            return None
        # These are the steps of `apply_corrections`, with all that depends on the trajectory taken from `sampling`.
        searched = self._corrections.corrupt_readouts is not None and np.isfinite(values).all()
        columns = slice(None) if searched else sampling.used
        mixed = (self._mixing @ (values[:, columns] / largest))[None]
        if sampling.phase_correction is not None:
            mixed = mixed * sampling.phase_correction[columns]
        if searched:
            assert sampling.labels is not None
            own *= ~corrupt_samples(mixed, sampling.nominal[None], sampling.labels[None], own > 0)
            mixed = mixed[..., sampling.used]
        outside = None if sampling.outside is None else sampling.outside / largest
        mixed = mixed if outside is None else mixed - outside
        frame = Samples.weighted(mixed, sampling.trajectory, own[:, sampling.used], outside, self._grid, self._ramp)
        return frame if len(self._mixing) * np.count_nonzero(frame.root_weights) >= 2 else None

    def _make(self, trajectory: Float[np.ndarray, "M d"], labels: Labels | None) -> Sampling:
        nominal, grid = np.asarray(numeric(trajectory, "trajectory", real=True), real_dtype()), self._grid
        check_dimensions(nominal.shape[1], grid)
        check_band(highest := float(np.abs(nominal).max()), grid)
        k, phase_correction = nominal, None
        if self._corrections:
            labels = find_readouts(nominal) if labels is None else labels
            k, phase_correction = jax.device_get(true_trajectory(self._corrections, nominal, labels))
        used = np.flatnonzero(within(k, self._setup.band))
        if len(used) < 2 or highest * grid.fov.max() < 0.5:
            raise ValueError(
                f"The trajectory reaches {highest:.3g} cycles/mm and has {len(used)} samples within the tracker's "
                f"band of {max(self._setup.band):.3g}, which hold no position: check that it is in cycles/mm, or "
                "build the tracker with a finer resolution."
            )
        k, k_squared = k[None, used], (k[used] ** 2).sum(1)
        coarse = k_squared <= max((0.5 / anatomical_length(grid)) ** 2, np.sort(k_squared)[len(k_squared) // 4])
        outside = None if self._outside is None else self._outside(k)
        expansion = expansion_of(self._setup, self._setup.fast, k)
        return Sampling(
            nominal,
            labels,
            phase_correction,
            used,
            k,
            expansion,
            k_squared,
            coarse,
            outside,
            shell_of(k[0], grid),
            error_cells(k[0], grid),
        )
