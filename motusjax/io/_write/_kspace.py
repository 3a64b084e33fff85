"""K-space as a NumPy archive that states its own conventions."""

from pathlib import Path
from typing import Any

import numpy as np

from ..._core.atomic import PathLike, atomic_write
from ..._core.kspace import KSpace, given_readouts, require_kspace
from ..._core.pooling import pooled


def write_kspace(kspace: KSpace, path: PathLike) -> None:
    """Writes or replaces a `.npz` file that `read_kspace` reads, with its units and sign stated."""
    require_kspace(kspace)
    if Path(path).suffix.lower() != ".npz":
        raise ValueError(f"{path} would hold a NumPy archive: give a name that ends in .npz.")
    arrays: dict[str, Any] = {
        name: getattr(kspace, name) for name in ("samples", "trajectory", "weights", "noise", "times")
    }
    arrays["readouts"] = None if given_readouts(kspace) is None else kspace.readouts
    if kspace.calibration is not None:
        arrays["calibration_samples"], arrays["calibration_trajectory"], _ = pooled(kspace.calibration)
    arrays = {name: np.asarray(array) for name, array in arrays.items() if array is not None}
    with atomic_write(path) as draft, draft.open("wb") as file:
        np.savez(file, units="cycles/mm", sign=-1, **arrays)
