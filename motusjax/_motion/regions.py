"""Images and regions of any grid, placed on the reference."""

import itertools
import warnings
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Bool, Float

from .._core.arrays import AnyArray, is_traced, known_true, namespace, numeric, real_dtype, require_concrete
from .._core.grid import Grid, anatomical_length, make_grid, tiling_grid
from .._core.image import Image, Placed, check_cover, check_frame_of_reference, frame_of, placement

# An image of any grid, crop or orientation, looked up at points of the reference.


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


# Masks and label maps between their voxels, by the signed distance to each label's smoothed surface.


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


# A region of the reference's anatomy, as weights on a lattice over which to integrate.


class Quadrature(NamedTuple):
    """The volume of the region that each node of `grid` stands for, in mm³, or its area in mm²."""

    grid: Grid
    weights: Float[AnyArray, "*shape"]


def quadrature(region: ArrayLike | Image, reference: Placed, name: str, registered: bool) -> Quadrature:
    """A voxel counts by its value up to 1, so that labels count whole and a soft edge in part."""
    grid = reference.grid
    values = numeric(region.array if isinstance(region, Image) else region, name, real=True)
    shares = namespace(values).minimum(abs(values), 1)
    if known_true(~shares.any()):
        raise ValueError(f"{name} is zero everywhere: give one that marks a voxel.")
    if isinstance(region, Image):
        check_frame_of_reference(frame_of(region), reference, name, registered)
        voxels = Voxels.of(region, reference, name)
        if not voxels.are_those_of(grid):
            require_concrete(
                shares, f"{name} is traced, so it must lie on the reference's grid: close over it instead."
            )
            return _cropped(_resampled(Image(shares, region.spacing, region.geometry), voxels, reference, name))
    elif shares.shape != grid.shape:
        raise ValueError(
            f"{name} has shape {shares.shape}, but the reference has {grid.shape}: "
            "give a mask of another grid as an Image, with its spacing."
        )
    whole = Quadrature(grid, shares * float(np.prod(grid.spacing)))
    return whole if is_traced(shares) else _cropped(whole)


def within_reference(points: Float[np.ndarray, "P d"], grid: Grid, name: str) -> np.ndarray:
    """Which of a region's points lie where the motion is known."""
    inside = ((points >= grid.low) & (points <= grid.low + grid.fov)).all(1)
    if not inside.any():
        raise ValueError(f"{name} marks no part of the reference: check that it was drawn on this scan.")
    if inside.mean() < 0.99:
        warnings.warn(f"{name} lies {1 - inside.mean():.0%} outside the reference: following the rest.", stacklevel=3)
    return inside


def _resampled(region: Image, voxels: Voxels, reference: Placed, name: str) -> Quadrature:
    """Each voxel is shared among the nodes around it, which keeps the region's volume and its centre."""
    grid, shares = reference.grid, np.asarray(region.array)
    if shares.ndim == grid.ndim:
        points, sizes = voxels.points(np.argwhere(shares)), shares[shares > 0] * voxels.spacing.prod()
    else:
        points, size = region_of(Image(shares >= 0.5, region.spacing, region.geometry), reference, name).points(grid)
        sizes = np.full(len(points), size)
    inside = within_reference(points, grid, name)
    finer = np.ceil(np.array(grid.spacing) / (LINEAR_DISTANCE * anatomical_length(grid)) - 1e-3)
    lattice = tiling_grid(grid, finer * grid.shape)
    indices, sizes = (points[inside] - lattice.origin) / lattice.spacing, sizes[inside]
    below, weights = np.floor(indices).astype(int), np.zeros(lattice.size)
    for corner in itertools.product((0, 1), repeat=grid.ndim):
        nodes = np.ravel_multi_index(tuple((below + corner).T), lattice.shape, "clip")
        weights += np.bincount(nodes, sizes * (1 - np.abs(indices - below - corner)).prod(1), lattice.size)
    return Quadrature(lattice, weights.reshape(lattice.shape))


def _cropped(whole: Quadrature) -> Quadrature:
    grid, used = whole.grid, np.argwhere(whole.weights)
    low, high = used.min(0), used.max(0) + 1
    box = make_grid(high - low, grid.spacing, grid.origin + low * grid.spacing)
    return Quadrature(box, whole.weights[tuple(map(slice, low, high))].astype(real_dtype()))
