"""Green-Lagrange strain as NIfTI, each file with a JSON sidecar that says what its components are."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ..._fit.result import Result, verdicts
from .._patient import Patient
from ._nifti import write_components

_DEFINITION = "E = (F'F - I) / 2 at each voxel of the reference, where F is the gradient of the map to this frame"


def write_strain(result: Result, frame: int, path: Path) -> None:
    """NIfTI's symmetric matrix, which is the lower triangle row by row, along the LPS axes."""
    patient = Patient.of(result.reference)
    strain, size = np.asarray(result.motion[frame].strain(), np.float32)[0], _tensor_size(patient)
    tensors = patient.vectors(patient.vectors(strain).swapaxes(-1, -2))
    write_components(result.reference, tensors[..., *np.tril_indices(size)], path, "symmetric matrix", (size,))


def write_principal_strains(result: Result, frame: int, path: Path) -> None:
    write_components(result.reference, np.asarray(result.motion[frame].principal_strains())[0], path, "vector")


def sidecar_writer(result: Result, principal: bool) -> Callable[[int, Path], None]:
    patient, words = Patient.of(result.reference), verdicts(result)
    shared: dict[str, Any] = {"Description": f"The Green-Lagrange strain tensor {_DEFINITION}", "Units": "1"}
    if principal:
        shared["Description"] = f"The eigenvalues, largest first, of the Green-Lagrange strain {_DEFINITION}"
        shared["Components"] = [f"E{n + 1}" for n in range(patient.ndim)]
    else:
        pairs = zip(*np.tril_indices(_tensor_size(patient)), strict=True)
        shared["Components"] = [f"E{'xyz'[row]}{'xyz'[column]}" for row, column in pairs]
        shared["Axes"] = "LPS: x is to the left, y to the back and z to the head"
    if patient.ndim == 2:
        shared["Note"] = "The motion is known in one slice, so this is the strain within its plane alone"

    def write(frame: int, path: Path) -> None:
        when = {} if result.times is None else {"Time": float(result.times[frame]), "TimeUnits": "s"}
        path.write_text(json.dumps(shared | {"Frame": frame, "Status": words[frame]} | when, indent=2) + "\n", "utf-8")

    return write


def _tensor_size(patient: Patient) -> int:
    return 2 if patient.flat else 3
