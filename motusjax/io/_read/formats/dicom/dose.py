"""What an RT Dose has that an image has not: the offsets of its planes, and its scaling (PS3.3, C.8.8.3)."""

from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from ...common.containers import read_dicom
from ...common.messages import Facts, parsing

_MOST_PLANES = 2048


def is_dose(header: Any) -> bool:
    return header.get("Modality") == "RTDOSE"


def dose_facts(path: Path) -> Facts:

    names = {"dose units": "DoseUnits", "dose type": "DoseType", "summation type": "DoseSummationType"}
    with parsing(path, "RTDOSE"):
        header = read_dicom(path, stop_before_pixels=True)
        return {fact: str(header.get(name) or "not stated") for fact, name in names.items()}


def dose_scaling(header: Any) -> float:
    if not float(header.get("DoseGridScaling") or 0) > 0:
        raise ValueError("the dose has no DoseGridScaling")
    return float(header.DoseGridScaling)


def plane_offset(header: Any, frame: int) -> float:
    """In mm along row x column. Offsets start at zero or, in the older form, at the first plane's z."""
    offsets = header.get("GridFrameOffsetVector")
    if frame and np.size(offsets) < int(header.NumberOfFrames):
        raise ValueError("GridFrameOffsetVector does not place every plane of the dose")
    return float(offsets[frame]) - float(offsets[0]) if frame else 0.0


def evenly_spaced(
    dose: Float[np.ndarray, "1 x y z"], heights: Float[np.ndarray, " z"]
) -> tuple[Float[np.ndarray, "1 x y planes"], float]:
    """A dose calculated on a CT of varying slice thickness, interpolated to its finest; and that spacing in mm."""
    from scipy.interpolate import make_interp_spline

    count = min(round(np.ptp(heights) / np.diff(heights).min()) + 1, _MOST_PLANES)
    planes, gap = np.linspace(heights[0], heights[-1], count, retstep=True)
    return make_interp_spline(heights, dose, k=1, axis=-1)(planes).astype(np.float32), float(gap)
