"""The paper's recipe on FINUFFT and SciPy: the baseline for speed. It uses nothing of motusjax's numerics.

The reference is halved on each axis. Type-3 transforms run on all cores in double precision, at tolerance 1e-4 and
upsampling 1.25. The gradient is derived by hand, and L-BFGS-B stops on convergence or after 120 iterations. It gets
its best case: BLAS stays on one thread, whose idle partners would slow FINUFFT's threefold, and the weights of the
k-space, such as a density compensation, are used.
"""

from collections.abc import Callable

import finufft
import numpy as np
from jaxtyping import Complex, Float
from scipy import fft
from scipy.interpolate import BSpline
from scipy.optimize import minimize
from threadpoolctl import threadpool_limits

import motusjax as mj

Points = Float[np.ndarray, "P 3"]
SPLINES, ITERATIONS = 16, 120
# The best power of ten on the liver volumes at 64-fold undersampling, in mm⁴.
CURVATURE_WEIGHT = 1e3
# The same for density-compensated spokes.
RADIAL_WEIGHT = 1e4


def halved(reference: mj.Image) -> mj.Image:
    """The central half of the reference's k-space on each axis."""
    shape = [(n + 1) // 2 for n in reference.shape]
    kept = tuple(slice(n // 2 - m // 2, n // 2 - m // 2 + m) for n, m in zip(reference.shape, shape, strict=True))
    spectrum = fft.fftshift(fft.fftn(fft.ifftshift(np.asarray(reference.array, complex))))
    return mj.Image(fft.fftshift(fft.ifftn(fft.ifftshift(spectrum[kept]))), reference.grid.fov / shape)


def misfit(
    strengths: Complex[np.ndarray, " N"],
    points: Float[np.ndarray, "N 3"],
    samples: Complex[np.ndarray, " M"],
    trajectory: Float[np.ndarray, "M 3"],
    weights: Float[np.ndarray, " M"],
) -> tuple[float, Float[np.ndarray, "N 3"]]:
    """The weighted squared residual and its gradient in the points."""
    angles, k = np.ascontiguousarray(2 * np.pi * points.T), np.ascontiguousarray(trajectory.T)
    options = {"eps": 1e-4, "upsampfac": 1.25}
    residual = finufft.nufft3d3(*angles, strengths, *k, isign=-1, **options) - samples
    slopes = finufft.nufft3d3(*k, k * weights * residual, *angles, isign=1, **options)
    return float(np.vdot(residual, weights * residual).real), -4 * np.pi * (strengths.conj() * slopes).imag.T


def spline_basis(position: Float[np.ndarray, " n"], fov: float, order: int = 0) -> Float[np.ndarray, "n splines"]:
    """The splines of one axis, or a derivative of them, at positions in mm."""
    knots = ((np.arange(SPLINES + 4) - 3) / (SPLINES - 3) - 0.5) * fov
    return BSpline(knots, np.eye(SPLINES), 3)(position, order)


def affine(reference: mj.Image, kspace: mj.KSpace) -> Callable[[Points], Points]:
    """`T` of the first frame."""
    half, data_term = _data_term(reference, kspace)
    fov = half.grid.fov

    def features(points: Points) -> Float[np.ndarray, "P 4"]:
        return np.column_stack([2 * points / fov, np.ones(len(points))])

    design = features(half.grid.points.reshape(-1, 3))

    def cost(theta: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = data_term(design @ theta)
        return value, design.T @ slope

    best = _minimise(cost, (4, 3), fov.max() / 4)
    return lambda points: points + features(points) @ best


def bspline(reference: mj.Image, kspace: mj.KSpace, weight: float = CURVATURE_WEIGHT) -> Callable[[Points], Points]:
    """`T` of the first frame, with 12,288 coefficients and the curvature penalty."""
    half, data_term = _data_term(reference, kspace)
    fov = half.grid.fov
    values, bends = ([spline_basis(*axis, n) for axis in zip(half.grid.axes, fov, strict=True)] for n in (0, 2))
    laplacian = [[(bends if axis == bent else values)[axis] for axis in range(3)] for bent in range(3)]
    grams = [[a.T @ b for a, b in zip(one, other, strict=True)] for one in laplacian for other in laplacian]

    def cost(theta: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = data_term(_separable(values, theta).reshape(-1, 3))
        force = weight / half.grid.size * sum(_separable(gram, theta) for gram in grams)
        pull = _separable([basis.T for basis in values], slope.reshape(*half.shape, 3))
        # SciPy's first step has unit length, which suits this scale.
        return 1e3 * (value + np.vdot(theta, force)), 1e3 * (pull + 2 * force)

    best = _minimise(cost, (SPLINES, SPLINES, SPLINES, 3), np.inf)
    return lambda points: (
        points + np.einsum("pi,pj,pk,ijkc->pc", *map(spline_basis, points.T, fov), best, optimize=True)
    )


def _data_term(reference: mj.Image, kspace: mj.KSpace) -> tuple[mj.Image, Callable[[Points], tuple[float, Points]]]:
    half = halved(reference)
    strengths, rest = np.ravel(half.array), half.grid.points.reshape(-1, 3)
    samples, k = np.asarray(kspace.samples[0, 0], complex), np.reshape(kspace.trajectory, (-1, 3))
    weights = np.ones(len(k)) if kspace.weights is None else np.asarray(kspace.weights[0], float)
    scale = np.sum(weights * (2 * np.pi * np.linalg.norm(k, axis=1) * np.abs(samples)) ** 2)

    def data_term(displacement: Points) -> tuple[float, Points]:
        value, slope = misfit(strengths, rest + displacement, samples, k, weights)
        return value / scale, slope / scale

    return half, data_term


def _separable(matrices: list[np.ndarray], array: np.ndarray) -> np.ndarray:
    for matrix in matrices:
        array = np.tensordot(array, matrix, (0, 1))
    return np.moveaxis(array, 0, -1)


def _minimise(
    cost: Callable[[np.ndarray], tuple[float, np.ndarray]], shape: tuple[int, ...], limit: float
) -> np.ndarray:
    def flat(theta: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = cost(theta.reshape(shape))
        return value, slope.ravel()

    start = np.zeros(np.prod(shape))
    bounds = [(-limit, limit)] * len(start) if np.isfinite(limit) else None
    options = {"maxiter": ITERATIONS, "ftol": 1e-6, "gtol": 0}
    with threadpool_limits(1, "blas"):
        return minimize(flat, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x.reshape(shape)


def density_compensated(kspace: mj.KSpace) -> mj.KSpace:
    """3D spokes weighted by the volume that each sample stands for."""
    radius = np.linalg.norm(kspace.trajectory, axis=-1)
    return mj.KSpace(kspace.samples, kspace.trajectory, weights=radius**2 + np.unique(radius.round(8))[1] ** 2 / 12)


def uniform_coil(kspace: mj.KSpace, maps: Complex[np.ndarray, "coils *shape"], reference: mj.Image) -> mj.KSpace:
    """The paper's way with an array: the one combination of its true maps that is closest to 1 over the tissue."""
    roots = np.sqrt(np.abs(reference.array)).ravel()[::7]
    combination = np.linalg.lstsq((maps.reshape(len(maps), -1)[:, ::7] * roots).T, roots)[0]
    return mj.KSpace(combination @ kspace.samples, kspace.trajectory)
