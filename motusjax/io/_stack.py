"""What every image reader returns: one or more images on one grid, as the file has them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Float, Shaped

from .._core.arrays import numeric
from .._core.image import Geometry, Image, in_frame_of_reference
from ._files import Facts, by, log


@dataclass(frozen=True)
class Stack:
    """Images with three spatial axes each, of which one may have length 1.

    Attributes:
        array: The voxels.
        spacing: In mm, or None if the file has none.
        origin: The position of voxel 0 in LPS mm, or None if the file has no geometry.
        axes: The LPS direction of each spatial axis, as rows.
        sets: The images are this many sets of coil maps, one after another.
        frame_of_reference: The digest of their DICOM frame of reference.
    """

    array: Shaped[np.ndarray, "images x y z"]
    spacing: Float[np.ndarray, " 3"] | None = None
    origin: Float[np.ndarray, " 3"] | None = None
    axes: Float[np.ndarray, "3 3"] | None = None
    sets: int = 1
    frame_of_reference: str | None = None

    @property
    def long_axes(self) -> list[int]:
        """The spatial axes with more than one voxel."""
        return [axis for axis, n in enumerate(self.array.shape[1:]) if n > 1]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.array.shape[1 + axis] for axis in self.long_axes)

    def with_spacing(self, spacing: Any) -> "Stack":
        """The stack with the given spacing in place of its own. Voxel 0 stays where it is."""
        given, steps = np.ravel(numeric(spacing, "The spacing", real=True)), np.ones(3)
        if len(given) not in (1, len(self.shape), 3) or (given <= 0).any():
            raise ValueError(
                f"The spacing (--spacing) of an image of {by(self.shape)} voxels is one positive number or "
                f"{len(self.shape)}, in mm, not {given.tolist()}."
            )
        steps[self.long_axes] = given[self.long_axes] if len(given) == 3 else given
        if self.spacing is not None and not np.allclose(steps[self.long_axes], self.spacing[self.long_axes], 1e-3):
            own, new = (by(s[self.long_axes].tolist()) for s in (self.spacing, steps))
            log.warning("Using the given spacing of %s mm in place of the file's %s mm.", new, own)
        return replace(self, spacing=steps)

    def image(self, index: int) -> Image:
        if self.spacing is None:
            raise ValueError("The file does not say how large its voxels are: give spacing (--spacing) in mm.")
        geometry = None
        if self.origin is not None and self.axes is not None:
            axes = self.axes[self.long_axes]
            if len(axes) == 2:
                normal = np.cross(*axes)
                own = np.delete(self.axes, self.long_axes, 0)[0]
                axes = np.vstack([axes, -normal if normal @ own < 0 else normal])
            geometry = in_frame_of_reference(
                Geometry(tuple(self._centre()), tuple(map(tuple, axes))), self.frame_of_reference
            )
        return Image(np.array(self.array[index], order="C").reshape(self.shape), self.spacing[self.long_axes], geometry)

    def facts(self) -> Facts:
        facts = {"voxels": f"{by(self.shape)}, {self.array.dtype.name}", "frames": str(len(self.array))}
        if self.spacing is None:
            return facts | {"spacing": "not stated: give spacing (--spacing)"}
        facts["spacing"] = f"{by(self.spacing[self.long_axes].tolist())} mm"
        if self.origin is None or self.axes is None:
            return facts | {"geometry": "not stated"}
        return facts | place_facts(self._centre(), self.axes[self.long_axes])

    def _centre(self) -> Float[np.ndarray, " 3"]:
        """The position of voxel `shape // 2` in LPS mm."""
        assert self.origin is not None and self.spacing is not None and self.axes is not None
        return self.origin + (np.array(self.array.shape[1:]) // 2 * self.spacing) @ self.axes


def place_facts(centre: Float[np.ndarray, " 3"], axes: Float[np.ndarray, "d 3"]) -> Facts:
    names = (("right", "left"), ("anterior", "posterior"), ("inferior", "superior"))
    nearest = np.abs(axes).argmax(1)
    towards = ", ".join(names[j][int(axis[j] > 0)] for axis, j in zip(axes, nearest, strict=True))
    tilt = np.degrees(np.arccos(np.clip(np.abs(axes).max(1).min(), 0, 1)))
    return {
        "centre": f"{', '.join(f'{x:.1f}' for x in centre)} mm (LPS)",
        "axes towards": towards + (f" (oblique by up to {tilt:.0f} degrees)" if tilt >= 0.5 else ""),
    }


def geometry_facts(place: Geometry | None, ndim: int) -> Facts:
    if place is None:
        return {"geometry": "not stated"}
    return place_facts(np.array(place.centre), np.array(place.axes)[:ndim])


def images_last(array: np.ndarray, spatial: int = 3) -> Shaped[np.ndarray, "images x y z"]:
    """An array whose first `spatial` axes are space, with all further axes joined into a leading one."""
    shape = (*array.shape[:spatial], 1, 1, 1)[:3]
    return np.moveaxis(array.reshape(*shape, -1, order="F"), -1, 0)
