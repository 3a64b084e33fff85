"""The reference image and its place in the patient."""

import hashlib
from dataclasses import dataclass
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, Inexact

from .._support.arrays import AnyArray, changed, is_traced, numeric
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
        if is_traced(spacing):
            raise TypeError("The spacing fixes the size of the transforms and cannot be traced: pass plain numbers.")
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
