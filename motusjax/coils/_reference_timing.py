"""Gradient delays from the reference, for readouts that hardly cross: spirals, EPI and very few spokes."""

import numpy as np

from .._corrections import Corrections
from .._corrections.corrections import apply_corrections
from .._inputs.image import Image
from .._inputs.kspace import KSpace
from .._inputs.pooling import pooled
from .._support.arrays import changed
from ._alignment import aligned_reference
from ._average import RADIUS, TimeAverage, central_samples
from ._central_readouts import CentralReadouts
from ._kspace_bases import KnownObject
from ._smooth import CosineBasis
from ._timing import fit_timing

_ROUNDS, _FEWEST_CELLS = 3, 100
# A long readout counts as pieces of this many samples when errors are judged.
_PIECE = 32


def timing_against(reference: Image, kspace: KSpace, start: Corrections) -> Corrections:
    """`start` with the delay and phase under which the reference, roughly moved, explains the nominal `kspace` best."""
    grid = reference.grid
    lines = CentralReadouts.within(kspace, RADIUS[grid.ndim] / grid.fov.max(), _PIECE)
    if lines is None:
        return start
    lines = lines._replace(root_weights=(1 + np.linalg.norm(lines.trajectory * grid.fov, axis=1)) / RADIUS[grid.ndim])
    found = start
    for _ in range(_ROUNDS):
        central, cells = central_samples(
            pooled(apply_corrections(Corrections(found.delay, phase=found.phase), kspace)), grid
        )
        if cells < _FEWEST_CELLS:
            return start
        average = TimeAverage(central, cells, grid)
        image = aligned_reference(reference, average, CosineBasis(grid)).image
        previous, timing = found, fit_timing(lines, KnownObject(image, average.grid, grid), found).found
        found = changed(start, delay=timing.delay, phase=timing.phase)
        if found.delay is None or (previous.delay is not None and np.abs(found.delay - previous.delay).max() < 0.05):
            break
    return found
