"""Lists of points, from any format."""

from pathlib import Path

import numpy as np
from jaxtyping import Float

from ..._core.image import Image, require_image
from .common.messages import PathLike, reading
from .formats import FORMATS, START
from .formats.point_table import table_points

_LARGEST = 1 << 26  # bytes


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
        content = file.read(_LARGEST + 1)
    if len(content) > _LARGEST:
        raise ValueError(f"{path} is too large for a list of points: pass a text table with one on each row.")
    for kind in FORMATS:
        if kind.points is not None and kind.recognises(path, content[:START]):
            with reading(path, kind):
                return kind.points(path, content, reference)
    with reading(path, "a table"):
        return table_points(path, content)
