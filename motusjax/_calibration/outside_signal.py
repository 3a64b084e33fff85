"""Finding still signal from outside the field of view, as far as the readouts' oversampling sees.

An image is fitted over that wider field. Undersampling leaves it ambiguous, so the part outside is taken to be
compact. Each round solves `Eᴴ D E x = Eᴴ D y`, with `D` the density weights, for the image of least `|x / sizes|`, and
takes the next `sizes` from its brightness (FOCUSS: Gorodnitsky and Rao, IEEE Trans Signal Process 45:600, 1997).
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from .._core.conjugate_gradients import conjugate_gradients
from .._core.grid import Grid, make_grid, nyquist
from .._core.kspace import KSpace, labelled_trajectory, sample_steps
from .._core.pooling import Pool, density_weights, held_out, pooled
from .._operator.fourier.grid_transform import GridTransform
from .corrections import OutsideSignal
from .time_average import Images

# In cycles per field of view, for 2D and 3D: the band of the search, and the most that is then modelled.
_SEARCHED, MODELLED = {2: 12.0, 3: 6.0}, {2: 64.0, 3: 24.0}
_MOST_SAMPLES, _HELD_OUT = 200_000, 0.2
# Outside signal must explain this share of the held-out samples' power, and this share of what was left of it.
_LEAST_SHARE, _LEAST_GAIN = 0.01, 0.2
# Room outside also helps by soaking up noise and motion. So the part outside must itself explain this share of what
# the rest of the same image leaves.
_LEAST_OWN_GAIN = 0.05
# Voxels with less than this share of the outside's greatest brightness are taken to be empty.
_EMPTY = 0.12
# The voxels are this much finer than the band needs.
_OVERSAMPLING = 1.15


def find_outside_signal(
    kspace: KSpace, patterns: Complex[np.ndarray, "measured C"], grid: Grid
) -> OutsideSignal | None:
    """What lies outside, if it helps to predict held-out samples. `patterns` turn the coils into measured channels."""
    reach, parallel = _unaliased_reach(kspace, grid)
    if (reach < 0.6 * grid.fov).all():
        return None
    count = max(_MOST_SAMPLES // kspace.samples.shape[-1], 1)
    if kspace.trajectory.ndim == 3 and len(kspace) > count:
        kspace = kspace[np.sort(np.random.default_rng(0).permutation(len(kspace))[:count])]
    pool, held = pooled(kspace), held_out(_independent_groups(kspace, parallel), _HELD_OUT)
    scale = np.abs(pool.samples).max()
    pool = pool._replace(samples=(pool.samples / scale).astype(np.complex64))

    coarse = _WideGrid.of(pool, grid, _SEARCHED[grid.ndim], -reach, reach)
    near = coarse.holds(pool.trajectory)
    if min((near & held).sum(), (near & ~held).sum()) < 30:
        return None
    fit, unseen = (_WideImageFit(pool.where(near & part), coarse, grid) for part in (~held, held))
    inside = coarse.inside(grid, 1.0)
    before = unseen.unexplained(fit.images(inside.astype(np.float32), 12))
    if before < 2 * _LEAST_SHARE:
        return None
    images = fit.compact(inside, np.where(inside, 1, 0.3), 3, 10)
    after, inside_part = unseen.unexplained(images), unseen.unexplained(images * inside)
    if before - after < max(_LEAST_SHARE, _LEAST_GAIN * before) or after > (1 - _LEAST_OWN_GAIN) * inside_part:
        return None

    brightness = _root_sum_of_squares(images) * ~coarse.inside(grid, 0.5)
    sources = coarse.grid.points[brightness > _EMPTY * brightness.max()]
    low = np.maximum(np.minimum(sources.min(0) - coarse.grid.spacing, grid.low), -reach)
    high = np.minimum(np.maximum(sources.max(0) + coarse.grid.spacing, grid.low + grid.fov), reach)
    fine = _WideGrid.of(pool, grid, MODELLED[grid.ndim], low, high)
    fit, inside = _WideImageFit(pool.where(fine.holds(pool.trajectory)), fine, grid), fine.inside(grid, 0.8)
    expected = _resampled(_dilated(brightness / brightness.max()), coarse.grid, fine.grid)
    images = fit.compact(inside, np.where(inside, 1, expected * (expected > _EMPTY)), 2, 12) * ~inside
    share = fit.power(fit.transform(images)) / fit.power(fit.pool.samples)
    return OutsideSignal(images, patterns * scale, np.array(fine.grid.spacing), fit.transform.centre, np.asarray(share))


def _unaliased_reach(kspace: KSpace, grid: Grid) -> tuple[Float[np.ndarray, " d"], bool]:
    """How far along each axis signal is not aliased, in mm, and whether all readouts are parallel."""
    steps = sample_steps(*labelled_trajectory(kspace[:: -(-len(kspace) // 16)])).reshape(-1, grid.ndim)
    lengths = np.linalg.norm(steps, axis=1)
    if not lengths.any():
        return np.abs(grid.low), True
    directions = np.abs(steps[lengths > 0] / lengths[lengths > 0, None])
    reach = min(0.5 / np.median(lengths[lengths > 0]), grid.fov.max())
    parallel = bool(np.ptp(directions, axis=0).max() < 0.05)
    return np.maximum(reach * (directions.max(0) > 0.7), np.abs(grid.low)), parallel


def _independent_groups(kspace: KSpace, parallel: bool) -> Int[np.ndarray, " M"]:
    """A label for each pooled sample: its readout, or one of its own if no other readout crosses that."""
    labels, used = kspace.readouts, np.ones(kspace.samples[:, 0].shape) if kspace.weights is None else kspace.weights
    if kspace.trajectory.ndim == 2:
        labels, used = labels[:1], used.sum(0)
    groups = np.arange(labels.size) if parallel else np.cumsum(np.diff(labels, prepend=-1).ravel() != 0)
    return groups[np.ravel(used) > 0]


class _WideGrid(NamedTuple):
    """Voxels that reach beyond the field of view, for the samples within `band` cycles/mm."""

    grid: Grid
    band: Float[np.ndarray, " d"]

    @classmethod
    def of(cls, pool: Pool, grid: Grid, cycles: float, low: np.ndarray, high: np.ndarray) -> "_WideGrid":
        band = np.minimum(np.minimum(cycles / grid.fov.max(), nyquist(grid)), np.abs(pool.trajectory).max(0))
        spacing = 0.5 / np.maximum(_OVERSAMPLING * band, 1 / grid.fov)
        shape = np.ceil((high - low) / spacing) + 2
        return cls(make_grid(shape, spacing, (low + high - (shape - 1) * spacing) / 2), band)

    def holds(self, trajectory: Float[np.ndarray, "M d"]) -> Bool[np.ndarray, " M"]:
        return (np.abs(trajectory) <= 1.001 * self.band).all(1)

    def inside(self, grid: Grid, margin: float) -> Bool[np.ndarray, "*shape"]:
        """The voxels in the field of view of `grid`, or within `margin` voxels of it."""
        limit = grid.fov / 2 + margin * np.array(self.grid.spacing)
        return (np.abs(self.grid.points - (grid.low + grid.fov / 2)) <= limit).all(-1)


class _WideImageFit:
    """Coil images on `box` from the samples of `pool`."""

    def __init__(self, pool: Pool, box: _WideGrid, grid: Grid) -> None:
        self.pool, self.transform = pool, GridTransform(box.grid, pool.trajectory, len(pool.samples), 5e-3)
        self._density = density_weights(pool.trajectory * box.grid.fov, pool.weights) / np.float32(box.grid.size)
        self._emphasis = self._density * (1 + np.linalg.norm(pool.trajectory * grid.fov.max(), axis=1)) ** 2
        self._adjoint = self.transform.adjoint(self._density * pool.samples)

    def images(self, sizes: Float[np.ndarray, "*shape"], iterations: int) -> Images:
        """The coil images that fit the samples with the least norm, in units of `sizes`."""

        def normal(images: Images) -> Images:
            return self.transform.adjoint(self._density * self.transform(images))

        return conjugate_gradients(normal, self._adjoint, iterations, scale=sizes.astype(np.float32) ** 2)

    def compact(
        self, inside: Bool[np.ndarray, "*shape"], sizes: Float[np.ndarray, "*shape"], rounds: int, iterations: int
    ) -> Images:
        for _ in range(rounds):
            images = self.images(sizes, iterations)
            brightness = _dilated(_root_sum_of_squares(images)) * (sizes > 0)
            level = np.quantile(brightness[inside], 0.7) + 1e-30
            sizes = np.where(inside, 1, np.minimum(brightness / level, 1.5))
        return images

    def power(self, samples: Complex[np.ndarray, "C M"]) -> float:
        return float((np.abs(samples) ** 2 @ self._emphasis).sum())

    def unexplained(self, images: Images) -> float:
        return self.power(self.transform(images) - self.pool.samples) / (self.power(self.pool.samples) or 1)


def _root_sum_of_squares(images: Images) -> Float[np.ndarray, "*shape"]:
    return np.linalg.norm(images, axis=0)


def _dilated(brightness: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
    from scipy.ndimage import gaussian_filter

    return np.sqrt(gaussian_filter(brightness**2, 0.7))


def _resampled(values: Float[np.ndarray, "*shape"], grid: Grid, onto: Grid) -> Float[np.ndarray, "*onto"]:
    from scipy.ndimage import map_coordinates

    return map_coordinates(values, np.moveaxis((onto.points - grid.origin) / grid.spacing, -1, 0), order=1)
