"""Gradient delays, and the phase that follows a readout's direction, from the centre of k-space.

Each coil's k-space is one smooth function `B(k) c`, whichever way a readout crosses it. The delay and phase minimise

    |y exp(-i phase·direction) / gain - B(k + delay step) c|² + ridge |c|².

The coefficients `c` are eliminated at every step (variable projection: Golub and Pereyra, SIAM J Numer Anal 10:413,
1973). `B` spans any object where readouts cross densely, and the reference under smooth maps where they do not.
"""

import itertools
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Complex, Float, Inexact, Int

from .._core.arrays import changed
from .._core.blocks import squared_radius, whole_readouts
from .._core.gauss_newton import Quadratic, gauss_newton
from .._core.grid import Grid, centred_grid
from .._core.image import Image
from .._core.kspace import KSpace, delayed, gradient_directions, labelled_trajectory, renumbered, sample_steps
from .._core.pooling import pooled
from .._core.resources import cpu_cores, run_on_threads
from .._operator.fourier.grid_transform import GridTransform
from .corrections import Corrections, apply_corrections
from .smooth_maps import CosineBasis, aligned_reference
from .time_average import RADIUS, TimeAverage, central_samples

# For 2D and 3D: the most samples that are fitted, and the order of the maps' cosines. Maps need only be good enough
# not to hide a delay.
_MOST_SAMPLES, _ORDER = {2: 6000, 3: 3000}, {2: 9, 3: 4}
_FEWEST_READOUTS, _ITERATIONS = 6, 11
# In samples and radians: the step over which k-space is about linear, the one that ends the fit, and the longest last
# step of a fit that has settled.
_LONGEST_STEP, _LAST_STEP, _SETTLED = 0.4, 0.004, 0.05
# The ridge follows the share of the power that is unexplained, between these limits.
_LEAST_RIDGE, _FIRST_RIDGE = 1e-6, 1e-2
# Smaller flaws than these, in samples and radians, are not worth correcting.
_LEAST_DELAY, _LEAST_PHASE = 0.03, 0.02
# The least mean square of a flaw's components, in standard errors, that counts as evidence.
_EVIDENCE = 8.0
# A delay is determined once its standard error is below this many samples.
_DETERMINED = 0.1
# Against a reference: the rounds of moving it, and the cells of k-space that this takes.
_ROUNDS, _FEWEST_CELLS = 3, 100
# A long readout counts as pieces of this many samples when errors are judged.
_PIECE = 32


