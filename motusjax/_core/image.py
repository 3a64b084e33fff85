"""The reference image and its place in the patient."""

import hashlib
import logging
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, Float, Inexact

from .arrays import AnyArray, changed, numeric, require_concrete
from .grid import Grid, centred_grid


@dataclass(frozen=True)
class Geometry:
    """Where an image lies in the patient. Only readers and writers use it.

    A point `r` (mm along the array's axes, zero at voxel `shape // 2`) lies at `centre + r @ axes[:len(r)]`.

    Attributes:
        centre: The position of voxel `shape // 2`, in LPS mm.
        axes: Three orthonormal LPS vectors, one for each array axis. For a 2D image the third is the slice normal.
    """

    centre: tuple[float, ...]
    axes: tuple[tuple[float, ...], ...]
    # The `frame_digest` of its DICOM frame of reference, if known. It is no field, so equal places stay equal.
    _frame: ClassVar[str | None] = None

    def __post_init__(self) -> None:
        centre, axes = numeric(self.centre, "centre", real=True), numeric(self.axes, "axes", real=True)
        if centre.shape != (3,) or axes.shape != (3, 3):
            raise ValueError(f"centre must have shape (3,) and axes (3, 3), not {centre.shape} and {axes.shape}.")
        if not np.allclose(axes @ axes.T, np.eye(3), atol=1e-3):
            raise ValueError("The image's axes are not orthonormal (a sheared grid): resample it to a square grid.")
        object.__setattr__(self, "centre", tuple(centre.tolist()))
        object.__setattr__(self, "axes", tuple(map(tuple, axes.tolist())))


def in_frame_of_reference(geometry: Geometry, digest: str | None) -> Geometry:
    copy = changed(geometry)
    object.__setattr__(copy, "_frame", digest)
    return copy


def frame_digest(uid: object) -> str | None:
    """Enough of a Frame of Reference UID to compare it. The UID itself would identify the scan, and often its date."""
    text = str(uid or "").strip("\0 ")
    return hashlib.sha256(text.encode()).hexdigest()[:16] if text else None


class Image(eqx.Module):
    """A 2D or 3D image, real or complex. Voxel `n` lies at `(n - shape // 2) * spacing`.

    Args:
        array: The voxels, NumPy or JAX, of any numeric type.
        spacing: The voxel size in mm: one number, or one for each axis.
        geometry: Its place in the patient, if known.
    """

    array: Inexact[AnyArray, "*shape"]
    spacing: tuple[float, ...] = eqx.field(static=True)
    geometry: Geometry | None = eqx.field(static=True)

    def __init__(self, array: ArrayLike, spacing: Any, geometry: Geometry | None = None) -> None:
        self.array = numeric(array, "The image")
        shape = self.array.shape
        if len(shape) not in (2, 3) or min(shape) < 2:
            raise ValueError(
                f"The image must be 2D or 3D with at least 2 voxels on each axis, not of shape {shape}: "
                "squeeze axes of length 1, and pick one frame or combine the coils."
            )
        require_concrete(
            spacing, "The spacing fixes the size of the transforms and cannot be traced: pass plain numbers."
        )
        steps = numeric(spacing, "The spacing", real=True)
        if steps.shape not in ((), (len(shape),)):
            raise ValueError(f"The spacing has shape {steps.shape}; give one number or {len(shape)}, in mm.")
        if (steps <= 0).any():
            raise ValueError(f"The spacing must be positive, in mm, not {steps.tolist()}.")
        if geometry is not None and not isinstance(geometry, Geometry):
            raise TypeError(f"geometry must be a motusjax.Geometry, not {type(geometry).__name__}.")
        self.spacing = tuple(np.broadcast_to(steps, len(shape)).tolist())
        self.geometry = geometry

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape

    @property
    def grid(self) -> Grid:
        """The positions of the voxels."""
        return centred_grid(self.shape, self.spacing)


def require_image(value: Any, name: str = "reference") -> Image:
    if not isinstance(value, Image):
        raise TypeError(
            f"{name} must be a motusjax.Image, not {type(value).__name__}: use Image(array, spacing), or "
            "io.read_image(path) for a file."
        )
    return value


def frame_of_reference_uid(geometry: Geometry) -> str | None:
    return geometry._frame


# From one image's coordinates to another's, by their places in the patient.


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


# Whether the coordinates of a DICOM object are the reference's.


_log = logging.getLogger("motusjax")


def require_geometry(reference: Image, name: str) -> None:
    if reference.geometry is None:
        raise ValueError(
            f"{name} is in patient coordinates, but the reference has no patient geometry: use a reference from "
            "DICOM, NIfTI or raw data, or give a mask on the reference's grid."
        )


def frame_of(image: Placed) -> str | None:
    return None if image.geometry is None else frame_of_reference_uid(image.geometry)


def check_frame_of_reference(frame: str | None, reference: Placed, name: str, registered: bool) -> None:
    """Refuses another frame of reference, and warns if the reference does not know its own."""
    if registered or frame is None:
        return
    if frame_of(reference) is None:
        _log.warning(
            "%s has a DICOM frame of reference and the reference has none, so they cannot be compared: check that "
            "their coordinates agree, and set registered (--registered) to say so.",
            name,
        )
    elif frame != frame_of(reference):
        raise ValueError(
            f"{name} has another frame of reference than the reference, as a planning CT would: register it and "
            "export it on the reference, or set registered (--registered) if the coordinates are known to agree."
        )
