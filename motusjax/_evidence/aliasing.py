"""What undersampling costs a fit, from the cells of k-space that it visits: see `Evidence.cells`."""

import numpy as np
from jaxtyping import Float

# The share of the visited cells that tell about motion. In the rest the signal is too weak.
_TELLING = 1 / 3
# Samples that visit this share of the cells leave no aliasing.
_FULL = 0.9


def too_sparse_for(measured: float, cells: Float[np.ndarray, " 2"]) -> bool:
    """Whether undersampled k-space has fewer cells that tell about motion than `measured` degrees of freedom."""
    return _is_undersampled(cells) and bool(_TELLING * cells[0] < measured)


def unaliased_share(measured: float, cells: Float[np.ndarray, " 2"], power: float) -> float:
    """The share of the data term that is left when sparse samples must tell `measured` degrees of freedom apart.

    This is the mean-field result for random sampling. `measured` goes with that share to the `power`, which is
    `d / 4` under a bending penalty.
    """
    if not _is_undersampled(cells):
        return 1.0
    visited, possible = _TELLING * cells
    shares = np.geomspace(1e-3, 1, 200)
    fixed = measured * shares**power
    return float(
        shares[(fixed < visited) & (shares * (1 - fixed / possible) <= 1 - fixed / visited)].max(initial=shares[0])
    )


def _is_undersampled(cells: Float[np.ndarray, " 2"]) -> bool:
    visited, possible = cells
    return bool(visited <= _FULL * possible)
