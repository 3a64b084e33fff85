"""How alike k-space data and a reference are: by their images' edges, or in the centre of k-space."""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

from .._core.edge_directions import edge_directions
from .._core.grid import centred_grid
from .._core.image import Image
from .._core.kspace import find_readouts
from .._core.pooling import Pool, covered_radius, density_weights
from .._operator.fourier.grid_transform import GridTransform
from .._operator.resampling import resample
from ._scan import Block, Frame

Axes = tuple[tuple[int, ...], tuple[int, ...]]

# In cycles across the widest field of view, for 2D and 3D: the band of the images, and the least that will do.
_EDGE_BAND, _LEAST_EDGE_BAND = {2: 24.0, 3: 12.0}, {2: 10.0, 3: 6.0}
# The largest shift searched, as a share of the widest field of view.
_EDGE_SHIFT = 0.12

# Of the match in k-space.
_BAND = 8.0  # the radius used, in cycles over the object's width
_WIDEST_BAND, _ENOUGH_SAMPLES = 10.0, 150  # the band grows up to this radius until it holds this many samples
_OVERSAMPLING = 3.0  # of the tabulated spectrum, enough for linear interpolation
_SHIFT, _TURN = 0.25, np.radians(20)  # the largest motion searched: in object widths, and about each axis
_MOST_SAMPLES, _MOST_COILS = 1000, 4
_FEWEST_SAMPLES = 30
_SAMPLES_PER_TERM = 6
_FLOOR = 0.005  # shells weaker than this share of the strongest are not raised further
_SEARCH_FREEDOM = 8  # the search over poses explains as much by chance as this many linear terms

# Samples in a shell of k-space, and the most that one may exceed nine tenths of them.
_SHELL, _OVER_SHELL = 64, 2.0
_SHORTEST_SPOKE = 16  # samples


def edge_correlations(pool: Pool, reference: Image) -> dict[Axes, float]:
    """A correlation for each order and direction in which the image's axes could be the reference's, or for none.

    It needs enough samples for an image. In return it is blind to phase, coils and contrast.
    """
    from scipy import fft

    grid, width = reference.grid, reference.grid.fov.max()
    pool = pool.where(np.linalg.norm(pool.trajectory, axis=1) <= _EDGE_BAND[grid.ndim] / width)
    if not pool.samples.any():
        return {}
    density = density_weights(pool.trajectory * grid.fov, pool.weights)
    band = min(1.3 * covered_radius(pool, density, grid), _EDGE_BAND[grid.ndim] / width)
    if band * width < _LEAST_EDGE_BAND[grid.ndim]:
        return {}
    # Odd, so that reversing an axis keeps its centre.
    count = 2 * int(1.3 * band * width) + 1
    cube = centred_grid([count] * grid.ndim, [(1 + _EDGE_SHIFT) * width / count] * grid.ndim)  # type: ignore[arg-type]
    taper = np.maximum(1 - (np.linalg.norm(pool.trajectory, axis=1) / band) ** 4, 0)
    images = GridTransform(cube, pool.trajectory, len(pool.samples), 1e-2).adjoint(
        pool.samples / np.abs(pool.samples).max() * density * taper
    )
    own = np.linalg.norm(images, axis=0)

    # The faces of the field of view look alike whichever way round they are.
    inside = (np.abs(cube.points) < grid.fov / 2 - cube.spacing).all(-1)
    known = np.asarray(
        resample(np.abs(reference.array / np.abs(reference.array).max()), grid, cube, ((True, True),) * grid.ndim)
    )
    if not inside.any():
        return {}
    expected, axes = edge_directions(known) * inside, tuple(range(1, grid.ndim + 1))
    shape = [fft.next_fast_len(count + int(_EDGE_SHIFT * count), real=True)] * grid.ndim
    spectrum, window = fft.rfftn(expected, shape, axes).conj(), fft.rfftn(inside.astype(np.float32), shape).conj()
    shifts = np.ix_(*[np.arange(-int(_EDGE_SHIFT * count), int(_EDGE_SHIFT * count) + 1)] * grid.ndim)
    edges, pairs = edge_directions(own), list(itertools.combinations_with_replacement(range(grid.ndim), 2))
    found = {}
    for order, flips in itertools.product(
        itertools.permutations(range(grid.ndim)), itertools.product((1, -1), repeat=grid.ndim)
    ):
        turned = np.stack(
            [
                flips[i] * flips[j] * edges[pairs.index((min(order[i], order[j]), max(order[i], order[j])))]
                for i, j in pairs
            ]
        )
        turned = turned.transpose(0, *np.add(order, 1))[:, *(slice(None, None, flip) for flip in flips)]
        products = fft.irfftn((fft.rfftn(turned, shape, axes) * spectrum).sum(0), shape)[shifts]
        powers = fft.irfftn(fft.rfftn((turned**2).sum(0), shape) * window, shape)[shifts]
        found[order, flips] = float((products / np.sqrt(np.maximum(powers * (expected**2).sum(), 1e-30))).max())
    return found


