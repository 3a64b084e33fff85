"""Masks and label maps between their voxels, by the signed distance to each label's smoothed surface."""

import numpy as np
from jaxtyping import Bool, Float

from .._inputs.grid import Grid, tiling_grid
from .._inputs.image import Image
from .placement import Placed
from .voxels import Voxels

_MARGIN = 3  # of the widest voxels, around a region
_FEW_VALUES, _MOST_LABELS = 16, 2000
_SAMPLES = 20_000  # that measure a volume


def looks_like_labels(array: np.ndarray) -> bool:
    """A few whole numbers, or more of them in flat patches that are not the steps of a slope."""
    if np.iscomplexobj(array) or (array != np.round(array)).any():
        return False
    if (count := len(np.unique(array))) <= _FEW_VALUES or count > _MOST_LABELS:
        return count <= _FEW_VALUES
    steps = np.abs(np.diff(array, axis=0))[(array[1:] != 0) & (array[:-1] != 0)]
    return bool(2 * (steps == 0).sum() >= steps.size and (steps == 1).sum() <= (steps > 1).sum())


def split_labels(name: str, image: Image) -> dict[str, Image]:
    """A mask for each label, by a name such as "2 of heart". An image of one label keeps its name."""
    array = np.asarray(image.array)
    if len(labels := np.unique(array[array != 0])) < 2:
        return {name: image}
    names = (f"{label:g} of {name}" if name else f"{label:g}" for label in labels)
    return {own: Image(array == label, image.spacing, image.geometry) for own, label in zip(names, labels, strict=True)}


class Region:
    """A set of voxels as a smooth shape. Each voxel's centre stays on its own side, so no motion changes nothing."""

    def __init__(self, mask: Bool[np.ndarray, "*shape"], voxels: Voxels) -> None:
        from scipy import ndimage

        spacing = voxels.spacing
        margin = np.ceil(_MARGIN * np.minimum(spacing.max() / spacing, 4)).astype(int)
        (box,) = ndimage.find_objects(mask.view(np.uint8))
        low, high = np.array([(side.start, side.stop) for side in box]).T
        self.voxels, self.mask = voxels.part(low - margin, high + margin), np.pad(mask[box], np.c_[margin, margin])
        inner, outer = (ndimage.distance_transform_edt(side, spacing) for side in (self.mask, ~self.mask))
        sign, self._half = np.where(self.mask, 1, -1), spacing.min() / 2
        once = ndimage.gaussian_filter(inner - outer - sign * self._half, 1, mode="nearest")
        # Adding back what a second smoothing takes keeps a curved surface from shrinking.
        smooth = 2 * once - ndimage.gaussian_filter(once, 1, mode="nearest")
        smooth = smooth - _level_of_equal_volume(smooth, self.mask, spacing.max())
        self._depth = (sign * np.maximum(sign * smooth, 0.1 * self._half)).astype(np.float32)
        # Strands and gaps too thin for the smooth shape would vanish between voxels, so they move as whole voxels.
        near = [ndimage.maximum_filter(side, 3) for side in (smooth > 0, smooth <= 0)]
        self._thin = (sign * ~np.where(self.mask, *near)).astype(np.int8)

    def points(self, grid: Grid) -> tuple[Float[np.ndarray, "P d"], float]:
        """Points that fill it evenly, and the volume of each. Beside a 2D reference's `grid`, those in its slice."""
        if self.mask.ndim == grid.ndim:
            return self.voxels.points(np.argwhere(self.mask)), float(self.voxels.spacing.prod())
        fine = tiling_grid(grid, np.multiply(grid.shape, 4))
        return fine.points[self.depth(fine.points) > 0], float(np.prod(fine.spacing))

    def depth(self, points: Float[np.ndarray, "... d"]) -> Float[np.ndarray, "..."]:
        """About how far inside each point is, in mm. It is negative outside."""
        from scipy.ndimage import map_coordinates

        indices = self.voxels.indices(points)
        near, depth = self.voxels.holds(indices), np.full(points.shape[:-1], self._depth.min())
        at = indices[near].T
        thin = map_coordinates(self._thin, at, order=0, mode="nearest")
        depth[near] = np.where(thin, thin * self._half, map_coordinates(self._depth, at, order=1, mode="nearest"))
        return depth


def _level_of_equal_volume(depth: Float[np.ndarray, "*shape"], mask: np.ndarray, reach: float) -> float:
    """The level of the interpolated `depth` that encloses as much as `mask`. At zero, a small region would shrink."""
    from scipy.ndimage import map_coordinates

    near, random = np.argwhere(np.abs(depth) < 2 * reach), np.random.default_rng(0)
    chosen = near[np.linspace(0, len(near) - 1, _SAMPLES).round().astype(int)]
    values = map_coordinates(depth, (chosen + random.uniform(-0.5, 0.5, chosen.shape)).T, order=1, mode="nearest")
    return float(np.clip(np.quantile(values, 1 - mask[*chosen.T].mean()), -reach / 2, reach / 2))


def region_of(mask: Image, reference: Placed, name: str) -> Region:
    """Where `mask` is not zero."""
    if not (marked := np.asarray(mask.array) != 0).any():
        raise ValueError(f"{name} is zero everywhere: give one that marks a voxel.")
    return Region(marked, Voxels.of(mask, reference, name))


class LabelMap:
    """A mask or a label map, in which zero is the background. `whole` is all that is labelled."""

    def __init__(self, image: Image, reference: Image, name: str) -> None:
        array = np.asarray(image.array)
        self.values = np.unique(array[array != 0])
        if np.iscomplexobj(array) or len(self.values) > _MOST_LABELS:
            raise ValueError(f"{name} has {len(self.values)} different values, which are no labels: threshold it.")
        self.whole, voxels = region_of(image, reference, name), Voxels.of(image, reference, name)
        self._parts = [Region(array == value, voxels) for value in self.values if len(self.values) > 1]

    def on(self, points: Float[np.ndarray, "... d"]) -> Float[np.ndarray, "..."]:
        # The background is settled first, so that none opens where labels meet.
        inside, found = self.whole.depth(points) > 0, np.zeros(points.shape[:-1], self.values.dtype)
        within = points[inside]
        best, deepest = np.full(len(within), self.values[0]), np.full(len(within), -np.inf)
        for value, part in zip(self.values, self._parts, strict=False):
            depth = np.where(part.voxels.holds(part.voxels.indices(within)), part.depth(within), -np.inf)
            best, deepest = np.where(depth > deepest, value, best), np.maximum(depth, deepest)
        found[inside] = best
        return found
