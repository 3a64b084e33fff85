"""Components and weights in their fixed scale, order and sign."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._arrays import along_axes
from .._forward import VoxelSource
from .._models import BSpline


class Factors(NamedTuple):
    components: Float[np.ndarray, "R *coefficients"]
    weights: Float[np.ndarray, "frames R"]


class Tissue:
    """Mean products of fields over the moving tissue, which counts by its brightness."""

    def __init__(self, spline: BSpline, source: VoxelSource) -> None:
        self._bases = spline._bases(source.grid, source.voxels)
        self._roots = np.sqrt(np.abs(source.moving) / np.abs(source.moving).sum())

    def gram(self, components: Float[np.ndarray, "R *coefficients"]) -> Float[np.ndarray, "R R"]:
        fields = np.stack([(along_axes(c, self._bases) * self._roots).ravel() for c in components])
        return fields @ fields.T

    def principal(self, factors: Factors, rank: int) -> Factors:
        """The `rank` orthonormal components that keep most of the motion. Those that it does not need are zero."""
        components, weights = (np.asarray(array, float) for array in factors)
        powers, axes = np.linalg.eigh(self.gram(components))
        kept = powers > 1e-12 * powers.max()
        axes, lengths = axes[:, kept], np.sqrt(powers[kept])
        courses, sizes, mixing = np.linalg.svd(weights @ axes * lengths, full_matrices=False)
        courses, mixing = (courses * sizes)[:, :rank], mixing[:rank] @ (axes / lengths).T
        signs = np.where(courses.max(0) < -courses.min(0), -1.0, 1.0)
        spare = (0, rank - len(signs))
        mixing = np.pad(signs[:, None] * mixing, (spare, (0, 0)))
        return Factors(np.tensordot(mixing, components, 1), np.pad(courses * signs, ((0, 0), spare)))
