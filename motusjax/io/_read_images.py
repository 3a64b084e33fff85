"""Reading images, masks, sensitivities, structures and points from any format, and describing any file."""

import operator
from collections.abc import Sequence
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Inexact

from .._core.arrays import numeric
from .._core.image import Image, check_frame_of_reference, frame_of, require_geometry, require_image
from .._motion.display import aligned
from .._motion.regions import region_of
from ._arrays import named_stack
from ._contours import Structure, mask_of
from ._files import Facts, PathLike, by, log, naming, reading
from ._formats.format import Format
from ._formats.points import table_points
from ._formats.table import FORMATS, START, check_variable, identify, refusal
from ._readouts import raw_facts
from ._stack import Stack

_LARGEST_LIST = 1 << 26  # bytes


# Reference images and series of images, from any format.


def read_image(path: PathLike, *, spacing: Any = None, variable: str | None = None, frame: int | None = None) -> Image:
    """Reads a 2D or 3D image, with its patient geometry if the file has one.

    Args:
        path: A NIfTI, MetaImage, NRRD, BART, NumPy, MATLAB or fastMRI file, a folder with a DICOM series, or one
            file of it. DICOM magnitude and phase, or real and imaginary parts, make one complex image.
        spacing: The voxel size in mm, one number or one for each axis. Needed if the file has none, and replaces
            the file's own otherwise.
        variable: The array to take from a `.npz` or MATLAB file that has several, such as `"scan.image"`.
        frame: The image to take from a file that has several, counted from 0.
    """
    path, stack = _stack_in(path, spacing, variable, series=frame is not None)
    count = len(stack.array)
    if frame is None and count > 1:
        raise ValueError(
            f"{path} holds {count} images of {by(stack.shape)} voxels (frames, coils or maps): "
            f"choose one with frame (--frame), from 0 to {count - 1}."
        )
    if frame is not None and not -count <= operator.index(frame) < count:
        raise ValueError(f"{path} has no frame {frame}: its frames are 0 to {count - 1}.")
    with naming(path), np.errstate(all="ignore"):
        return stack.image(frame or 0)


def read_series(path: PathLike, *, spacing: Any = None, variable: str | None = None) -> list[Image]:
    """Reads a series of 2D or 3D images. The arguments are those of `read_image`.

    Frames are the first axis of a NumPy array and the last of a MATLAB one. An array with three axes is a series of
    2D images, unless the spacing has three numbers.
    """
    path, stack = _stack_in(path, spacing, variable, series=True)
    with naming(path), np.errstate(all="ignore"):
        return [stack.image(index) for index in range(len(stack.array))]


def read_stack(path: Path, kind: Format, variable: str | None = None) -> Stack:
    """The images in a file whose format says which axes are space."""
    if kind.stack is None:
        raise refusal(path, kind, "an image", lambda other: other.stack or other.variables)
    check_variable(path, kind, variable)
    with reading(path, kind):
        return kind.stack(path)


def _stack_in(name: PathLike, spacing: Any, variable: str | None, *, series: bool) -> tuple[Path, Stack]:
    path, kind = identify(name)
    if kind.variables is not None:
        with reading(path, kind):
            stack, spacing = named_stack(kind.variables(path), variable, spacing, series=series)
    else:
        stack = read_stack(path, kind, variable)
    if len(stack.shape) < 2:
        raise ValueError(f"{path} holds a single row of {by(stack.shape)} values, not a 2D or 3D image.")
    with naming(path):
        return path, stack if spacing is None else stack.with_spacing(spacing)


# Masks and coil sensitivities, brought onto the reference's grid.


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
        path: An image file, or a DICOM RTSTRUCT or SEG.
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


# Structures of an RTSTRUCT and segments of a SEG, chosen by name.


def read_structure(path: PathLike, name: str | None = None) -> Image:
    """Reads a structure of a DICOM RTSTRUCT or SEG as a mask on a grid of its own, with its place in the patient.

    Args:
        path: The RTSTRUCT or SEG file.
        name: The structure or the segment's label, in any case. It may be left out if an RTSTRUCT has only one, and
            for all the segments of a SEG together.
    """
    path, kind = identify(path)
    structures = structures_in(path, kind)
    first, *others = structures_named(path, structures, None if name is None else [name])
    mask = structure_mask(path, first, structures)
    voxels = reduce(np.logical_or, (structure_mask(path, one, structures).array for one in others), mask.array)
    return Image(voxels, mask.spacing, mask.geometry)


def structures_in(path: Path, kind: Format) -> list[Structure]:
    if kind.structures is None:
        what = "a folder" if path.is_dir() else kind.a_file
        raise ValueError(f"{path} is {what}, which has no structures: give an RTSTRUCT or SEG file, or name none.")
    with reading(path, kind):
        return kind.structures(path)


