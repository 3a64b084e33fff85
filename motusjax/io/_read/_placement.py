"""Where a slab of raw data lies in the reference."""

from typing import Any

import numpy as np
from jaxtyping import Float

from ..._inputs.image import Geometry


def slab_geometry(name: str, head: Any, ndim: int) -> Geometry | None:
    """The centre and the read, phase and slice directions of an acquisition, or None if they were left at zero."""
    axes = np.array([head["read_dir"], head["phase_dir"], head["slice_dir"]], float)
    if not axes.any():
        return None
    if ndim == 2 and not axes[2].any():
        axes[2] = np.cross(axes[0], axes[1])
    try:
        return Geometry(tuple(head["position"].astype(float)), tuple(map(tuple, axes)))
    except ValueError:
        raise ValueError(
            f"{name} has no valid position, or read, phase and slice directions that are not perpendicular unit "
            "vectors: convert the raw data again."
        ) from None


def placement(
    name: str, slab: Geometry | None, target: Geometry | None, ndim: int, thickness: float
) -> tuple[Float[np.ndarray, "d d"], Float[np.ndarray, " d"]]:
    """The slab's axes (rows) and its centre in mm, both along the target's axes."""
    if slab is None or target is None:
        return np.eye(ndim), np.zeros(ndim)
    to_target = np.array(target.axes).T
    axes, centre = np.array(slab.axes) @ to_target, np.subtract(slab.centre, target.centre) @ to_target
    if ndim == 2:
        tilt = np.degrees(np.arcsin(min(1.0, float(np.linalg.norm(axes[2, :2])))))
        if tilt > 2 or abs(centre[2]) > max(thickness / 2, 1.0):
            raise ValueError(
                f"{name} is a slice {abs(centre[2]):.1f} mm from the reference's and tilted against it by {tilt:.0f} "
                "degrees: pass an image of the same slice, or pick the slice with select (--select slice=N)."
            )
    return axes[:ndim, :ndim], centre[:ndim]
