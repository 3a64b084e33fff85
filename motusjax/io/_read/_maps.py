"""Masks and coil sensitivities, brought onto the reference's grid."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Bool, Inexact

from ..._core.arrays import numeric
from ..._core.image import Image, check_frame_of_reference, frame_of, require_geometry, require_image
from ..._motion.regions import region_of
from ._images import read_stack
from ._structures import read_structure
from .common.messages import PathLike, by, log, naming
from .common.stack import Stack
from .formats import check_variable, identify


def read_mask(
    path: PathLike,
    reference: Image,
    *,
    variable: str | None = None,
    structure: str | None = None,
    registered: bool = False,
) -> Bool[np.ndarray, "*shape"]:
    """Reads a mask, true where the file is not zero, on the grid of `reference`.

    If both have a patient geometry the mask may have any grid; otherwise it must have the reference's shape.

    Args:
        path: An image file, or a DICOM RTSTRUCT.
        reference: The image whose grid the mask is brought to.
        variable: The array in a `.npz` or MATLAB file.
        structure: The name of the structure in an RTSTRUCT that has several.
        registered: Take the structure's coordinates for the reference's, whatever its frame of reference.
    """
    require_image(reference)
    file, kind = identify(path)
    if kind.structures is not None or structure is not None:
        check_variable(file, kind, variable)
        mask, name = read_structure(file, structure), str(file)
        require_geometry(reference, name)
        check_frame_of_reference(frame_of(mask), reference, name, registered)
        return _require_marked(path, region_of(mask, reference, name).depth(reference.grid.points) > 0)
    return read_labels(path, reference, variable) != 0


def read_labels(path: PathLike, reference: Image, variable: str | None) -> Inexact[np.ndarray, "*shape"]:
    """A mask or a label map with its values, on the grid of `reference`."""
    maps = _read_maps(path, reference, variable, ("mask",), "a mask", order=0)
    if len(maps) > 1:
        raise ValueError(f"{path} holds {len(maps)} images: save the mask as a single one.")
    return _require_marked(path, maps[0])


def _require_marked(path: PathLike, values: np.ndarray) -> np.ndarray:
    if not values.any():
        raise ValueError(f"{path} marks no voxel of the reference: it is empty, or was drawn on another scan.")
    return values


def read_sensitivities(
    path: PathLike, reference: Image, *, variable: str | None = None
) -> Inexact[np.ndarray, "coils *shape"]:
    """Reads coil sensitivities on the grid of `reference`. Of BART's sets of ESPIRiT maps, the first is taken.

    If both have a patient geometry the maps may have any grid; otherwise they must have the reference's shape.
    """
    require_image(reference)
    names = ("Sensitivities", "sens", "smaps", "csm", "maps")
    return _read_maps(path, reference, variable, names, "the sensitivities", order=1)


def _read_maps(
    name: PathLike, reference: Image, variable: str | None, usual: Sequence[str], what: str, *, order: int
) -> Inexact[np.ndarray, "..."]:
    path, kind = identify(name)
    if kind.variables is not None:
        variables = kind.variables(path)
        array = np.asarray(variables.arrays[variables.choose(variable, usual, what, axes=2)]).squeeze()
        last = np.moveaxis(array, -1, 0) if array.ndim else array
        layouts = [array[None], *([last, array] if variables.column_major else [array, last])]
    else:
        stack = read_stack(path, kind, variable)
        if stack.spacing is not None and stack.axes is not None and reference.geometry is not None:
            return _resampled(path, stack, reference, order)
        array = stack.array.reshape(-1, *stack.shape)
        if stack.sets > 1:
            log.info("%s has %d sets of maps: using the first.", path, stack.sets)
            array = array[: len(array) // stack.sets]
        layouts = [array, np.moveaxis(array[0], -1, 0)] if len(array) == 1 else [array]
    for maps in layouts:
        if maps.shape[1:] == reference.shape:
            with naming(path):
                return np.asarray(numeric(np.array(maps, order="C"), "The array"))
    raise ValueError(
        f"{path} has the shape {by(array.squeeze().shape)}, but the reference has {by(reference.shape)} voxels: "
        f"save {what} on the reference's grid."
    )


def _resampled(path: Path, stack: Stack, reference: Image, order: int) -> Inexact[np.ndarray, "..."]:
    from scipy.ndimage import map_coordinates

    place = reference.geometry
    assert place is not None and stack.axes is not None and stack.spacing is not None
    points = place.centre + reference.grid.points @ np.array(place.axes)[: len(reference.shape)]
    with naming(path):
        steps = np.linalg.pinv(stack.axes * stack.spacing[:, None])
        values = np.asarray(numeric(stack.array, "The array"))
    indices = ((points - stack.origin) @ steps).round(3)  # rounding keeps the values of a matching grid exact
    inside = ((indices >= -0.5) & (indices <= np.array(values.shape[1:]) - 0.5)).all(-1)
    if not inside.any():
        raise ValueError(f"{path} lies outside the reference's field of view: it belongs to another scan.")
    indices = np.moveaxis(indices, -1, 0)
    return np.stack([map_coordinates(one, indices, order=order, mode="nearest") * inside for one in values])