def structures_named(path: Path, structures: list[Structure], names: list[str] | None) -> list[Structure]:
    """With no names, the only structure or every segment. An RTSTRUCT's include the body, so all would be no use."""
    if not (drawn := [one for one in structures if not one.is_empty]):
        raise ValueError(f"{path} has no closed contours or points: export it again with the structures selected.")
    choices = ", ".join(repr(one.name) for one in drawn)
    if names is not None:
        return [_named(path, structures, name, choices) for name in names]
    if len(drawn) > 1 and drawn[0].voxels is None:
        raise ValueError(f"{path} has {len(drawn)} structures: choose with structure (--structure) from {choices}.")
    return drawn


def _named(path: Path, structures: list[Structure], name: str, choices: str) -> Structure:
    if not isinstance(name, str):
        raise TypeError(f"A structure is chosen by its name, not by {name!r}.")
    found = [one for one in structures if one.name == name.strip()]
    found = found or [one for one in structures if one.name.casefold() == name.strip().casefold()]
    if len(found) > 1:
        raise ValueError(f"{path} has {len(found)} structures called {name!r}: rename all but one.")
    if not found:
        raise ValueError(f"{path} has no structure {name!r}: choose from {choices}.")
    if found[0].is_empty:
        raise ValueError(f"{path} has no closed contours or marked voxels for {name!r}: choose from {choices}.")
    return found[0]


def structure_mask(path: Path, structure: Structure, structures: list[Structure]) -> Image:
    if len(structure.points) and not structure.contours:
        raise ValueError(f"{path}: {structure.name!r} is a point, which encloses nothing: give it as a target.")
    with naming(path), reading(repr(structure.name), "a structure"):
        return mask_of(structure, structures) if structure.voxels is None else structure.voxels()


# Lists of points, from any format.


def read_points(path: PathLike, reference: Image | None = None) -> Float[np.ndarray, "P n"]:
    """Reads points in LPS mm from a text table, or from a file of 3D Slicer, elastix or VTK.

    A table has one point on each row. A header may name the columns `x, y, z`, `l, p, s` or `r, a, s`, and other
    columns are then ignored. The header or a comment may state RAS, and units such as cm.

    Args:
        path: The file.
        reference: The image that the voxel indices of an elastix file count in.
    """
    path, reference = Path(path), None if reference is None else require_image(reference)
    with path.open("rb") as file:
        content = file.read(_LARGEST_LIST + 1)
    if len(content) > _LARGEST_LIST:
        raise ValueError(f"{path} is too large for a list of points: pass a text table with one on each row.")
    for kind in FORMATS:
        if kind.points is not None and kind.recognises(path, content[:START]):
            with reading(path, kind):
                return kind.points(path, content, reference)
    with reading(path, "a table"):
        return table_points(path, content)


# Targets from a file of any kind: a mask, structures or points.


def read_targets(
    path: Path, reference: Image, names: list[str] | None, variable: str | None, registered: bool
) -> dict[str, Any]:
    """Masks, on their own grids where they can be placed, or points in LPS mm. Only structures have a name."""
    if names is None and _holds_points(path):
        return {"": read_points(path, reference)}
    path, kind = identify(path)
    check_variable(path, kind, variable)
    if kind.structures is not None or names is not None:
        return _structures(path, kind, reference, names, registered)
    if kind.stack is not None and reference.geometry is not None:
        stack = read_stack(path, kind)
        if stack.axes is not None and stack.spacing is not None and len(stack.array) == 1:
            check_frame_of_reference(stack.frame_of_reference, reference, str(path), registered)
            return {"": read_image(path)}
    return {"": Image(read_labels(path, reference, variable), reference.spacing, reference.geometry)}


def _structures(
    path: Path, kind: Format, reference: Image, names: list[str] | None, registered: bool
) -> dict[str, Any]:
    structures = structures_in(path, kind)
    chosen = structures_named(path, structures, names)
    require_geometry(reference, str(path))
    for digest in {one.frame_of_reference for one in chosen}:
        check_frame_of_reference(digest, reference, str(path), registered)
    return {
        one.name: structure_mask(path, one, structures) if one.contours or one.voxels else one.points for one in chosen
    }


def _holds_points(path: Path) -> bool:
    """A table has no mark of its own, so it is whatever no format recognises or claims by its name."""
    try:
        return identify(path)[1].points is not None
    except ValueError:
        if not path.is_file() or any(path.suffix.lower() in kind.endings for kind in FORMATS):
            raise
        return True


# Short summaries of files. They hold sizes and geometry, and no free text but the names of structures.


def describe(path: PathLike) -> str:
    """A few lines on what an image, k-space, sequence or result file holds, without patient identifiers."""
    path, kind = identify(path)
    with reading(path, kind):
        return aligned({"format": str(kind)} | _facts(path, kind))


def _facts(path: Path, kind: Format) -> Facts:
    if kind.facts is not None:
        return kind.facts(path)
    if kind.raw is not None:
        with kind.raw(path, {}) as source:
            return raw_facts(source)
    if kind.variables is not None:
        return kind.variables(path).facts()
    if kind.stack is not None:
        return kind.stack(path).facts()
    if kind.points is not None:
        return {"points": str(len(kind.points(path, path.read_bytes(), None)))}
    raise ValueError(f"{path} is {kind.instead}")
