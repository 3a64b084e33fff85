"""Targets from a file of any kind: a mask, structures or points."""

from pathlib import Path
from typing import Any

from ..._core.image import Image, check_frame_of_reference, require_geometry
from ._images import read_image, read_stack
from ._maps import read_labels
from ._points import read_points
from ._structures import structure_mask, structures_in, structures_named
from .formats import FORMATS, check_variable, identify
from .formats.format import Format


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
