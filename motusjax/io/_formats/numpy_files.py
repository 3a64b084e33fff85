"""NumPy's .npy and .npz files, and k-space written as an archive that states its own conventions."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..._core.atomic import PathLike, atomic_write
from ..._core.kspace import KSpace, channel_mixing, given_readouts, require_kspace
from ..._core.pooling import pooled
from .._arrays import Variables
from .._files import parsing
from .format import Format

# NumPy's .npy and .npz files.


def _recognises(path: Path, start: bytes) -> bool:
    return start.startswith(b"\x93NUMPY") or (start.startswith(b"PK") and path.suffix.lower() == ".npz")


def _variables(path: Path) -> Variables:
    with parsing(path, "NumPy"):
        return Variables(path, dict(_arrays(path)), column_major=False)


def _arrays(path: Path) -> Iterator[tuple[str, Any]]:
    with path.open("rb") as file:
        if file.read(2) != b"PK":
            yield "array", np.load(path, mmap_mode="r")
            return
        file.seek(0)
        with np.load(file) as archive:
            for name in archive.files:
                try:
                    yield name, np.asarray(archive[name])
                except ValueError as error:
                    if "allow_pickle" not in str(error):  # pickled objects can run code, and are left unread
                        raise


NUMPY = Format("NumPy", _recognises, (".npy", ".npz"), variables=_variables)


def write_kspace(kspace: KSpace, path: PathLike) -> None:
    """Writes or replaces a `.npz` file that `read_kspace` reads, with its units and sign stated."""
    require_kspace(kspace)
    if Path(path).suffix.lower() != ".npz":
        raise ValueError(f"{path} would hold a NumPy archive: give a name that ends in .npz.")
    arrays: dict[str, Any] = {
        name: getattr(kspace, name) for name in ("samples", "trajectory", "weights", "noise", "times")
    }
    if kspace.noise is not None and len(kspace.noise) > kspace.coils:
        arrays["noise"] = channel_mixing(kspace) @ kspace.noise
    arrays["readouts"] = None if given_readouts(kspace) is None else kspace.readouts
    if kspace.calibration is not None:
        arrays["calibration_samples"], arrays["calibration_trajectory"], _ = pooled(kspace.calibration)
    arrays = {name: np.asarray(array) for name, array in arrays.items() if array is not None}
    with atomic_write(path) as draft, draft.open("wb") as file:
        np.savez(file, units="cycles/mm", sign=-1, **arrays)
