"""The signal as a polynomial in the weights, whose coefficients are tabulated over k-space.

Building it takes one transform for each term. After that a sample costs one interpolation, whatever the number of
voxels, and a change of weights one small product. Both run in NumPy, so no number of samples compiles anything.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array, Complex, Float

from .._forward import Operator
from .._fourier import Lattice, Spectrum
from .._fourier.spectrum import interpolated, kernel_width
from .._inputs.grid import centred_grid
from .._models import BSpline, LowRank
from .._models.base import Parameters, grid_points
from .._models.low_rank import spline_of
from .._support.arrays import complex_dtype, real_dtype
from .._support.memory import require_memory
from .polynomial import Polynomial
from .workers import Workers

# From each frame's parameters to its samples, followed by their derivatives.
Expansion = Callable[[Float[np.ndarray, "frames R"]], Complex[np.ndarray, "frames 1+R C M"]]

_ACCURACY = 1e-3
# The kernel's taps along each axis. In 3D a fourth would double the cost, to mend errors of a few thousandths.
_WIDTHS = {2: kernel_width(_ACCURACY), 3: 3}
_BLOCK_ROWS = 16_384


def entries_per_term(operator: Operator) -> int:
    return math.prod(_lattice(operator).shape) * operator.scanner.coils


class Table:
    """The samples of `model` anywhere in the band of `operator`, for weights in the box of `polynomial`.

    If that has more variables than the model has weights, the rest are the scanner's `shift`.
    """

    def __init__(self, operator: Operator, model: LowRank, polynomial: Polynomial, workers: Workers) -> None:
        self.low, self.high, self._polynomial = polynomial.low.copy(), polynomial.high.copy(), polynomial
        # Beyond its box a shift still has its phase ramp, which is most of its effect.
        self.low[model.rank :], self.high[model.rank :] = -np.inf, np.inf
        self._lattice, self._coils, terms = _lattice(operator), operator.scanner.coils, len(polynomial.nodes)
        needed = 2 * terms * entries_per_term(operator) * complex_dtype().itemsize
        require_memory(needed, "The table of signals", "use more levels, a coarser resolution or fewer coils")
        values = np.empty((terms, entries_per_term(operator)), complex_dtype())
        weights, shifts = np.hsplit(polynomial.nodes.astype(real_dtype()), [model.rank])
        fields = np.tensordot(weights, np.asarray(model.components), 1).astype(real_dtype())
        workers.each(_spectrum, (_on_lattice(operator), spline_of(model)), (fields, shifts), values.__setitem__)
        table = np.empty(values.shape[::-1], values.dtype)
        from_nodes = polynomial.from_nodes.astype(real_dtype())
        for first in range(0, len(table), _BLOCK_ROWS):
            block = values[:, first : first + _BLOCK_ROWS].view(real_dtype())
            table[first : first + _BLOCK_ROWS] = (from_nodes @ block).view(values.dtype).T
        self._table = table.reshape(-1, self._coils * terms)
        self.bytes_per_sample = self._table[0].nbytes + 8 * _WIDTHS[operator.grid.ndim] ** operator.grid.ndim

    def at(self, trajectory: Float[np.ndarray, "frames M d"]) -> Expansion:
        frames, count, ndim = trajectory.shape
        lattice, k = self._lattice, trajectory.reshape(-1, ndim)
        coefficients = interpolated(self._table, lattice.shape, k / lattice.step, _WIDTHS[ndim])
        # As real numbers, with the samples last: a change of weights is then one real product, in the right order.
        by_term = coefficients.reshape(frames, count, self._coils, -1).transpose(0, 3, 2, 1)
        parts = np.ascontiguousarray(by_term).view(by_term.real.dtype).reshape(*by_term.shape[:2], -1)

        def expansion(weights: Any) -> Any:
            terms = self._polynomial(weights).astype(parts.dtype).swapaxes(1, 2)
            # For one frame a matrix product would wake BLAS's threads, which on a busy machine takes ten times as long.
            found = terms @ parts if frames > 1 else np.einsum("rt,tn->rn", terms[0], parts[0])
            return found.view(coefficients.dtype).reshape(frames, -1, self._coils, count)

        return expansion


def _on_lattice(operator: Operator) -> Operator:
    """Its samples lie on a table's lattice, and have the interpolation kernel's roll-off divided out."""
    lattice = _lattice(operator)
    band = tuple((np.multiply(lattice.shape, lattice.step) / 2).tolist())
    transform = dataclasses.replace(operator.scanner.transform, band=band, accuracy=_ACCURACY, lattice=lattice)
    return Operator(
        operator.tissue, dataclasses.replace(operator.scanner, transform=transform, kernel=_WIDTHS[len(band)])
    )


def _spectrum(shared: tuple[Operator, BSpline], node: tuple[Parameters, Array]) -> Complex[Array, " entries"]:
    (operator, spline), (coefficients, shift) = shared, node
    operator = operator.shifted(shift) if len(shift) else operator
    lattice = operator.scanner.transform.lattice
    assert lattice is not None
    nodes = centred_grid(lattice.shape, lattice.step)
    return operator.at(grid_points(nodes).reshape(nodes.ndim, -1).T)(spline, coefficients)[0].T.ravel()


def _lattice(operator: Operator) -> Lattice:
    grid = operator.grid
    shape = Spectrum.nodes(grid, operator.scanner.transform.band, _ACCURACY)
    return Lattice(tuple(shape), tuple((0.5 / grid.fov).tolist()), (0.0,) * grid.ndim)
