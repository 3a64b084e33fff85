"""Head motion as the confounds table of a BIDS derivative, with its JSON sidecar."""

import json
from pathlib import Path

import numpy as np

from ..._core.atomic import PathLike, atomic_write
from ..._fit.result import Result, checked_result, fit_failed, verdicts
from ..._motion.motion import Motion
from .._patient import Patient
from ._tables import rigid_motion, warn_of_trouble

_HEAD_RADIUS = 50.0  # mm, as in Power et al., NeuroImage 59:2142, 2012
_TOWARDS = {"x": "left", "y": "posterior", "z": "superior"}


def write_confounds(result: Result | Motion, path: PathLike) -> None:
    """Writes rigid motion and its framewise displacement as a BIDS-style `.tsv` table, and a `.json` file beside it.

    The columns are named as fMRIPrep's, in mm and radians along the LPS axes. A frame that failed is `n/a`.
    """
    from scipy.spatial.transform import Rotation

    result = checked_result(result)
    motion, patient, sidecar = rigid_motion(result), Patient.of(result.reference), sidecar_of(path)
    angles = np.unwrap(Rotation.from_matrix(patient.matrices(np.asarray(motion.rotation))).as_euler("xyz"), axis=0)
    poses = np.hstack([patient.vectors(np.asarray(motion.translation, float)), angles])
    poses[fit_failed(result)] = np.nan
    displacement = np.r_[np.nan, np.abs(np.diff(poses, axis=0)) @ np.repeat([1, _HEAD_RADIUS], 3)]
    numbers = np.column_stack([poses, displacement, *([] if result.times is None else [result.times])])
    columns = _columns(patient, result.times is not None)
    rows = [
        [*("n/a" if np.isnan(value) else f"{value:z.6f}" for value in values), verdict]
        for values, verdict in zip(numbers, verdicts(result), strict=True)
    ]
    with atomic_write(path) as table, atomic_write(sidecar) as meanings:
        table.write_text("".join("\t".join(row) + "\n" for row in [list(columns), *rows]), "utf-8", newline="\n")
        meanings.write_text(json.dumps(columns, indent=2) + "\n", "utf-8")
    warn_of_trouble(result, 3)


def sidecar_of(path: PathLike) -> Path:
    if Path(path).suffix != ".tsv":
        raise ValueError(f"{path} is not named as a BIDS table: end it in .tsv, as in desc-confounds_timeseries.tsv.")
    return Path(path).with_suffix(".json")


def _columns(patient: Patient, timed: bool) -> dict[str, dict[str, str]]:
    centre = ", ".join(f"{value:z.3f}" for value in patient.centre)
    about = {f"trans_{a}": (f"Translation from the reference, towards the {to}", "mm") for a, to in _TOWARDS.items()}
    for axis, towards in _TOWARDS.items():
        text = f"Right-handed rotation about the {towards} axis through ({centre}) LPS mm; x is applied first, z last"
        about[f"rot_{axis}"] = (text, "rad")
    text = f"Sum of the absolute changes since the frame before, with rotations on a sphere of {_HEAD_RADIUS:g} mm"
    about["framewise_displacement"] = (text, "mm")
    if timed:
        about["time_s"] = ("Time of the frame", "s")
    columns = {name: {"Description": text, "Units": units} for name, (text, units) in about.items()}
    return columns | {"status": {"Description": "How the fit of the frame ended"}}
