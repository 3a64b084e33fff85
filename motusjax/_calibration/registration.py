"""Registration of two images of different contrast, by mutual information and the directions of their edges.

Mutual information alone drifts where few voxels share a grey value, and edges alone slide along themselves. SimpleITK
has the first, but no penalty on bending to hold it. A cubic B-spline field `u` minimises, from coarse to fine,

    -MI(moving(r + u), fixed) + a mean|edges(moving)(r + u) - edges(fixed)|² / 2 + b mean|strain(u)|².

B-splines under mutual information follow Rueckert et al., IEEE Trans Med Imaging 18:712, 1999.
"""

import numpy as np
from jaxtyping import Float

from .._core import splines
from .._core.arrays import along_axes
from .._core.edge_directions import edge_directions
from .._core.grid import Grid, anatomical_length, tiling_grid
from .._operator.resampling import resample

Magnitude = Float[np.ndarray, "*shape"]

# In anatomical lengths, for each level: the voxels' size and the knots' spacing.
_LEVELS = ((0.6, 30.0), (0.45, 5.0), (0.3, 3.0), (0.15, 2.0))
_MOST_VOXELS, _ITERATIONS, _BINS = 60_000, 40, 20
# Weights against the mutual information in nats: of the edges' mismatch, and of the mean squared strain.
_EDGES, _STRAIN = 1.0, 3.0


def registered(moving: Magnitude, fixed: Magnitude, grid: Grid) -> Magnitude:
    """`moving` in the anatomy of `fixed`."""
    from scipy.ndimage import map_coordinates

    index = np.indices(grid.shape) + (_displacement_field(moving, fixed, grid).T / grid.spacing).T
    return np.maximum(map_coordinates(moving, index, mode="nearest"), 0).astype(np.float32)


def _displacement_field(moving: Magnitude, fixed: Magnitude, grid: Grid) -> Float[np.ndarray, "d *shape"]:
    """How far each voxel of `fixed` lies from its match in `moving`, in mm."""
    length, images = anatomical_length(grid), [_without_shading(image, grid) for image in (moving, fixed)]
    coefficients = np.zeros((*[4] * grid.ndim, grid.ndim))
    for size, spacing in _LEVELS:
        step = max(size * length, (grid.fov.prod() / _MOST_VOXELS) ** (1 / grid.ndim))
        voxels = tiling_grid(grid, np.clip(np.round(grid.fov / step), 2, grid.shape))
        counts = np.maximum(np.round(grid.fov / (spacing * length)), 1).astype(int) + 3
        start = along_axes(
            coefficients, [splines.projection(*pair) for pair in zip(coefficients.shape, counts, strict=False)]
        )
        faces = ((True, True),) * grid.ndim
        small, target = (np.asarray(resample(image, grid, voxels, faces)) for image in images)
        coefficients = _RegistrationLevel(small, target, voxels, counts).minimise(np.moveaxis(start, 0, -1))
    return np.asarray(along_axes(coefficients, _spline_bases(grid, coefficients.shape[:-1])))


def _spline_bases(grid: Grid, counts: tuple[int, ...], order: int = 0) -> list[Float[np.ndarray, "n count"]]:
    """The splines over the field of view at its voxels, or their derivatives in mm."""
    return [
        splines.basis((np.arange(n) + 0.5) / n * (count - 3), count, order) * ((count - 3) / fov) ** order
        for n, count, fov in zip(grid.shape, counts, grid.fov, strict=True)
    ]


def _without_shading(image: Magnitude, grid: Grid) -> Magnitude:
    """Without its shading and its brightest outliers, both of which would smear the joint histogram."""
    from scipy.ndimage import gaussian_filter

    image, width = image / image.max(), 2 * anatomical_length(grid) / np.array(grid.spacing)
    return np.minimum(image / (gaussian_filter(image, width) + 0.3 * image.mean()), 4)