# How well k-space samples match a reference that has moved and is seen through unknown coils.


class Match(NamedTuple):
    """`score` is the share of the signal explained beyond chance, from this many independent `samples`."""

    score: float
    samples: int


class KSpaceMatcher:
    """Tabulates the centre of a reference's spectrum once, to score many readings of the data against it.

    The samples of a coil are modelled as the spectrum of the reference times a polynomial in space, which stands for
    the gain, the coil's sensitivity and any smooth phase, after a rigid motion common to all coils. Only the centre of
    k-space is used, where breathing does not yet scramble the phases, and each radius in it counts about equally:
    without that the few central samples, which fit any object, would decide.
    """

    def __init__(self, reference: Image) -> None:
        array, axes = np.asarray(reference.array), reference.grid.axes
        array = (array / np.abs(array).max()).astype(np.complex64)
        self.ndim = array.ndim
        magnitude = np.abs(array)
        profiles = [magnitude.sum(tuple(set(range(self.ndim)) - {axis}), float) for axis in range(self.ndim)]
        self.middle = np.array([np.average(x, weights=p) for x, p in zip(axes, profiles, strict=True)])
        axes = [x - middle for x, middle in zip(axes, self.middle, strict=True)]
        variances = np.array([np.average(x**2, weights=p) for x, p in zip(axes, profiles, strict=True)])
        self.widths = np.maximum(np.sqrt(12 * variances), reference.spacing)  # those of a uniform box
        self.width = self.widths.max()
        self.nyquist = 0.5 / np.array(reference.spacing)
        self.steps = 1 / (_OVERSAMPLING * self.widths)
        self.reach = np.ceil(_WIDEST_BAND / self.width / self.steps).astype(int) + 1
        self.table = self._tabulate(array, axes)

    def match(self, samples: Complex[np.ndarray, "coils M"], k: Float[np.ndarray, "M d"]) -> Match | None:
        """The best match over all poses, or None if too few samples lie in the centre of k-space."""
        chosen = self._independent(k)
        count = len(chosen)
        if count < _FEWEST_SAMPLES:
            return None
        k = k[chosen].astype(float)
        radius = np.linalg.norm(k, axis=1) * self.width
        values = samples[:, chosen].T * np.exp(2j * np.pi * k @ self.middle)[:, None]
        if not values.any():
            return Match(0.0, count)
        values = values / np.abs(values).max()
        weights = _flattening(values, radius)
        left, strengths, _ = np.linalg.svd(values * weights[:, None], full_matrices=False)
        values = (left * strengths)[:, :_MOST_COILS]
        terms = max(n for n in (1, 1 + self.ndim, self.table.shape[-1]) if _SAMPLES_PER_TERM * n <= count)
        # The first search tapers off the outer samples, which widens the peak it has to find.
        taper = np.exp(-((radius / (0.6 * _BAND)) ** 2))
        pose = self._best_shift(values * taper[:, None], k, weights * taper, terms)
        pose, _ = self._refine(pose, values * taper[:, None], k, weights * taper, terms)
        _, misfit = self._refine(pose, values, k, weights, terms)
        # A few strong samples are matched by chance more easily than many. Gaussian ones give `count`.
        power = (np.abs(values) ** 2).sum(1)
        effective = min(count, 2 * power.sum() ** 2 / (power**2).sum())
        chance = (terms + _SEARCH_FREEDOM) / effective
        return Match(max(0.0, 1 - misfit / max(1 - chance, 0.1)), count)

    def _tabulate(self, array: np.ndarray, axes: list[np.ndarray]) -> Complex[np.ndarray, "*lattice terms"]:
        """The spectra of the reference times each monomial up to second order, lowest order first."""
        spectra: dict[tuple[int, ...], np.ndarray] = {(): array}
        for x, step, reach, width in zip(axes, self.steps, self.reach, self.widths, strict=True):
            waves = np.exp(-2j * np.pi * np.outer(x, step * np.arange(-reach, reach + 1)))
            factors = [(waves * (x[:, None] / width) ** power).astype(np.complex64) for power in range(3)]
            spectra = {
                (*powers, power): np.tensordot(partial, factors[power], (0, 0))
                for powers, partial in spectra.items()
                for power in range(3 - sum(powers))
            }
        return np.stack([spectra[powers] for powers in sorted(spectra, key=sum)], -1)

    def _independent(self, k: Float[np.ndarray, "M d"]) -> Int[np.ndarray, " n"]:
        """The latest sample in each cell of the band. Samples that share a cell say the same about the object."""
        radius = np.linalg.norm(k, axis=1) * self.width
        inside = np.flatnonzero((radius <= _WIDEST_BAND) & (np.abs(k) <= self.nyquist * 1.001).all(1))[::-1]
        cells = np.round(k[inside] * self.widths).astype(int) @ (4 * int(_WIDEST_BAND)) ** np.arange(self.ndim)
        chosen = inside[np.unique(cells, return_index=True)[1]]
        chosen = chosen[np.argsort(radius[chosen])][: max(_ENOUGH_SAMPLES, (radius[chosen] <= _BAND).sum())]
        # Where there are too many, the crowded outer shells are thinned most.
        draws = np.random.default_rng(0).random(len(chosen)) * (1 + radius[chosen])
        return chosen[np.argsort(draws)[:_MOST_SAMPLES]]

    def _basis(self, k: np.ndarray, weights: np.ndarray, terms: int) -> Complex[np.ndarray, "M terms"]:
        """Orthonormal columns that span what the reference can produce at `k`."""
        position = k / self.steps + self.reach
        low = np.floor(position).astype(int)
        corners = np.array(list(itertools.product((0, 1), repeat=self.ndim)))[:, None]
        shares = np.abs(1 - corners - (position - low)).prod(-1)
        values = self.table[(*np.moveaxis(low + corners, -1, 0), slice(terms))]
        return np.linalg.qr(np.einsum("cm,cmt->mt", shares * weights, values))[0]

    def _best_shift(self, values: np.ndarray, k: np.ndarray, weights: np.ndarray, terms: int) -> np.ndarray:
        """The pose without rotation that fits best, from a grid of shifts."""
        steps = np.linspace(-_SHIFT, _SHIFT, 9)
        waves = np.ones((1, len(k)), np.complex64)
        for component in k.T:
            factor = np.exp(2j * np.pi * self.width * np.outer(steps, component)).astype(np.complex64)
            waves = (waves[:, None] * factor).reshape(-1, len(k))
        products = self._basis(k, weights, terms).conj()[:, :, None] * values[:, None]
        explained = np.linalg.norm(waves @ products.reshape(len(k), -1).astype(np.complex64), axis=1)
        best = np.unravel_index(explained.argmax(), (len(steps),) * self.ndim)
        return np.concatenate([steps[list(best)], np.zeros(3 if self.ndim == 3 else 1)])

    def _refine(
        self, pose: np.ndarray, values: np.ndarray, k: np.ndarray, weights: np.ndarray, terms: int
    ) -> tuple[np.ndarray, float]:
        """The nearest best pose (a shift in object widths, then a rotation vector) and the share left unexplained."""
        from scipy.optimize import least_squares
        from scipy.spatial.transform import Rotation

        d, values = self.ndim, values / np.linalg.norm(values)
        bases: dict[bytes, np.ndarray] = {}

        def residual(pose: np.ndarray) -> np.ndarray:
            if (key := pose[d:].tobytes()) not in bases:
                turn = Rotation.from_rotvec(np.concatenate([np.zeros(3), pose[d:]])[-3:]).as_matrix()[:d, :d]
                bases[key] = self._basis(k @ turn, weights, terms)
            shifted = values * np.exp(2j * np.pi * self.width * k @ pose[:d])[:, None]
            return (shifted - bases[key] @ (bases[key].conj().T @ shifted)).ravel().view(float)

        limits = np.where(np.arange(len(pose)) < d, 1.1 * _SHIFT, _TURN)
        # The first trust region is as large as the start, so the search runs on a copy moved away from zero.
        found = least_squares(
            lambda moved: residual(moved - 1), pose + 1, bounds=(1 - limits, 1 + limits), ftol=3e-3, max_nfev=10
        )
        return found.x - 1, 2 * found.cost


