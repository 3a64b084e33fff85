"""The HDF5 file of a result. Its layout is described in docs/result-format.md."""

import json
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._calibration.corrections import Coils, Corrections, OutsideSignal
from .._core.arrays import changed, is_traced
from .._core.atomic import PathLike
from .._core.image import Image, placement, require_image
from .._models.model import Model
from .._motion.file import new_file, opened, read_arrays, read_model, read_reference, write_arrays
from .._motion.motion import Motion, blank_reference, least_jacobian, require_motion, write_motion
from .._posterior.evidence import Deformation, Evidence, Example, Record
from .._posterior.verdicts import Status

PER_FRAME = ("status", "iterations", "residual_before", "residual_after", "gain", "min_jacobian")


class Series(NamedTuple):
    """The fit that frames were selected from. Their uncertainty depends on all of it.

    Attributes:
        numbers: Of the selected frames within it. They are floats, so that a result can be differentiated.
        frames: The evidence of all its frames.
        parameters: Those of all its frames, if they are the weights of components that the frames share.
    """

    numbers: Float[np.ndarray, " selected"]
    frames: Evidence
    parameters: Float[Any, "frames rank"] | None = None


# The kind of each group of arrays, by its name.
_PARTS: dict[str, type] = {
    "coils": Coils,
    "corrections": Corrections,
    "outside": OutsideSignal,
    "record": Record,
    "training": Record,
    "frames": Evidence,
    "deformation": Deformation,
    "series": Series,
}


def write_fields(path: PathLike, fields: dict[str, Any]) -> None:
    """Write the fields of a `Result`."""
    with new_file(path) as file:
        write_motion(file, fields["motion"], fields["reference"])
        file.attrs["settings"] = fields["_settings"]
        parts = {name: fields[name] for name in (*PER_FRAME, "coils", "_record", "_series")}
        write_arrays(file, parts | {"examples": {str(n): one for n, one in enumerate(fields["_examples"])}})


def read_fields(path: PathLike, own: Model | None, approximate: bool) -> dict[str, Any]:
    """The fields of a `Result`. `own` is an instance of a user's model."""
    with opened(path) as file:
        reference = read_reference(file)
        optional = ("mask", "shift", "times", "training", "record", "coils", "series")
        mask, shift, times, training, record, coils, series = (
            read_arrays(file[name], _PARTS.get(name), _PARTS) if name in file else None for name in optional
        )
        grid, geometry = reference.grid, reference.geometry
        model, parameters, stand_in = read_model(file["model"], file["parameters"][()], grid, own, approximate)
        motion = Motion(model, parameters, grid, mask=mask, shift=shift, geometry=geometry, times=times)
        motion = motion if stand_in else changed(motion, _training=training)
        if "settings" not in file.attrs and "status" not in file:
            fields = unfitted_fields(motion, reference)
        else:
            fields = {name: file[name][()] for name in PER_FRAME} | {
                "motion": motion,
                "reference": reference,
                "coils": coils,
                "_settings": json.loads(file.attrs["settings"]),
                "_record": record,
                "_examples": tuple(read_arrays(one, Example, _PARTS) for one in file.get("examples", {}).values()),
                "_series": series,
            }
    if stand_in:
        fields["_settings"] |= {"model": stand_in["model"], "stand_in": stand_in}
    return fields


# The result of a motion that was fitted elsewhere, of which only the folds can be judged.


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