class _RegistrationLevel:
    def __init__(self, moving: Magnitude, fixed: Magnitude, voxels: Grid, counts: np.ndarray) -> None:
        from scipy.ndimage import gaussian_filter

        def features(image: Magnitude) -> Float[np.ndarray, "features *shape"]:
            grey = np.sqrt(gaussian_filter(np.maximum(image / image.max(), 0), 0.5))
            edges = gaussian_filter(edge_directions(image), 0.7, axes=tuple(range(1, image.ndim + 1)))
            return np.concatenate([[(_BINS - 1.001) * grey / grey.max()], edges / np.sqrt((edges**2).sum(0).mean())])

        self._voxels, self._moving, self._fixed = voxels, features(moving), features(fixed).reshape(-1, voxels.size)
        self._slopes = np.stack(np.gradient(self._moving, *voxels.spacing, axis=tuple(range(1, voxels.ndim + 1))), 1)
        self._values, self._derivatives = (_spline_bases(voxels, tuple(counts), order) for order in (0, 1))
        self._bins = np.rint(self._fixed[0]).astype(int)

    def minimise(self, start: Float[np.ndarray, "*counts d"]) -> Float[np.ndarray, "*counts d"]:
        from scipy.optimize import minimize

        # A step of unit length then moves tissue by a fraction of a voxel.
        unit = 0.3 * min(self._voxels.spacing) * np.sqrt(start.size)

        def cost(step: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = self._cost(start + unit * step.reshape(start.shape))
            return value, unit * gradient.ravel()

        options = {"maxiter": _ITERATIONS, "maxfun": 2 * _ITERATIONS, "ftol": 1e-5}
        return start + unit * minimize(
            cost, np.zeros(start.size), jac=True, method="L-BFGS-B", options=options
        ).x.reshape(start.shape)

    def _cost(self, coefficients: Float[np.ndarray, "*counts d"]) -> tuple[float, Float[np.ndarray, "*counts d"]]:
        from scipy.ndimage import map_coordinates

        def transposed(fields: np.ndarray, bases: list[np.ndarray]) -> np.ndarray:
            return np.moveaxis(along_axes(np.moveaxis(fields, 0, -1), [basis.T for basis in bases]), 0, -1)

        voxels = self._voxels
        index = np.indices(voxels.shape) + (along_axes(coefficients, self._values).T / voxels.spacing).T
        index = index.reshape(voxels.ndim, -1)
        moved = np.stack([map_coordinates(feature, index, order=1, mode="nearest") for feature in self._moving])
        value, by_grey = self._mutual_information(moved[0])
        mismatch = moved[1:] - self._fixed[1:]
        value += _EDGES * (mismatch**2).sum(0).mean() / 2
        forces = np.concatenate([[by_grey], _EDGES * mismatch / voxels.size])
        slopes = np.array(
            [[map_coordinates(slope, index, order=1, mode="nearest") for slope in own] for own in self._slopes]
        )
        gradient = transposed((forces[:, None] * slopes).sum(0).reshape(-1, *voxels.shape), self._values)

        # Only the symmetric part of the gradient is strain, so a turn of the patient is free.
        bases = [
            [(self._derivatives if i == j else self._values)[i] for i in range(voxels.ndim)] for j in range(voxels.ndim)
        ]
        jacobian = np.stack([along_axes(coefficients, own) for own in bases])
        strain = (jacobian + jacobian.swapaxes(0, 1)) / 2
        gradient += (
            2 * _STRAIN / voxels.size * sum(transposed(row, own) for row, own in zip(strain, bases, strict=True))
        )
        return value + _STRAIN * (strain**2).sum() / voxels.size, gradient

    def _mutual_information(self, grey: Float[np.ndarray, " N"]) -> tuple[float, Float[np.ndarray, " N"]]:
        """The negative mutual information, and its derivative in each moved grey value."""
        from scipy.ndimage import gaussian_filter

        below, cell = grey.astype(int), self._bins * _BINS + grey.astype(int)
        counts = np.bincount(cell, 1 - (grey - below), _BINS**2) + np.bincount(cell + 1, grey - below, _BINS**2)
        joint = gaussian_filter(counts.reshape(_BINS, _BINS), 0.7) / len(grey) + 1e-9
        logarithm = np.log(joint / joint.sum(0) / joint.sum(1, keepdims=True))
        smooth = gaussian_filter(logarithm, 0.7).ravel()
        return -float((joint * logarithm).sum()), (smooth[cell] - smooth[cell + 1]) / len(grey)
