"""A motion and its reference in a file, whether it is alone there or part of a result."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._inputs.grid import centred_grid
from .._inputs.image import Geometry, Image, in_frame_of_reference
from .._models.base import flattened
from .._support.arrays import is_traced
from .frame_of_reference import frame_of
from .hdf5 import write_arrays
from .maps import PointMaps
from .model_file import write_model

if TYPE_CHECKING:
    from .motion import Motion


def write_motion(file: Any, motion: "Motion", reference: Image) -> None:
    if is_traced(motion):
        raise TypeError("A motion cannot be saved under jit, vmap or grad: return it first.")
    if not len(motion):
        raise ValueError("There is no frame to save: select at least one.")
    parameters = flattened(motion.model, motion.parameters, motion.grid)
    arrays = {name: getattr(motion, name) for name in ("shift", "times", "_training")}
    write_arrays(file, {"parameters": parameters, **arrays})
    if motion.mask is not None:
        file.create_dataset("mask", data=np.asarray(motion.mask), fletcher32=True, compression="gzip")
    voxels = np.asarray(reference.array)
    # A dataset that is never written takes no room, and reads as zeros.
    image = file.create_dataset(
        "reference", voxels.shape, voxels.dtype, voxels if voxels.any() else None, fletcher32=True
    )
    image.attrs["spacing"] = reference.spacing
    if reference.geometry is not None:
        image.attrs.update(centre=reference.geometry.centre, axes=reference.geometry.axes)
        if (frame := frame_of(reference)) is not None:
            image.attrs["frame_of_reference"] = frame
    write_model(file.create_group("model"), PointMaps(motion.model, parameters, None, None, motion.grid))


def read_reference(file: Any) -> Image:
    place = file["reference"].attrs
    geometry = Geometry(place["centre"], place["axes"]) if "centre" in place else None
    return Image(
        file["reference"][()],
        place["spacing"],
        geometry and in_frame_of_reference(geometry, place.get("frame_of_reference")),
    )


def blank_reference(motion: "Motion") -> Image:
    """Zeros on the motion's grid, in its place in the patient."""
    grid = motion.grid
    if not np.allclose(grid.origin, centred_grid(grid.shape, grid.spacing).origin, 0, 1e-3 * min(grid.spacing)):
        raise ValueError(
            "The motion's grid is that of no image, as its middle voxel is not at zero: use reference.grid."
        )
    return Image(np.zeros(grid.shape, np.float32), grid.spacing, motion.geometry)
