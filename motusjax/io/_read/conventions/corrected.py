"""The data with the scanner's flaws taken out, so that those do not pass for wrong units or a wrong sign."""

import numpy as np
from jaxtyping import Float

from ...._calibration.calibrate import find_flaws
from ...._calibration.channels import strongest_coils
from ...._calibration.corrections import apply_corrections
from ...._core.grid import Grid, centred_grid
from ...._core.kspace import KSpace, labelled_trajectory, mix_coils, sample_steps
from ...._core.pooling import pooled
from ...._core.resources import one_blas_thread
from ..common.scan import Block, Frame, assemble, convert

# A readout's samples lie this many cycles per field of view apart, in any units that can be right.
_PLAUSIBLE_STEP = (0.04, 1.6)
_MOST_COILS = 6


def corrected_frame(frames: list[Frame], scales: list[Float[np.ndarray, " d"]], grid: Grid) -> Frame | None:
    """`frames` as one, corrected, in the file's own coordinates. None if nothing is found to correct.

    `scales` are the units that may hold, likeliest first. The flaws do not depend on the sign or the order of the axes.
    """
    first = frames[0][0]
    blocks = [block for frame in frames for block in frame]
    if not all(np.array_equal(b.axes, first.axes) and np.array_equal(b.centre, first.centre) for b in blocks):
        return None
    # A box about the slab's centre and along its axes that holds the reference.
    fov = np.abs(first.axes) @ (grid.fov + 2 * np.abs(first.centre))
    shape = np.maximum(np.round(fov / (np.abs(first.axes) @ grid.spacing)), 2)
    box, own = centred_grid(shape, fov / shape), {"axes": np.eye(grid.ndim), "centre": np.zeros(grid.ndim)}
    for scale in scales:
        kspace = assemble([convert([b._replace(**own) for b in frame], scale, -1) for frame in frames], [])  # type: ignore[arg-type]
        if kspace.samples.any() and _is_plausible(kspace, box):
            break
    else:
        return None

    with one_blas_thread():
        mixing = strongest_coils(pooled(kspace), _MOST_COILS)
        found = find_flaws(kspace, mixing, box)[0]
        pool = pooled(apply_corrections(found, mix_coils(kspace, mixing), mixing))
    return [Block(pool.samples, pool.trajectory / scale, first.axes, first.centre)] if found else None


def _is_plausible(kspace: KSpace, grid: Grid) -> bool:
    steps = np.linalg.norm(sample_steps(*labelled_trajectory(kspace[:1])) * grid.fov, axis=-1)
    return bool(_PLAUSIBLE_STEP[0] < np.median(steps) < _PLAUSIBLE_STEP[1])
