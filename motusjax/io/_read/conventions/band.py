"""Leaving out the fine detail of a scan that is read for a much coarser grid."""

from collections.abc import Iterable, Iterator

import numpy as np

from ...._core.grid import FAR_BEYOND, Grid, nyquist
from ..common.messages import log
from ..common.scan import ConvertedFrame

# Gradient delays may yet move samples from this far out into the band.
_MARGIN = 1.04
# In the right units, a readout's samples lie no more than this many cycles per field of view apart.
_WIDEST_STEP = 2.5


def within_band(name: str, frames: Iterable[ConvertedFrame], grid: Grid, confirmed: bool) -> Iterator[ConvertedFrame]:
    """A fit refuses a trajectory far beyond its band as one in the wrong units. Here the units are known to be right
    if the reference `confirmed` them, or if the samples lie as densely as the field of view needs."""
    band, cropping = nyquist(grid), False
    for frame in frames:
        if not cropping and (highest := np.abs(frame.trajectory).max()) > FAR_BEYOND * band.max():
            steps = np.linalg.norm(np.diff(frame.trajectory[:100_000], axis=0) * grid.fov, axis=1)
            if cropping := confirmed or (len(steps) > 0 and bool(np.median(steps) <= _WIDEST_STEP)):
                log.info(
                    "%s resolves %.3g mm: leaving out the detail that is finer than the grid.", name, 0.5 / highest
                )
        yield _cropped(frame, _MARGIN * band) if cropping else frame


def _cropped(frame: ConvertedFrame, band: np.ndarray) -> ConvertedFrame:
    kept = np.flatnonzero((np.abs(frame.trajectory) <= band).all(1))
    if not len(kept):  # the frame keeps its number, with one sample of no weight
        samples, points = np.zeros_like(frame.samples[:, :1]), np.zeros_like(frame.trajectory[:1])
        return ConvertedFrame(samples, points, np.zeros(1), np.ones(1, np.int32), frame.seconds)
    weights, readouts = None if frame.weights is None else frame.weights[kept], None
    if frame.readouts is not None:  # a readout that leaves the band and comes back is two from there on
        readouts = np.cumsum((np.diff(frame.readouts[kept], prepend=-1) != 0) | (np.diff(kept, prepend=-2) > 1))
    return ConvertedFrame(frame.samples[:, kept], frame.trajectory[kept], weights, readouts, frame.seconds)
