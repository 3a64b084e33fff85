"""The result of a motion that was fitted elsewhere, of which only the folds can be judged."""

from typing import Any

import numpy as np

from .._inputs.image import Image, require_image
from .._motion import Motion
from .._motion.file import blank_reference
from .._motion.motion import least_jacobian, require_motion
from .._motion.placement import placement
from .._support.arrays import changed, is_traced
from .status import Status


def unfitted_fields(motion: Motion, reference: Image | None) -> dict[str, Any]:
    require_motion(motion)
    if is_traced(motion) or not len(motion):
        raise ValueError("The motion is traced or has no frames: give one with frames, outside jit, vmap and grad.")
    blank = blank_reference(motion)
    reference = blank if reference is None else require_image(reference)
    if reference.shape != blank.shape or not np.allclose(reference.spacing, blank.spacing, 1e-5):
        raise ValueError(
            f"The reference has {reference.shape} voxels of {reference.spacing} mm, but the motion's grid has "
            f"{blank.shape} of {blank.spacing} mm: give the image that the motion was fitted to."
        )
    if placement(reference, motion.geometry, motion.grid, "The reference") is not None:
        raise ValueError("The reference lies elsewhere in the patient than the motion: give the one it was fitted to.")
    geometry, frames = reference.geometry or motion.geometry, len(motion)
    least = np.asarray(least_jacobian(motion))
    return {name: np.full(frames, np.nan, np.float32) for name in ("residual_before", "residual_after")} | {
        "motion": changed(motion, geometry=geometry),
        "status": np.where(np.isfinite(least), Status.UNCHECKED, Status.NOT_FINITE).astype(np.int32),
        "iterations": np.zeros(frames, np.int32),
        "gain": np.full(frames, np.nan, complex),
        "min_jacobian": least,
        "reference": changed(reference, geometry=geometry),
        "_settings": {"model": type(motion.model).__name__},
    }
