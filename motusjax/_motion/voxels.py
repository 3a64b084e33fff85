"""An image of any grid, crop or orientation, looked up at points of the reference."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._inputs.grid import Grid
from .._inputs.image import Image
from .placement import Placed, check_cover, placement

# In anatomical lengths: the motion is linear over this distance, so finer voxels interpolate it.
LINEAR_DISTANCE = 1 / 6


class Voxels(NamedTuple):
    """Where an image lies: voxel `n` is at `n @ steps + origin`, in mm along the reference's axes.

    A volume has three coordinates also beside a 2D reference, whose slice is where the third is zero.
    """

    shape: tuple[int, ...]
    steps: Float[np.ndarray, "n n"]
    origin: Float[np.ndarray, " n"]

    @classmethod
    def of(cls, image: Image, reference: Placed, name: str) -> "Voxels":
        grid, own, theirs = image.grid, image.geometry, reference.geometry
        matrix, offset = np.eye(grid.ndim), np.zeros(grid.ndim)
        if own is None or theirs is None:
            check_cover(grid, reference.grid, name)
        elif grid.ndim > reference.grid.ndim:
            axes = np.array(theirs.axes).T
            matrix, offset = own.axes @ axes, np.subtract(own.centre, theirs.centre) @ axes
        elif grid.ndim < reference.grid.ndim:
            raise ValueError(f"{name} is a single slice, which 3D motion moves tissue out of: give a volume.")
        elif (place := placement(image, theirs, reference.grid, name)) is not None:
            matrix, offset = place
        voxels = cls(grid.shape, np.array(grid.spacing)[:, None] * matrix, grid.origin @ matrix + offset)
        if grid.ndim > reference.grid.ndim and not voxels.holds(voxels.indices(reference.grid.points)).any():
            raise ValueError(f"{name} does not reach the reference's slice: give one that does.")
        return voxels

    @property
    def spacing(self) -> Float[np.ndarray, " n"]:
        return np.linalg.norm(self.steps, axis=1)

    def are_those_of(self, grid: Grid) -> bool:
        if self.shape != grid.shape:
            return False
        return np.allclose(self.steps, np.diag(grid.spacing), 0, 1e-4) and np.allclose(
            self.origin, grid.origin, 0, 1e-2
        )

    def points(self, indices: Float[np.ndarray, "... n"]) -> Float[np.ndarray, "... n"]:
        return indices @ self.steps + self.origin

    def indices(self, points: Float[np.ndarray, "... d"]) -> Float[np.ndarray, "... n"]:
        inverse = np.linalg.inv(self.steps)
        return points @ inverse[: points.shape[-1]] - self.origin @ inverse

    def holds(self, indices: Float[np.ndarray, "... n"]) -> Bool[np.ndarray, "..."]:
        return ((indices >= -0.5) & (indices <= np.array(self.shape) - 0.5)).all(-1)

    def part(self, low: np.ndarray, high: np.ndarray) -> "Voxels":
        """The voxels from `low` up to `high`, which may lie beyond the image."""
        return Voxels(tuple((high - low).tolist()), self.steps, self.points(low))


class InterpolatedImage:
    """A dose or an image between its voxels: a cubic spline, kept within the range of the voxels around each point.

    Beyond its grid it is zero, or the air around a CT.
    """

    def __init__(self, image: Image, reference: Image, name: str) -> None:
        from scipy import ndimage

        self.voxels, array = Voxels.of(image, reference, name), np.asarray(image.array)
        array = np.abs(array) if np.iscomplexobj(array) else array
        self._spline = ndimage.spline_filter(array, 3, np.float32, "mirror")
        # Entry n covers voxels n - 1 and n.
        self._range = [pick(array, 2, mode="nearest") for pick in (ndimage.minimum_filter, ndimage.maximum_filter)]
        faces = [np.take(array, [0, -1], axis).ravel() for axis in range(array.ndim)]
        self._beyond = min(0.0, float(np.median(np.concatenate(faces))))

    def on(self, points: Float[np.ndarray, "... d"]) -> Float[np.ndarray, "..."]:
        from scipy.ndimage import map_coordinates

        indices = self.voxels.indices(points)
        within = np.moveaxis(np.clip(indices, 0, np.array(self.voxels.shape) - 1), -1, 0)
        values = map_coordinates(self._spline, within, np.float32, 3, "mirror", prefilter=False)
        cell = tuple(np.ceil(within).astype(np.int32))
        return np.where(self.voxels.holds(indices), np.clip(values, *(end[cell] for end in self._range)), self._beyond)
