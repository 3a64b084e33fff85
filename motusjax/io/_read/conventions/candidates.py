"""The conventions that a scan may have, and the samples that they are tried on."""

from typing import NamedTuple

import numpy as np

from ..common.scan import Block, Frame, Scan

_MOST_SAMPLES = 100_000


class Convention(NamedTuple):
    units: str
    sign: int

    def __str__(self) -> str:
        return f"units {self.units} and sign {self.sign:+d}"


class Undecided(ValueError):
    """The frames seen so far do not settle the convention. `unconfirmed` is one that nothing speaks against.

    `doubt` is the finding, if it only fails to bear a convention out and shows no other to be right.
    """

    def __init__(self, message: str, unconfirmed: Convention | None = None, doubt: str = "") -> None:
        super().__init__(message)
        self.unconfirmed, self.doubt = unconfirmed, doubt


def probe_of(scan: Scan, frames: list[Frame]) -> Frame:
    """The measured samples of all frames as one frame. Of too many, the innermost and an even spread are kept."""
    blocks = [block for frame in frames for block in frame]
    total, probe = sum(len(block.coordinates) for block in blocks), []
    # The components may differ in their units, as a counter of partitions does from the coordinates of a spoke.
    extent = np.max([np.abs(block.coordinates).max(0) for block in blocks], 0)
    for block in blocks:
        if not (np.isfinite(block.coordinates).all() and np.isfinite(block.samples).all()):
            raise ValueError(f"{scan.name} has NaN or infinite samples or coordinates: remove or replace them.")
        kept = np.arange(len(block.coordinates)) if block.weights is None else np.flatnonzero(block.weights)
        if total > 2 * _MOST_SAMPLES:
            stride = total // _MOST_SAMPLES
            inner = np.argsort(np.linalg.norm(block.coordinates[kept] / (extent + 1e-30), axis=1))[
                : len(kept) // stride
            ]
            kept = np.union1d(kept[inner], np.random.default_rng(0).choice(kept, len(inner)))
        probe.append(Block(block.samples[:, kept], block.coordinates[kept], block.axes, block.centre))
    return probe


def distinct(scan: Scan, names: list[str]) -> list[str]:
    """The first of each set of units that mean the same for this scan."""
    scales = [scan.scales[name] for name in names]
    # A reconstruction matrix is often the encoded one rounded up, which makes no second reading of the trajectory.
    limits = [0.03 if "recon" in name else 1e-3 for name in names]
    return [n for i, n in enumerate(names) if not any(np.allclose(scales[i], s, limits[i], 0) for s in scales[:i])]


def filling_units(scan: Scan, probe: Frame) -> list[str]:
    """The units in which the trajectory ends near the edge of the encoded matrix, if a header states that."""
    if scan.band is None:
        return []
    extent = np.max([np.abs(block.coordinates).max(0, initial=0) for block in probe], 0)
    # A single spoke along the diagonal of a cube reaches 0.58 on each axis.
    return distinct(scan, [n for n, s in scan.scales.items() if 0.55 <= (extent * s / scan.band).max() <= 1.1])