def _flattening(values: Complex[np.ndarray, "M coils"], radius: Float[np.ndarray, " M"]) -> Float[np.ndarray, " M"]:
    """Weights that even out the fall of the signal with radius, without raising shells that hold next to nothing."""
    power = (np.abs(values) ** 2).sum(1)
    near = np.exp(-2 * (radius[:, None] - radius) ** 2)
    level = np.exp(near @ np.log(power + 1e-12) / near.sum(1) / 2)
    return 1 / (level + _FLOOR * level.max())


# A view of the samples that spikes, gradient delays and eddy currents leave alone. It estimates none of them.


def robust_frame(frames: list[Frame]) -> Frame:
    """All frames as one, in the file's own coordinates, whatever their units."""
    blocks = [block for frame in frames for block in frame]
    return [_with_magnitude_projections(block) for block in _without_spikes(blocks)]


def _without_spikes(blocks: Frame) -> Frame:
    """Each sample is limited to the level of those at its distance from the centre of k-space."""
    from scipy.ndimage import percentile_filter

    points = np.vstack([block.coordinates for block in blocks])
    order = np.argsort(np.linalg.norm(points / (np.abs(points).max(0) + 1e-30), axis=1))
    sizes = np.concatenate([np.abs(block.samples).max(0) for block in blocks])
    limits = np.empty_like(sizes)
    limits[order] = _OVER_SHELL * percentile_filter(sizes[order], 90, _SHELL)
    factors = np.divide(limits, sizes, out=np.ones(len(sizes), np.float32), where=sizes > limits)
    parts = np.split(factors, np.cumsum([len(block.coordinates) for block in blocks])[:-1])
    return [block._replace(samples=block.samples * part) for block, part in zip(blocks, parts, strict=True)]


