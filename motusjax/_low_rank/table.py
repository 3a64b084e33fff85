"""The signal as a polynomial in the weights, whose coefficients are tabulated over k-space.

Building it takes one transform for each term. After that a sample costs one interpolation, whatever the number of
voxels, and a change of weights one small product. Both run in NumPy, so no number of samples compiles anything.
"""

import dataclasses
import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from .._forward import VoxelSource
from .._fourier import Lattice, Spectrum
from .._fourier.spectrum import kernel, kernel_width, roll_off
from .._inputs.grid import centred_grid
from .._models import BSpline, LowRank
from .._models.base import Parameters, grid_points
from .._support.arrays import complex_dtype, real_dtype
from .._support.memory import require_memory
from .polynomial import Polynomial
from .workers import Workers

# From each frame's parameters to its samples (coils vary fastest), followed by their derivatives.
Expansion = Callable[[Float[np.ndarray, "frames R"]], Complex[np.ndarray, "frames n 1+R"]]

_ACCURACY = 1e-3
_WIDTH = kernel_width(_ACCURACY)
_BLOCK_ROWS = 16_384


def entries_per_term(source: VoxelSource) -> int:
    return math.prod(_lattice(source).shape) * _coils(source)


class Table:
    """The samples of `model` anywhere in the band of `source`, for weights in the box of `polynomial`."""

    def __init__(self, source: VoxelSource, model: LowRank, polynomial: Polynomial, workers: Workers) -> None:
        self.low, self.high, self._polynomial = polynomial.low, polynomial.high, polynomial
        self._lattice, self._coils, terms = _lattice(source), _coils(source), len(polynomial.nodes)
        needed = 2 * terms * entries_per_term(source) * complex_dtype().itemsize
        require_memory(needed, "The table of signals", "use more levels, a coarser resolution or fewer coils")
        values = np.empty((terms, entries_per_term(source)), complex_dtype())
        fields = np.tensordot(polynomial.nodes, np.asarray(model.components), 1).astype(real_dtype())
        workers.each(_spectrum, (_Deapodised.of(source), model._spline), fields, values.__setitem__)
        table = np.empty(values.shape[::-1], values.dtype)
        from_nodes = polynomial.from_nodes.astype(real_dtype())
        for first in range(0, len(table), _BLOCK_ROWS):
            block = values[:, first : first + _BLOCK_ROWS].view(real_dtype())
            table[first : first + _BLOCK_ROWS] = (from_nodes @ block).view(values.dtype).T
        self._table = table.reshape(-1, self._coils * terms).view(real_dtype())
        taps = np.indices((_WIDTH,) * source.grid.ndim).reshape(source.grid.ndim, -1)
        self._taps = np.asarray(np.ravel_multi_index(tuple(taps), self._lattice.shape), np.int32)
        self.bytes_per_sample = self._table[0].nbytes + 8 * len(self._taps)

    def at(self, trajectory: Float[np.ndarray, "frames M d"]) -> Expansion:
        coefficients = self._interpolate(trajectory.reshape(-1, trajectory.shape[-1]))
        coefficients = coefficients.reshape(len(trajectory), trajectory.shape[1] * self._coils, -1)

        def expansion(weights: Float[np.ndarray, "frames R"]) -> Complex[np.ndarray, "frames n 1+R"]:
            terms = self._polynomial(weights).astype(coefficients.dtype)
            if len(coefficients) > 1:
                return coefficients @ terms
            # A matrix product would wake BLAS's threads, which on a busy machine takes ten times as long as the work.
            return np.vecdot(np.ascontiguousarray(terms[0].T), coefficients[:, :, None])

        return expansion

    def _interpolate(self, k: Float[np.ndarray, "M d"]) -> Complex[np.ndarray, "M columns"]:
        from scipy.sparse import csr_array

        shape, dtype = np.array(self._lattice.shape), self._table.dtype
        position = (k / self._lattice.step + shape // 2).T
        first = np.clip(np.ceil(position - _WIDTH / 2), 0, shape[:, None] - _WIDTH)
        offsets = (first - position).astype(dtype)[:, None] + np.arange(_WIDTH, dtype=dtype)[:, None]
        shares, *others = np.asarray(kernel(offsets, _WIDTH))
        for along in others:
            shares = (shares[:, None] * along).reshape(-1, len(k))
        corners = np.asarray(np.ravel_multi_index(tuple(first.astype(int)), self._lattice.shape), np.int32)
        starts = np.arange(len(k) + 1, dtype=np.int32) * len(self._taps)
        matrix = csr_array(
            (shares.T.ravel(), (corners[:, None] + self._taps).ravel(), starts), (len(k), len(self._table))
        )
        return (matrix @ self._table).view(np.result_type(dtype, np.complex64))


class _Deapodised(VoxelSource):
    """Its samples lie on a table's lattice, and have the interpolation kernel's roll-off divided out."""

    @classmethod
    def of(cls, source: VoxelSource) -> "_Deapodised":
        lattice = _lattice(source)
        band = tuple((np.multiply(lattice.shape, lattice.step) / 2).tolist())
        transform = dataclasses.replace(source.transform, band=band, accuracy=_ACCURACY, lattice=lattice)
        fields = {field.name: getattr(source, field.name) for field in dataclasses.fields(source)}
        return cls(**{**fields, "transform": transform})

    def _samples(
        self, strengths: Inexact[Array, " N"], points: Float[Array, "d N"], trajectory: Float[Array, "M d"]
    ) -> Complex[Array, "C M"]:
        assert self.transform.lattice is not None
        for along, step in zip(points, self.transform.lattice.step, strict=True):
            strengths = strengths / roll_off(jnp.clip(along * step, -0.45, 0.45), _WIDTH)
        return super()._samples(strengths, points, trajectory)


def _spectrum(shared: tuple[_Deapodised, BSpline], coefficients: Parameters) -> Complex[Array, " entries"]:
    source, spline = shared
    assert source.transform.lattice is not None
    nodes = centred_grid(source.transform.lattice.shape, source.transform.lattice.step)
    k = grid_points(nodes).reshape(nodes.ndim, -1).T
    moving, still = source.predict(spline, coefficients, k).samples, source.still_samples(k)
    return (moving if still is None else moving + still).T.ravel()


def _lattice(source: VoxelSource) -> Lattice:
    grid = source.grid
    shape = Spectrum.nodes(grid, source.transform.band, _ACCURACY)
    return Lattice(tuple(shape), tuple((0.5 / grid.fov).tolist()), (0.0,) * grid.ndim)


def _coils(source: VoxelSource) -> int:
    return 1 if source.sensitivities is None else source.sensitivities.shape[-1]
