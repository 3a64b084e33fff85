"""Smooth maps that carry a known image into the coils' data.

A map is a sum of cosines, whose coefficients `c` minimise `|y - F(map(c) image)|² + ridge |c|²`. The ridge is the one
of greatest marginal likelihood (MacKay, Neural Comput 4:415, 1992).

Maps that were fitted to the unmoved reference would imitate part of the motion, and the later fit would miss that part.
So a rough polynomial motion is fitted along with them, and then thrown away.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from .._core.arrays import along_axes
from .._core.grid import Grid, tiling_grid
from .._core.image import Image
from .._core.resources import cpu_cores, run_on_threads
from .._operator.resampling import open_faces, resample
from .time_average import Images, TimeAverage

Coefficients = Complex[np.ndarray, "maps J"]
Displacement = Float[np.ndarray, "*degrees d"]

# The highest order of the cosines in 2D and 3D, and the order from which the prior falls.
_ORDER, _KNEE = {2: 14, 3: 8}, 2.5
# The cosines span this many fields of view, so that a map need not be flat at the faces.
_SPAN = 1.2
# The model is never trusted beyond this relative error, even if it has enough freedom to fit the samples exactly.
_LEAST_ERROR = 0.01
# The expected displacement from a Legendre polynomial of each total degree, as a share of the field of view.
_EXPECTED = np.array([0.04, 0.02, *(0.006 * 0.55 ** np.arange(20))])
_DEGREE, _ITERATIONS = 7, 50
# Linear interpolation between voxels this much finer blurs the highest frequency by under 3 %.
_REFINEMENT = 4
# The maps are held stiff at first, so that the motion has the first claim on whatever both could explain.
_LEAST_RIDGES = {2: (1.0, 1e-1, 1e-2, 1e-3, 1e-7), 3: (1.0, 3e-2, 1e-3, 1e-7)}
# While this share of a volume's samples is unexplained, it gets fewer iterations and no stage with free maps. They are
# dear, and would move the maps by less than that error does.
_ROUGH, _ROUGH_ITERATIONS = 0.1, 20
# Under this ridge only a free constant is misfits of the maps.
_NO_MAPS = 300.0


class CosineBasis:
    """Products of cosines, each scaled by the size that its coefficient is expected to have.

    Args:
        grid: The field of view.
        free_constant: Leave the constant term unpenalised, so that no variation at all is a possible answer.
        order: The highest order of the cosines, if not the usual one.
    """

    def __init__(self, grid: Grid, free_constant: bool = False, order: int | None = None) -> None:
        self._grid, self._orders = grid, np.arange((order or _ORDER[grid.ndim]) + 1)
        self.free_constant = free_constant
        square = (np.indices((len(self._orders),) * grid.ndim) ** 2).sum(0)
        self._kept = square <= self._orders[-1] ** 2
        self._sizes = (1 + square[self._kept] / _KNEE**2) ** -2
        self._sizes[0] *= 100 if free_constant else 1

    def under(self, ridge: float) -> "CosineBasis":
        """Without the cosines that a relative `ridge` would suppress anyway."""
        order = math.ceil(_KNEE * max((10 / ridge) ** 0.25 - 1, 0.5) ** 0.5)
        return CosineBasis(self._grid, self.free_constant, min(order, len(self._orders) - 1))

    def __len__(self) -> int:
        return len(self._sizes)

    def maps(self, coefficients: Coefficients, at: Grid) -> Images:
        full = np.zeros((*self._kept.shape, len(coefficients)), coefficients.dtype)
        full[self._kept] = (coefficients * self._sizes).T
        return np.asarray(along_axes(full, self._cosines(at, coefficients.real.dtype)))

    def adjoint(self, images: Images, at: Grid) -> Coefficients:
        full = along_axes(np.moveaxis(images, 0, -1), [matrix.T for matrix in self._cosines(at, images.real.dtype)])
        return np.asarray(full)[:, self._kept] * self._sizes

    def _cosines(self, at: Grid, dtype: np.dtype) -> list[Float[np.ndarray, "n orders"]]:
        places = [(x - low) / fov for x, low, fov in zip(at.axes, self._grid.low, self._grid.fov, strict=True)]
        return [np.cos(np.pi * np.outer((x - 0.5) / _SPAN + 0.5, self._orders)).astype(dtype) for x in places]


class SmoothFit(NamedTuple):
    """The minimiser of `misfit + ridge * |coefficients|²`.

    Attributes:
        variance: The misfit that one independent sample is expected to leave.
        root: Times its conjugate transpose, the covariance of a map's coefficients.
        unexplained: The misfit as a share of the samples' power.
        degrees_of_freedom: The number of a map's coefficients that the data fix.
    """

    coefficients: Coefficients
    unexplained: float
    ridge: float
    variance: float
    root: Complex[np.ndarray, "J J"]
    degrees_of_freedom: float


def fit_smooth(average: TimeAverage, basis: CosineBasis, seen: Images, least_ridge: float = 1e-7) -> SmoothFit:
    """Maps that multiply `seen`, as smooth as the marginal likelihood of the data asks.

    If `seen` is one image, each coil gets a map. If it has an image for each coil, they all share one map.
    `least_ridge` is relative to the weight of the data on the smoothest variation.

    For `n` independent samples and the eigenvalues `p` of the normal equations, the ridge minimises
    `maps sum(log(1 + p / ridge)) + n log(least misfit)`.
    """
    grid = average.grid

    def columns(block: np.ndarray) -> Coefficients:
        functions = basis.maps(np.eye(len(basis), dtype=np.float32)[block], grid)
        return basis.adjoint(sum(image.conj() * average.normal(image * functions) for image in seen), grid)  # type: ignore[arg-type]

    gram = np.concatenate(
        run_on_threads(columns, np.array_split(np.arange(len(basis)), -(-len(basis) // 8)), cpu_cores())
    ).T
    powers, vectors = np.linalg.eigh((gram + gram.conj().T) / 2)
    powers = np.maximum(powers, 0)
    projected = basis.adjoint(_per_map(seen.conj() * average.adjoint, seen), grid) @ vectors.conj()

    ridges = powers[-2] * np.geomspace(least_ridge, 1e3, 61)[:, None]
    total, count = average.power.sum(), average.cells * len(average.power)
    misfits = (
        np.maximum(total - ((np.abs(projected) ** 2).sum(0) / (powers + ridges)).sum(1), 0) + _LEAST_ERROR**2 * total
    )
    best = np.argmin(len(projected) * np.log1p(powers / ridges).sum(1) + count * np.log(misfits))
    ridge, variance = float(ridges[best, 0]), float(misfits[best] / count)
    coefficients = projected / (powers + ridge) @ vectors.T
    root, degrees_of_freedom = vectors * np.sqrt(variance / (powers + ridge)), float((powers / (powers + ridge)).sum())
    return SmoothFit(coefficients, float(misfits[best] / total), ridge, variance, root, degrees_of_freedom)


def _per_map(images: Images, seen: Images) -> Images:
    """Coil images, summed if the coils share their map."""
    return images if len(seen) == 1 else images.sum(0, keepdims=True)


def variation(factor: Complex[np.ndarray, "*shape"], tissue: Float[np.ndarray, "*shape"]) -> float:
    """The share of `factor`, by root mean square over `tissue`, that no constant explains."""
    power = np.average(np.abs(factor) ** 2, weights=tissue)
    return float(np.sqrt(max(1 - abs(np.average(factor, weights=tissue)) ** 2 / (power or 1), 0)))


class _MovingImage:
    """The reference at the resolution of `grid`, pulled through a polynomial displacement."""

    def __init__(self, reference: Image, grid: Grid) -> None:
        array = np.asarray(reference.array) / np.abs(reference.array).max()
        faces, self._fine = open_faces(array, "auto"), tiling_grid(grid, _REFINEMENT * np.array(grid.shape))
        small = np.asarray(resample(array, reference.grid, grid, faces))
        fine = np.asarray(resample(small / np.abs(small).max(), grid, self._fine, faces))
        self._values, self._points = fine / np.abs(fine).max(), np.moveaxis(grid.points, -1, 0)
        norms = np.sqrt(2 * np.arange(_DEGREE + 1) + 1)
        self._polynomials = [
            np.polynomial.legendre.legvander(np.linspace(-1, 1, n), _DEGREE) * norms for n in grid.shape
        ]
        self.expected = grid.fov.max() * _EXPECTED[np.indices((_DEGREE + 1,) * grid.ndim).sum(0), None]

    def __call__(self, shift: Displacement) -> tuple[Complex[np.ndarray, "*shape"], Complex[np.ndarray, "d *shape"]]:
        """The image and its derivative in each component of the displacement."""
        places = np.asarray(self._points + along_axes(shift, self._polynomials))
        fine, axes = self._fine, (slice(None), *[None] * self._fine.ndim)
        wanted = (places - np.array(fine.origin)[axes]) / np.array(fine.spacing)[axes]
        index = np.clip(wanted, 0, np.array(fine.shape)[axes] - 1.001)
        below = index.astype(int)
        corners = np.ravel_multi_index(tuple(np.indices((2,) * fine.ndim)), fine.shape)
        # The linear interpolant, followed by its slopes. SciPy would take a pass for each, and give no exact slope.
        terms = [self._values.take(np.add.outer(corners, np.ravel_multi_index(tuple(below), fine.shape)))]
        for fraction, inside, step in zip(
            (index - below).astype(np.float32), index == wanted, fine.spacing, strict=True
        ):
            slope = (terms[0][1] - terms[0][0]) * (inside / np.float32(step))
            terms = [*(low + fraction * (high - low) for low, high in terms), slope]
        return terms[0], np.stack(terms[1:])

    def adjoint(self, forces: Float[np.ndarray, "d *shape"]) -> Displacement:
        components = along_axes(np.moveaxis(forces, 0, -1), [matrix.T for matrix in self._polynomials])
        return np.moveaxis(np.asarray(components), 0, -1)


class Aligned(NamedTuple):
    """The moved reference, and the share of the samples' power that motion alone leaves unexplained."""

    image: Complex[np.ndarray, "*shape"]
    without_maps: float