def _with_magnitude_projections(block: Block) -> Block:
    """A spoke's Fourier transform is a projection of the object. A delay along the spoke, and a phase that follows its
    direction, change only that projection's phase, so each spoke is replaced by the spectrum of its magnitude."""
    labels = find_readouts(block.coordinates) if block.readouts is None else block.readouts
    samples, edges = block.samples.astype(np.complex64), np.flatnonzero(np.diff(labels)) + 1
    for values, points in zip(np.split(samples, edges, 1), np.split(block.coordinates, edges), strict=True):
        if (steps := _steps_along_spoke(points)) is not None:
            count = 2 * len(steps)
            projection = np.abs(np.fft.ifft(values, count))
            ramp = np.exp(-2j * np.pi * steps[0] * np.fft.fftfreq(count))
            values[...] = np.fft.fft(projection * ramp)[:, : len(steps)]
    return block._replace(samples=samples)


def _steps_along_spoke(points: Float[np.ndarray, "n d"]) -> Float[np.ndarray, " n"] | None:
    """Each sample's place in steps from k = 0, or None unless they lie evenly on a line through that point."""
    if len(points) < _SHORTEST_SPOKE or not (step := (points[-1] - points[0]) / (len(points) - 1)).any():
        return None
    steps = points[0] @ step / (step @ step) + np.arange(len(points))
    on_line = np.abs(points - np.outer(steps, step)).max() < 0.1 * np.abs(step).max()
    return steps if on_line and steps[0] < 0 < steps[-1] else None
