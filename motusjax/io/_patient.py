"""From the reference's own axes to patient coordinates, which are LPS mm."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from .._core.image import Image


@dataclass(frozen=True)
class Patient:
    """The place of a reference. One without a geometry has its axes taken as L, P and S, about its centre voxel.

    Attributes:
        centre: The position of voxel `shape // 2`.
        axes: The direction of each array axis, as rows. For a 2D image the third is the slice normal.
        ndim: The reference's number of axes.
    """

    centre: Float[np.ndarray, " 3"]
    axes: Float[np.ndarray, "3 3"]
    ndim: int

    @classmethod
    def of(cls, reference: Image) -> "Patient":
        place, ndim = reference.geometry, len(reference.shape)
        if place is None:
            return cls(np.zeros(3), np.eye(3), ndim)
        return cls(np.array(place.centre), np.array(place.axes), ndim)

    @property
    def flat(self) -> bool:
        """Whether this is a slice in the plane z = 0, which is where 2D image files lie."""
        return self.ndim == 2 and bool(np.abs([*self.axes[:2, 2], self.centre[2]]).max() < 1e-6)

    def vectors(self, along_axes: Float[np.ndarray, "... d"]) -> Float[np.ndarray, "... 3"]:
        values = np.asarray(along_axes)
        return values @ self.axes[: self.ndim].astype(values.dtype)

    def points(self, along_axes: Float[np.ndarray, "... d"]) -> Float[np.ndarray, "... 3"]:
        return self.centre + self.vectors(np.asarray(along_axes, float))

    def along_axes(self, points: Float[np.ndarray, "P 3"]) -> Float[np.ndarray, "P 3"]:
        """The inverse of `points`. For a slice, the third component is the distance from it."""
        return (points - self.centre) @ np.linalg.inv(self.axes)

    def matrices(self, along_axes: Float[np.ndarray, "frames d d"]) -> Float[np.ndarray, "frames 3 3"]:
        """The same linear maps on LPS vectors. A slice's normal is left as it is."""
        full = np.tile(np.eye(3), (len(along_axes), 1, 1))
        full[:, : self.ndim, : self.ndim] = along_axes
        return self.axes.T @ full @ np.linalg.inv(self.axes.T)

    def rotation_vectors(self, rotations: Float[np.ndarray, "frames d d"]) -> Float[np.ndarray, "frames 3"]:
        """The LPS axis of each right-handed rotation, times its angle in degrees."""
        from scipy.spatial.transform import Rotation

        return Rotation.from_matrix(self.matrices(rotations)).as_rotvec(degrees=True)