def aligned_reference(
    reference: Image, average: TimeAverage, basis: CosineBasis, known: Images | None = None
) -> Aligned:
    """The reference on the average's grid, in the position that needs the smoothest maps.

    `known` is the part of the sensitivities that is not fitted: the given maps, if there are any.
    """
    known = np.ones((1, *average.grid.shape)) if known is None else known
    moving = _MovingImage(reference, average.grid)
    shift, without_maps = np.zeros((*moving.expected.shape[:-1], average.grid.ndim)), 1.0
    image = moving(shift)[0]
    ridges, rough = _LEAST_RIDGES[average.grid.ndim], False
    for least_ridge in (_NO_MAPS,) * basis.free_constant + ridges:
        if rough and least_ridge == ridges[-1]:
            break
        few = basis.under(least_ridge)
        fit = fit_smooth(average, few, image * known, least_ridge)
        rough = average.grid.ndim == 3 and fit.unexplained > _ROUGH
        shift = _fit_motion_and_maps(
            shift, fit, moving, average, few, known, _ROUGH_ITERATIONS if rough else _ITERATIONS
        )
        image = moving(shift)[0]
        without_maps = min(without_maps, average.unexplained(image * known))
    return Aligned(image, without_maps)


def _fit_motion_and_maps(
    start: Displacement,
    fit: SmoothFit,
    moving: _MovingImage,
    average: TimeAverage,
    basis: CosineBasis,
    known: Images,
    iterations: int,
) -> Displacement:
    """Minimises the negative log posterior over motion and maps together, in steps scaled to its curvature."""
    from scipy.optimize import minimize

    grid, slopes = average.grid, moving(start)[1]
    shifted = slopes[:, None] * known * basis.maps(fit.coefficients, grid)
    stiffness = np.vdot(shifted, average.normal(shifted)).real / (grid.ndim * fit.variance)
    # High degrees act mostly in the corners, where there is seldom tissue.
    scale = 1 / np.sqrt(stiffness * moving.expected / moving.expected.max() + moving.expected**-2.0)

    def unpacked(step: np.ndarray) -> tuple[Displacement, np.ndarray]:
        change = step[start.size :].view(complex).reshape(fit.coefficients.shape)
        return start + scale * step[: start.size].reshape(start.shape), fit.coefficients + change @ fit.root.T

    def cost(step: np.ndarray) -> tuple[float, np.ndarray]:
        shift, coefficients = unpacked(step)
        (image, slopes), maps = moving(shift), known * basis.maps(coefficients, grid)
        residual = average.normal(image * maps) - average.adjoint
        misfit = np.vdot(image * maps, residual - average.adjoint).real + average.power.sum()
        value = (misfit + fit.ridge * np.linalg.norm(coefficients) ** 2) / fit.variance
        forces = (slopes * (maps * residual.conj()).sum(0)).real
        by_shift = moving.adjoint(forces) / fit.variance + shift / moving.expected**2
        by_maps = basis.adjoint(_per_map((image * known).conj() * residual, known), grid) + fit.ridge * coefficients
        gradient = [(scale * by_shift).ravel(), (by_maps @ fit.root.conj() / fit.variance).ravel().view(float)]
        return value + ((shift / moving.expected) ** 2).sum(), 2 * np.concatenate(gradient)

    origin = np.zeros(start.size + 2 * fit.coefficients.size)
    options = {"maxiter": iterations, "maxfun": 2 * iterations, "ftol": 1e-5, "maxcor": 20}
    return unpacked(minimize(cost, origin, jac=True, method="L-BFGS-B", options=options).x)[0]
