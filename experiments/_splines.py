"""The basis of `motusjax.BSpline`, built independently with SciPy."""

import numpy as np
from jaxtyping import Float
from scipy.interpolate import BSpline

import motusjax as mj


def axis_bases(grid: mj.Grid, counts: tuple[int, ...]) -> list[Float[np.ndarray, "voxels count"]]:
    """For each axis, the cubic splines whose knots span the field of view, at the voxels."""
    return [
        BSpline.design_matrix(axis, low + fov / (count - 3) * np.arange(-3, count + 1), 3).toarray()
        for axis, low, fov, count in zip(grid.axes, grid.low, grid.fov, counts, strict=True)
    ]
