"""How well k-space samples match a reference that has moved and is seen through unknown coils.

The samples of a coil are modelled as the spectrum of the reference times a polynomial in space, which stands for the
gain, the coil's sensitivity and any smooth phase, after a rigid motion common to all coils. Only the centre of k-space
is used, where breathing does not yet scramble the phases, and each radius in it counts about equally: without that the
few central samples, which fit any object, would decide.
"""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

from ...._core.image import Image

_BAND = 8.0  # the radius used, in cycles over the object's width
_WIDEST_BAND, _ENOUGH_SAMPLES = 10.0, 150  # the band grows up to this radius until it holds this many samples
_OVERSAMPLING = 3.0  # of the tabulated spectrum, enough for linear interpolation
_SHIFT, _TURN = 0.25, np.radians(20)  # the largest motion searched: in object widths, and about each axis
_MOST_SAMPLES, _MOST_COILS = 1000, 4
_FEWEST_SAMPLES = 30
_SAMPLES_PER_TERM = 6
_FLOOR = 0.005  # shells weaker than this share of the strongest are not raised further
_SEARCH_FREEDOM = 8  # the search over poses explains as much by chance as this many linear terms


class Match(NamedTuple):
    """`score` is the share of the signal explained beyond chance, from this many independent `samples`."""

    score: float
    samples: int


class KSpaceMatcher:
    """Tabulates the centre of a reference's spectrum once, to score many readings of the data against it."""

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
