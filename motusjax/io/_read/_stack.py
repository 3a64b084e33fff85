"""What every image reader returns: one or more images on one grid, as the file has them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Float, Shaped

from ..._inputs.image import Geometry, Image
from ..._support.arrays import numeric
from ._messages import by, log


@dataclass(frozen=True)
class Stack:
    """Images with three spatial axes each, of which one may have length 1.

    Attributes:
        array: The voxels.
        spacing: In mm, or None if the file has none.
        origin: The position of voxel 0 in LPS mm, or None if the file has no geometry.
        axes: The LPS direction of each spatial axis, as rows.
    """

    array: Shaped[np.ndarray, "images x y z"]
    spacing: Float[np.ndarray, " 3"] | None = None
    origin: Float[np.ndarray, " 3"] | None = None
    axes: Float[np.ndarray, "3 3"] | None = None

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
            centre = self.origin + (np.array(self.array.shape[1:]) // 2 * self.spacing) @ self.axes
            axes = self.axes[self.long_axes]
            if len(axes) == 2:
                normal = np.cross(*axes)
                own = np.delete(self.axes, self.long_axes, 0)[0]
                axes = np.vstack([axes, -normal if normal @ own < 0 else normal])
            geometry = Geometry(tuple(centre), tuple(map(tuple, axes)))
        return Image(np.array(self.array[index], order="C").reshape(self.shape), self.spacing[self.long_axes], geometry)


def images_last(array: np.ndarray, spatial: int = 3) -> Shaped[np.ndarray, "images x y z"]:
    """An array whose first `spatial` axes are space, with all further axes joined into a leading one."""
    shape = (*array.shape[:spatial], 1, 1, 1)[:3]
    return np.moveaxis(array.reshape(*shape, -1, order="F"), -1, 0)
