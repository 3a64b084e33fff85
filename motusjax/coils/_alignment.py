"""Moving the reference to where the calibration data see it.

Maps that were fitted to the unmoved reference would imitate part of the motion, and the later fit would miss that
part. So a rough motion is fitted along with them, and then thrown away.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from .._forward.edges import open_faces
from .._forward.resample import resample
from .._inputs.grid import Grid, tiling_grid
from .._inputs.image import Image
from .._support.arrays import along_axes
from ._average import Images, TimeAverage
from ._smooth import CosineBasis, SmoothFit, fit_smooth, per_map

Shift = Float[np.ndarray, "*degrees d"]

# The expected displacement from a Legendre polynomial of each total degree, as a share of the field of view.
_EXPECTED = np.array([0.04, 0.02, *(0.006 * 0.55 ** np.arange(20))])
_DEGREE, _ITERATIONS = 7, 50
# The maps are held stiff at first, so that the motion has the first claim on whatever both could explain.
_LEAST_RIDGES = (1.0, 1e-1, 1e-2, 1e-3, 1e-7)
# Under this ridge only a free constant is left of the maps.
_NO_MAPS = 300.0


class _MovingImage:
    """The reference at the resolution of `grid`, pulled through a polynomial displacement."""

    def __init__(self, reference: Image, grid: Grid) -> None:
        from scipy import ndimage

        array = np.asarray(reference.array) / np.abs(reference.array).max()
        faces, self._fine = open_faces(array, "auto"), tiling_grid(grid, 2 * np.array(grid.shape))
        fine = np.asarray(resample(resample(array, reference.grid, grid, faces), grid, self._fine, faces))
        fine = fine.astype(np.result_type(fine, float)) / np.abs(fine).max()
        self._spline = ndimage.spline_filter(fine, output=fine.dtype, mode="nearest")
        self._slopes, self._points = np.gradient(fine, *self._fine.spacing), np.moveaxis(grid.points, -1, 0)
        norms = np.sqrt(2 * np.arange(_DEGREE + 1) + 1)
        self._polynomials = [
            np.polynomial.legendre.legvander(np.linspace(-1, 1, n), _DEGREE) * norms for n in grid.shape
        ]
        self.expected = grid.fov.max() * _EXPECTED[np.indices((_DEGREE + 1,) * grid.ndim).sum(0), None]

    def __call__(self, shift: Shift) -> tuple[Complex[np.ndarray, "*shape"], Complex[np.ndarray, "d *shape"]]:
        """The image and its derivative in each component of the displacement."""
        from scipy.ndimage import map_coordinates

        places = np.asarray(self._points + along_axes(shift, self._polynomials))
        index = ((places.T - self._fine.origin) / self._fine.spacing).T
        slopes = [map_coordinates(slope, index, order=1) for slope in self._slopes]
        return map_coordinates(self._spline, index, mode="nearest", prefilter=False), np.stack(slopes)

    def adjoint(self, forces: Float[np.ndarray, "d *shape"]) -> Shift:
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
    for least_ridge in (_NO_MAPS,) * basis.free_constant + _LEAST_RIDGES:
        few = basis.under(least_ridge)
        shift = _improved(shift, fit_smooth(average, few, image * known, least_ridge), moving, average, few, known)
        image = moving(shift)[0]
        without_maps = min(without_maps, average.unexplained(image * known))
    return Aligned(image, without_maps)


def _improved(
    start: Shift, fit: SmoothFit, moving: _MovingImage, average: TimeAverage, basis: CosineBasis, known: Images
) -> Shift:
    """Minimises the negative log posterior over motion and maps together, in steps scaled to its curvature."""
    from scipy.optimize import minimize

    grid, slopes = average.grid, moving(start)[1]
    shifted = slopes[:, None] * known * basis.maps(fit.coefficients, grid)
    stiffness = np.vdot(shifted, average.normal(shifted)).real / (grid.ndim * fit.variance)
    # High degrees act mostly in the corners, where there is seldom tissue.
    scale = 1 / np.sqrt(stiffness * moving.expected / moving.expected.max() + moving.expected**-2.0)

    def unpacked(step: np.ndarray) -> tuple[Shift, np.ndarray]:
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
        by_maps = basis.adjoint(per_map((image * known).conj() * residual, known), grid) + fit.ridge * coefficients
        gradient = [(scale * by_shift).ravel(), (by_maps @ fit.root.conj() / fit.variance).ravel().view(float)]
        return value + ((shift / moving.expected) ** 2).sum(), 2 * np.concatenate(gradient)

    origin = np.zeros(start.size + 2 * fit.coefficients.size)
    options = {"maxiter": _ITERATIONS, "maxfun": 2 * _ITERATIONS, "ftol": 1e-5, "maxcor": 20}
    return unpacked(minimize(cost, origin, jac=True, method="L-BFGS-B", options=options).x)[0]
