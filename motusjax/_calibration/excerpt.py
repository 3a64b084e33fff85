"""The part of a long scan that calibrates it: the centre of k-space, in a few stretches of time.

Maps, delays and outside signal have a fixed number of unknowns, so beyond some number of samples more add only cost.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from .._core.blocks import Block, blocks_of, compacted, in_band, is_used, joined, squared_radius, whole_readouts
from .._core.coil_compression import MOST_KEPT
from .._core.grid import Grid
from .._core.kspace import KSpace, labelled_trajectory, sample_steps
from .._core.pooling import held_out
from .._core.resources import host_memory, require_memory
from .time_average import RADIUS

# Samples within `RADIUS`, which has about a thousand cells: enough for any scan, and the fewest to cut one down to.
_ENOUGH_CENTRAL, _FEWEST_CENTRAL = 100_000, 20_000
# In the whole band: of each coil, and of all together.
_MOST_SAMPLES, _MOST_VALUES = 2**20, 2**23
# Consecutive frames cover k-space evenly and show the breathing. Several runs of them cover the scan's drift.
_STRETCHES = 4
# Calibration holds about this many copies of the excerpt's virtual coils, and of their maps.
_COPIES, _MAP_COPIES = 5, 3


class Excerpt(NamedTuple):
    """Which samples are taken.

    Attributes:
        stretches: Of frames, or None for all samples of the scan.
        band: In cycles/mm, for each axis.
        uncut: Whether readouts that enter the band are taken in full.
        share: Of the readouts, for frames that are too long on their own.
    """

    stretches: list[range] | None
    band: tuple[float, ...] = ()
    uncut: bool = False
    share: float = 1.0

    def of(self, kspace: KSpace) -> KSpace:
        if self.stretches is None:
            return kspace
        blocks = blocks_of(kspace, self.stretches)
        return joined(block._replace(kspace=compacted(block.kspace, self._kept(block))) for block in blocks)

    def _kept(self, block: Block) -> Bool[np.ndarray, "*frames M"]:
        k, labels = labelled_trajectory(block.kspace)
        kept = in_band(k, self.band) & (True if k.ndim == 2 else is_used(block.kspace))
        if self.uncut:
            kept = whole_readouts(kept, labels)
        if self.share < 1:
            kept &= held_out(np.cumsum(np.diff(labels, prepend=-1) != 0).reshape(labels.shape), self.share)
        return kept


def choose_excerpt(kspace: KSpace, grid: Grid, band: tuple[float, ...]) -> Excerpt:
    """A short scan is taken whole. One whose excerpt would not fit in memory is refused."""
    central, inside = _counts(kspace, grid, band)
    excerpt, size = Excerpt(None), float(kspace.samples[:, 0].size)
    if inside.any() and (size > _MOST_SAMPLES or central.sum() > _ENOUGH_CENTRAL):
        uncut = _changes_speed(next(blocks_of(kspace, [range(n := int(inside.argmax()), n + 1)])).kspace)
        size, total = size if uncut else float(inside.sum()), max(int(central.sum()), 1)
        most = min(_MOST_SAMPLES, _MOST_VALUES / kspace.coils)
        share = min(_ENOUGH_CENTRAL / total, max(most / max(size, 1), _FEWEST_CENTRAL / total), 1)
        stretches = _stretches(central, share)
        taken = max(sum(int(central[stretch].sum()) for stretch in stretches), 1) / total
        excerpt = Excerpt(stretches, band, uncut, share / taken if taken > 2 * share else 1.0)
        size *= min(taken, 2 * share)
    virtual = min(kspace.coils, MOST_KEPT)
    needed = kspace.samples.itemsize * (size * (kspace.coils + _COPIES * virtual) + _MAP_COPIES * virtual * grid.size)
    remedy = "read raw data with compress=8, keep fewer frames, or use a coarser reference"
    require_memory(kspace.samples.nbytes + needed, "The scan with its calibration", remedy, host_memory())
    return excerpt


def _counts(
    kspace: KSpace, grid: Grid, band: tuple[float, ...]
) -> tuple[Int[np.ndarray, " frames"], Int[np.ndarray, " frames"]]:
    """Each frame's samples within `RADIUS`, and within `band`."""
    central, inside = np.zeros((2, len(kspace)), np.int64)
    for frames, _, block in blocks_of(kspace):
        k, used = np.asarray(block.trajectory), is_used(block)
        central[frames] += np.count_nonzero(used & (squared_radius(k, grid.fov) <= RADIUS[grid.ndim] ** 2), 1)
        inside[frames] += np.count_nonzero(used & in_band(k, band), 1)
    return central, inside


def _stretches(central: Int[np.ndarray, " frames"], share: float) -> list[range]:
    """Evenly spread runs of frames that hold `share` of the `central` samples."""
    if share >= 1:
        return [range(len(central))]
    middles, ends = (np.arange(_STRETCHES) + 0.5) / _STRETCHES, np.cumsum(central) / central.sum()
    chosen = np.zeros(len(central) + 1, bool)
    for first, last in np.searchsorted(ends, middles[:, None] + np.array([-0.5, 0.5]) * share / _STRETCHES):
        chosen[first : last + 1] = True
    return [range(*ends) for ends in np.flatnonzero(np.diff(chosen, prepend=False)).reshape(-1, 2)]


def _changes_speed(frame: KSpace) -> bool:
    """The phase of `Corrections` is relative to a readout's strongest gradient, which on a spiral lies far out."""
    speeds = np.sqrt(squared_radius(sample_steps(*labelled_trajectory(frame))))
    speeds = speeds[(speeds > 0) & is_used(frame).reshape(speeds.shape)]
    return bool(len(speeds) and np.quantile(speeds, 0.02) < 0.95 * np.quantile(speeds, 0.98))