class CentralReadouts(NamedTuple):
    """The parts of the readouts near the centre of k-space, with positions in cycles/mm.

    `steps` and `bends` are the first and second differences of the trajectory along a readout, and `directions` the
    readout gradient over its greatest strength. `readout` and `frame` number those that a sample belongs to.
    """

    samples: Complex[np.ndarray, "n C"]
    trajectory: Float[np.ndarray, "n d"]
    steps: Float[np.ndarray, "n d"]
    bends: Float[np.ndarray, "n d"]
    directions: Float[np.ndarray, "n d"]
    root_weights: Float[np.ndarray, " n"]
    readout: Int[np.ndarray, " n"]
    frame: Int[np.ndarray, " n"]

    @classmethod
    def within(cls, kspace: KSpace, radius: float, piece: int | None = None) -> "CentralReadouts | None":
        """None if the readouts are too few, or all run one way so that a delay is only an offset.

        With `piece`, every run of that many samples counts as a readout.
        """
        k, labels = labelled_trajectory(kspace)
        samples = np.asarray(kspace.samples)
        weights = np.ones(samples[:, 0].shape, np.float32) if kspace.weights is None else np.asarray(kspace.weights)
        if k.ndim == 2:
            k, labels, weights, average = k[None], labels[None], weights.sum(0, keepdims=True), pooled(kspace).samples
            # Samples of no weight keep their places, as the steps along a readout need them.
            samples = np.zeros((1, *samples.shape[1:]), average.dtype)
            samples[0][:, weights[0] > 0] = average
        near = (squared_radius(k) <= radius**2) & (weights > 0)
        # Whole frames are drawn, so that each keeps its own gain.
        order = np.random.default_rng(0).permutation(len(k))
        frames = np.sort(order[: np.searchsorted(near.sum(1)[order].cumsum(), _MOST_SAMPLES[k.shape[-1]]) + 1])
        # From here on, one list of the readouts that pass the centre.
        frame, column = np.nonzero(whole_readouts(near[frames], labels[frames]))
        k, labels, near = (values[frames[frame], column] for values in (k, labels, near))
        if not len(k):
            return None
        k, runs = k.astype(float), renumbered(frame * weights.shape[1] + labels)
        steps = sample_steps(k, runs)
        at = np.flatnonzero(near & steps.any(-1))
        pieces = labels[at] + (column[at] // piece if piece else 0)
        readout = np.unique(2 * frame[at] * weights.shape[1] + pieces, return_inverse=True)[1]
        if not len(readout) or readout.max() + 1 < _FEWEST_READOUTS:
            return None
        kept = np.random.default_rng(0).random(readout.max() + 1)[readout] < _MOST_SAMPLES[k.shape[-1]] / len(readout)
        at = at[kept]
        values, directions = samples[frames[frame[at]], :, column[at]], gradient_directions(steps, runs)[at]
        if not values.any() or np.ptp(directions, axis=0).max() < 0.2:
            return None
        readout = np.unique(readout[kept], return_inverse=True)[1]
        values = (values / np.abs(values).max()).astype(complex)
        return cls(
            values,
            k[at],
            steps[at],
            sample_steps(steps, runs)[at],
            directions,
            np.ones(len(values)),
            readout,
            frame[at],
        )


def crossing_radius(kspace: KSpace, grid: Grid) -> float:
    """Out to where readouts cross densely enough to be compared with no reference, in cycles/mm."""
    k, labels = labelled_trajectory(kspace[:1])
    step = float(np.median(np.linalg.norm(sample_steps(k, labels), axis=-1)))
    usual = (3.1 if grid.ndim == 2 else 1.6) / grid.fov.max()
    return float(np.clip(2.6 * step, usual, 1.7 * usual))


def echo_delay(lines: CentralReadouts) -> float:
    """The delay along all axes alike that puts the mean echo at the centre of k-space."""
    power = np.vecdot(lines.samples, lines.samples).real ** 2
    places = np.vecdot(lines.trajectory, lines.steps) / np.vecdot(lines.steps, lines.steps)
    return (
        float(-np.average(places, weights=power))
        if np.abs(lines.bends).max() < 0.01 * np.abs(lines.steps).max()
        else 0.0
    )


class KSpaceBasis(Protocol):
    """A family of smooth k-spaces, linear in coefficients that are expected to be about equally large."""

    def columns(self, k: Float[np.ndarray, "n d"]) -> Complex[np.ndarray, "n J"]: ...

    def changes(
        self, k: Float[np.ndarray, "n d"], columns: Complex[np.ndarray, "n J"], coefficients: Complex[np.ndarray, "J C"]
    ) -> Complex[np.ndarray, "P n C"]:
        """The derivative along each axis of k-space, followed by any other changes that should not count as flaws."""


class AnyObject:
    """The k-space of anything in the field of view, or more faintly within twice that, out to `radius` cycles/mm."""

    def __init__(self, grid: Grid, radius: float) -> None:
        width = grid.fov.max()
        step = 0.5 / (radius + 1 / width)
        points = centred_grid([2 * int(width / step) + 1] * grid.ndim, [step] * grid.ndim).points  # type: ignore[arg-type]
        # Cosines and sines cover each point and its mirror image.
        points = points.reshape(-1, grid.ndim)[points.size // grid.ndim // 2 :]
        near = (np.linalg.norm(points, axis=1) <= width) & (np.abs(points) <= grid.fov + step).all(1)
        self._points = 2 * np.pi * points[near]
        inside = (np.abs(self._points) <= np.pi * (grid.fov + step)).all(1)
        self._sizes = np.tile(np.where(inside, 1, 0.2), 2)

    def columns(self, k: Float[np.ndarray, "n d"]) -> Complex[np.ndarray, "n J"]:
        phase = (k @ self._points.T).astype(np.float32)
        return np.hstack([np.cos(phase), np.sin(phase)]) * self._sizes

    def changes(
        self, k: Float[np.ndarray, "n d"], columns: Complex[np.ndarray, "n J"], coefficients: Complex[np.ndarray, "J C"]
    ) -> Complex[np.ndarray, "P n C"]:
        cosines, sines = np.split(coefficients, 2)
        return np.stack(
            [_matmul(columns, np.vstack([x[:, None] * sines, -x[:, None] * cosines])) for x in self._points.T]
        )


class KnownObject:
    """The k-space of `image` on `voxels` under smooth maps. Any further motion up to second order is no flaw."""

    def __init__(self, image: Complex[np.ndarray, "*shape"], voxels: Grid, grid: Grid) -> None:
        basis, self._voxels = CosineBasis(grid, order=_ORDER[grid.ndim]), voxels
        self._image, self._functions = image, basis.maps(np.eye(len(basis)), voxels)
        self._points = np.moveaxis(voxels.points, -1, 0)
        terms = [np.ones(voxels.shape), *(self._points / grid.fov.max())]
        fields = [a * b for a, b in itertools.combinations_with_replacement(terms, 2)]
        self._moves = [slope * field for slope in np.gradient(image) for field in fields]

    def columns(self, k: Float[np.ndarray, "n d"]) -> Complex[np.ndarray, "n J"]:
        return self._sampled(self._image * self._functions, k).T

    def changes(
        self, k: Float[np.ndarray, "n d"], columns: Complex[np.ndarray, "n J"], coefficients: Complex[np.ndarray, "J C"]
    ) -> Complex[np.ndarray, "P n C"]:
        maps = np.tensordot(coefficients.T, self._functions, 1)
        images = np.stack([*(-2j * np.pi * self._points * self._image), *self._moves])[:, None] * maps
        return (
            self._sampled(images.reshape(-1, *self._voxels.shape), k).reshape(len(images), len(maps), -1).swapaxes(1, 2)
        )

    def _sampled(self, images: np.ndarray, k: Float[np.ndarray, "n d"]) -> Complex[np.ndarray, "count n"]:
        return GridTransform(self._voxels, k, len(images), 1e-3)(images).astype(complex)


def _matmul(matrix: Inexact[np.ndarray, "n J"], values: Complex[np.ndarray, "J C"]) -> Complex[np.ndarray, "n C"]:
    """A product that does not make a real matrix complex."""
    if np.iscomplexobj(matrix):
        return matrix @ values
    return (matrix @ np.ascontiguousarray(values, complex).view(float)).view(complex)


class Timing(NamedTuple):
    """`found` holds what the data support. If the delay is not `determined`, they say little about it either way."""

    found: Corrections
    determined: bool


def fit_timing(lines: CentralReadouts, basis: KSpaceBasis, start: Corrections | None = None) -> Timing:
    """Gauss-Newton steps from `start`, or else from no flaw and from the delay that centres the echoes."""
    fit = _TimingFit(lines, basis)
    starts = [fit.packed(start or Corrections())]
    if start is None and abs(echo := echo_delay(lines)) > 0.5:
        starts.append(fit.packed(Corrections(echo * np.eye(lines.steps.shape[1]))))
    values = min(starts, key=lambda values: fit.expand(values).value) if len(starts) > 1 else starts[0]
    # The objective changes with each reweighting, so steps cannot be judged by it. They are kept short instead.
    last = gauss_newton(
        fit.expand_and_reweigh, values, _ITERATIONS, fit.converged, improves=lambda *_: True, longest_step=_LONGEST_STEP
    )
    values, covariance = last.trial, last.local.aux.covariance

    def supported(part: slice, least: float) -> bool:
        size = values[part] @ np.linalg.pinv(covariance[part, part]) @ values[part] / len(values[part])
        return bool(size > _EVIDENCE and np.abs(values[part]).max() > least)

    settled, (delay, phase) = np.abs(values - last.point).max() < _SETTLED, fit.unpacked(values)
    delays, phases = slice(len(fit.tensors)), slice(len(fit.tensors), None)
    found = Corrections(
        delay if settled and supported(delays, _LEAST_DELAY) else None,
        phase=phase if settled and supported(phases, _LEAST_PHASE) else None,
    )
    return Timing(found, bool(settled and covariance.diagonal()[delays].max() < _DETERMINED**2))


class _Misfit(NamedTuple):
    """The `covariance` of the unknowns, and the weighted samples with their `residual`."""

    covariance: Float[np.ndarray, "p p"]
    measured: Complex[np.ndarray, "n C"]
    residual: Complex[np.ndarray, "n C"]


class _TimingFit:
    """The unknowns are the delays and the phase along the axes that the readouts span."""

    def __init__(self, lines: CentralReadouts, basis: KSpaceBasis) -> None:
        self.lines, self.basis = lines, basis
        powers, vectors = np.linalg.eigh(lines.directions.T @ lines.directions)
        self.axes = vectors.T[powers > 1e-3 * powers.max()]
        pairs = itertools.combinations_with_replacement(self.axes, 2)
        tensors = np.array([np.outer(a, b) + np.outer(b, a) for a, b in pairs])
        self.tensors = tensors / np.linalg.norm(tensors, axis=(1, 2), keepdims=True)
        self._frame_of = np.zeros(lines.readout.max() + 1, int)
        self._frame_of[lines.readout] = lines.frame
        self._gains = np.ones(lines.frame.max() + 1, complex)
        self._robust_weights = np.ones(len(self._frame_of))
        self._ridge = self._previous_ridge = _FIRST_RIDGE

    def packed(self, found: Corrections) -> Float[np.ndarray, " p"]:
        delay, phase = (0.0 if value is None else np.asarray(value) for value in (found.delay, found.phase))
        return np.r_[(self.tensors * delay).sum((1, 2)), (self.axes * phase).sum(1)]

    def unpacked(self, values: Float[np.ndarray, " p"]) -> tuple[Float[np.ndarray, "d d"], Float[np.ndarray, " d"]]:
        return np.tensordot(values[: len(self.tensors)], self.tensors, 1), values[len(self.tensors) :] @ self.axes

    def expand(self, values: Float[np.ndarray, " p"]) -> Quadratic:
        """Half the objective about `values`, with all other unknowns eliminated."""
        from scipy.linalg import cho_factor, cho_solve

        lines, (delay, phase) = self.lines, self.unpacked(values)
        k = delayed(lines.trajectory, lines.steps, lines.bends, delay)
        root_weights = lines.root_weights * self._robust_weights[lines.readout]
        factors = root_weights * np.exp(-1j * lines.directions @ phase) / self._gains[lines.frame]
        measured = lines.samples * factors[:, None]
        plain = self.basis.columns(k)
        columns = plain * root_weights[:, None]
        gram = np.add(*run_on_threads(lambda half: half.conj().T @ half, np.array_split(columns, 2), cpu_cores()))
        factor = cho_factor(gram + self._ridge * np.trace(gram).real / len(k) * np.eye(len(gram)), check_finite=False)

        def fitted(targets: np.ndarray) -> np.ndarray:
            right = _matmul(columns.conj().T, targets)
            # A real factor solves the real and imaginary parts side by side, and is not made complex.
            solved = cho_solve(factor, right.view(gram.dtype), check_finite=False)
            return np.ascontiguousarray(solved).view(complex)

        coefficients = fitted(measured)
        residual = measured - _matmul(columns, coefficients)
        changes = self.basis.changes(k, plain, coefficients) * root_weights[:, None]
        slopes, others = changes[: k.shape[1]], changes[k.shape[1] :]
        by_delay = np.einsum("pnd,dnc->pnc", lines.steps @ self.tensors, slopes)
        by_phase = 1j * (self.axes @ lines.directions.T)[..., None] * (measured - residual)
        jacobian = np.concatenate([by_delay, by_phase, others]).transpose(1, 2, 0)
        flat = jacobian.reshape(len(k), -1)
        projected = (flat - _matmul(columns, fitted(flat))).reshape(jacobian.shape)
        curvature = np.tensordot(jacobian.conj(), projected, ((0, 1), (0, 1))).real
        cost = np.vdot(measured, residual).real
        gradient = -np.tensordot(jacobian.conj(), residual, ((0, 1), (0, 1))).real
        # A flaw that the samples do not show stays near zero, and keeps a standard error of about one.
        noise, flaws, nuisance = cost / (2 * measured.size), slice(len(values)), slice(len(values), None)
        prior = noise * (np.arange(len(curvature)) < len(values)) + 1e-6 * curvature.diagonal()
        curvature += np.diag(prior)
        gradient[flaws] += prior[flaws] * values
        # The Schur complement takes out the changes that are no flaws.
        coupling = curvature[flaws, nuisance] @ np.linalg.pinv(curvature[nuisance, nuisance], hermitian=True)
        eliminate = np.hstack([np.eye(len(values)), -coupling])
        gradient, curvature = eliminate @ gradient, eliminate @ curvature[:, flaws]
        inverse = np.linalg.pinv(curvature, hermitian=True)

        # Errors are alike within a readout, and within a frame if the body moves, so they are summed there first:
        # the sandwich covariance of Liang and Zeger, Biometrika 73:13, 1986.
        terms = np.einsum("ncp,nc->np", projected.conj(), residual).real @ (inverse @ eliminate).T
        groups = lines.frame if len(self._gains) >= 4 * len(values) else lines.readout
        sums = np.stack([np.bincount(groups, term) for term in terms.T])
        inflation = 1 + (3 * len(values) / sums.shape[1]) ** 2
        covariance = inflation * sums @ sums.T + noise * inverse
        return Quadratic(cost / 2, gradient, curvature, _Misfit(covariance, measured, residual))

    def expand_and_reweigh(self, values: Float[np.ndarray, " p"]) -> Quadratic:
        local = self.expand(values)
        self._reweigh(local.aux.measured, local.aux.residual)
        return local

    def converged(self, _: Quadratic, step: Float[np.ndarray, " p"], __: float) -> bool:
        return bool(np.abs(step).max() < _LAST_STEP and self._ridge > self._previous_ridge / 4)

    def _reweigh(self, measured: Complex[np.ndarray, "n C"], residual: Complex[np.ndarray, "n C"]) -> None:
        """Set the ridge, give each frame with enough readouts its own gain, and discount readouts that fit badly."""
        unexplained = np.vdot(residual, residual).real / np.vdot(measured, measured).real
        self._previous_ridge, self._ridge = self._ridge, float(np.clip(unexplained, _LEAST_RIDGE, _FIRST_RIDGE))
        lines, model = self.lines, measured - residual
        products, powers = np.vecdot(model, measured), np.vecdot(model, model).real
        sums = np.bincount(lines.frame, products.real) + 1j * np.bincount(lines.frame, products.imag)
        free = (np.bincount(self._frame_of) >= 5) & (sums != 0)
        if free.sum() > 1:
            factors = sums[free] / np.bincount(lines.frame, powers)[free]
            self._gains[free] *= factors / np.abs(factors).mean()
        misfits = np.bincount(lines.readout, np.vecdot(residual, residual).real) / self._robust_weights**2
        misfits /= np.bincount(lines.readout)
        self._robust_weights = (1 + misfits / (10 * np.median(misfits) + 1e-30)) ** -0.5


def timing_against(reference: Image, kspace: KSpace, start: Corrections) -> Corrections:
    """`start` with the delay and phase under which the reference, roughly moved, explains the nominal `kspace` best.

    It is for readouts that hardly cross: spirals, EPI and very few spokes.
    """
    grid = reference.grid
    lines = CentralReadouts.within(kspace, RADIUS[grid.ndim] / grid.fov.max(), _PIECE)
    if lines is None:
        return start
    lines = lines._replace(root_weights=(1 + np.linalg.norm(lines.trajectory * grid.fov, axis=1)) / RADIUS[grid.ndim])
    found = start
    for _ in range(_ROUNDS):
        central, cells = central_samples(
            pooled(apply_corrections(Corrections(found.delay, phase=found.phase), kspace)), grid
        )
        if cells < _FEWEST_CELLS:
            return start
        average = TimeAverage(central, cells, grid)
        image = aligned_reference(reference, average, CosineBasis(grid)).image
        previous, timing = found, fit_timing(lines, KnownObject(image, average.grid, grid), found).found
        found = changed(start, delay=timing.delay, phase=timing.phase)
        if found.delay is None or (previous.delay is not None and np.abs(found.delay - previous.delay).max() < 0.05):
            break
    return found
