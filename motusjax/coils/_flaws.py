"""Spikes, gradient delays and signal from outside the field of view, found in turn as each would hide the next."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex

from .._corrections import Corrections
from .._corrections.corrections import apply_corrections
from .._corrections.corrupt import corrupt_in, count_readouts
from .._inputs.grid import Grid
from .._inputs.kspace import KSpace, excluding, mix_coils
from .._support.arrays import changed
from ._central_readouts import CentralReadouts, crossing_radius
from ._kspace_bases import AnyObject
from ._outside import find_outside_signal
from ._timing import fit_timing

# The strongest few virtual coils are enough to show a delay.
TIMING_COILS = 4


class Flaws(NamedTuple):
    """What was `found`, whether the gradient delays are `determined`, and the virtual coils' `uncorrected` k-space."""

    found: Corrections
    determined: bool
    uncorrected: KSpace


def find_flaws(kspace: KSpace, mixing: Complex[np.ndarray, "virtual measured"], grid: Grid) -> Flaws:
    """What the scan shows with no reference."""
    virtual = uncorrected = mix_coils(kspace, mixing)
    corrupt = corrupt_in(virtual)
    found, determined = Corrections(), False
    radius = crossing_radius(kspace, grid)
    lines = CentralReadouts.within(excluding(mix_coils(kspace, mixing[:TIMING_COILS]), corrupt), radius)
    # Parallel lines, as in EPI, never cross: any delay between them is also the k-space of an object with a ghost.
    if lines and np.linalg.matrix_rank(lines.directions, rtol=0.05) > 1:
        found, determined = fit_timing(lines, AnyObject(grid, radius))
    if found:
        # Readouts agree better now, which shows those that do not.
        corrupt = corrupt_in(virtual := apply_corrections(found, virtual))
    if corrupt.any():
        found = changed(found, corrupt_readouts=count_readouts(corrupt, kspace.readouts))
    outside = find_outside_signal(excluding(virtual, corrupt), np.linalg.pinv(mixing), grid)
    return Flaws(changed(found, _outside=outside), determined, uncorrected)
