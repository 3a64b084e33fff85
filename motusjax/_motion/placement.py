"""From one image's coordinates to another's, by their places in the patient."""

from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Float

from .._inputs.grid import Grid
from .._inputs.image import Geometry, Image

# An image does not know the thickness of its slice. What lies this close to it, in mm, is taken to move with it.
NEAR_SLICE = 10.0


class Placed(Protocol):
    """A reference, or a motion, which knows its reference's grid and geometry."""

    @property
    def grid(self) -> Grid: ...

    @property
    def geometry(self) -> Geometry | None: ...


class Placement(NamedTuple):
    """A point `r` of one image lies at `r @ matrix + offset` in the other, in mm along their axes."""

    matrix: Float[np.ndarray, "d d"]
    offset: Float[np.ndarray, " d"]


def placement(image: Image, geometry: Geometry | None, grid: Grid, name: str) -> Placement | None:
    """Of `image` on a reference's `grid`. None if either has no geometry, or both have the same."""
    if image.geometry is None or geometry is None:
        return None
    if same_axes(image.geometry, geometry) and np.allclose(image.geometry.centre, geometry.centre, 0, 1e-2):
        return None
    ndim, axes = grid.ndim, np.array(geometry.axes).T
    if image.grid.ndim != ndim:
        raise ValueError(f"{name} is {image.grid.ndim}D, but the reference is {ndim}D: resample it to the reference.")
    matrix, offset = image.geometry.axes[:ndim] @ axes, np.subtract(image.geometry.centre, geometry.centre) @ axes
    reach = np.abs(image.grid.low) @ np.abs(matrix)
    if ndim == 2 and abs(offset[2]) + reach[2] > NEAR_SLICE:
        raise ValueError(f"{name} lies in another slice than the reference: give an image of the same slice.")
    if (np.abs(offset[:ndim]) >= reach[:ndim] + np.abs(grid.low)).any():
        raise ValueError(
            f"{name} lies outside the reference, {np.linalg.norm(offset):.0f} mm from its centre: register the two "
            "first, or drop its geometry with Image(image.array, image.spacing) if its voxels match the reference's."
        )
    return Placement(matrix[:, :ndim], offset[:ndim])


def covers(grid: Grid, other: Grid) -> bool:
    """Whether both have one field of view, to within a voxel."""
    if grid.ndim != other.ndim:
        return False
    return bool((np.abs(grid.fov - other.fov) <= 1.01 * np.maximum(grid.spacing, other.spacing)).all())


def check_cover(grid: Grid, reference: Grid, name: str) -> None:
    """For an image that no geometry places."""
    if not covers(grid, reference):
        raise ValueError(
            f"{name}'s field of view is {grid.fov.round(1).tolist()} mm, but the motion's is "
            f"{reference.fov.round(1).tolist()} mm: check its spacing and axis order. Another crop needs a patient "
            "geometry in both it and the reference."
        )


def same_axes(first: Geometry | None, second: Geometry | None) -> bool:
    """True also if either is unknown."""
    return first is None or second is None or np.allclose(first.axes, second.axes, 0, 1e-3)


def mask_on_reference(mask: Image, reference: Image) -> np.ndarray:
    """The voxels of `mask`, moved to the reference's grid if their geometries differ."""
    from scipy.ndimage import affine_transform

    if (place := placement(mask, reference.geometry, reference.grid, "The mask")) is None:
        return np.asarray(mask.array)
    own, grid = mask.grid, reference.grid
    matrix = place.matrix * grid.spacing / np.array(own.spacing)[:, None]
    offset = (place.matrix @ (grid.origin - place.offset) - own.origin) / own.spacing
    return affine_transform(
        np.asarray(mask.array), matrix.round(6), offset.round(4), grid.shape, None, 1, "grid-constant"
    )
