"""The samples as a function of a frame's few parameters."""

import copy
import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int
from numpy.polynomial import chebyshev

from ..._core.arrays import AnyArray, along_axes, complex_dtype, real_dtype
from ..._core.devices import Workers
from ..._core.grid import centred_grid, grid_points
from ..._core.pooling import Frames, bin_frames
from ..._core.resources import memory_limit, require_memory, run_on_threads
from ..._models.bspline import BSpline, knots_of
from ..._models.low_rank import LowRank, spline_of
from ..._models.model import Model, Parameters, rest_parameters
from ..._operator.fourier.lattice import Lattice
from ..._operator.fourier.spectrum import Spectrum, interpolated, interpolated_on_device, kernel_width
from ..._operator.operator import Operator
from ..._operator.tissue import TissueVoxels


def voxels_of(operator: Operator) -> TissueVoxels:
    """The tissue of an operator for splines, which never take the spectrum path."""
    assert isinstance(operator.tissue, TissueVoxels)
    return operator.tissue


# Chebyshev interpolation of a function of a few weights, with only the terms that matter.


class Polynomial:
    """Products of Chebyshev polynomials over a box of weights, with as many nodes as terms.

        f(w) = sum_t c_t prod_r T_{degrees[t, r]}(x_r),  with w scaled to x in [-1, 1]

    The nodes are a sparse grid of Leja points (Chkifa, Cohen and Schwab, Found. Comput. Math. 14, 2014).

    Attributes:
        nodes: The `(terms, R)` weights at which a function is to be evaluated.
        from_nodes: The matrix from those values to its coefficients.
    """

    def __init__(
        self, low: Float[np.ndarray, " R"], high: Float[np.ndarray, " R"], degrees: Int[np.ndarray, "terms R"]
    ) -> None:
        self.low, self.high, self.degrees, self._half = low, high, degrees, (high - low) / 2
        self._orders = np.arange(max(degrees.max(), 1) + 1)
        count, rank = len(self._orders), len(low)
        slopes = np.pad(chebyshev.chebder(np.eye(count)), ((0, 1), (0, 0)))
        self._with_slopes = np.concatenate([np.eye(count), slopes], 1)
        # Each term's factors in the value, and in the derivative along each weight.
        differentiated = np.eye(rank, rank + 1, 1, int)[:, None]
        self._factors = (2 * np.arange(rank)[:, None, None] + differentiated) * count + degrees.T[..., None]
        self._scales = np.r_[1, 1 / self._half]
        self.nodes = low + self._half * (1 + _leja_points(count)[degrees])
        self.from_nodes = np.linalg.inv(self.values(self.nodes))

    def values(self, weights: Float[np.ndarray, "frames R"]) -> Float[np.ndarray, "frames terms"]:
        angles = np.arccos(np.clip((weights - self.low) / self._half - 1, -1, 1))
        factors = np.cos(angles.T[..., None] * self._orders)
        return math.prod(along[:, degrees] for along, degrees in zip(factors, self.degrees.T, strict=True))  # type: ignore[return-value]

    def __call__(self, weights: Float[np.ndarray, "frames R"]) -> Float[np.ndarray, "frames terms 1+R"]:
        """Each term's value and then its derivatives. Weights outside the box are taken to lie on it."""
        places = (weights - self.low) / self._half - 1
        factors = np.cos(np.arccos(np.minimum(np.maximum(places, -1), 1))[..., None] * self._orders) @ self._with_slopes
        factors[np.abs(places) > 1 + 1e-6, len(self._orders) :] = 0
        return factors.reshape(len(weights), -1)[:, self._factors].prod(1) * self._scales


def needed_degrees(
    phases: Float[np.ndarray, " R"], tolerance: float, most: int, least: int = 1
) -> Int[np.ndarray, "terms R"] | None:
    """The terms of `exp(i phases . x)` over the unit box that exceed `tolerance`, or None if over `most`.

    Each weight has terms of its own up to the degree `least`.
    """
    terms: list[tuple[tuple[int, ...], float]] = [((), 1.0)]
    for phase in phases:
        # A bound on twice the Bessel function that is each degree's coefficient.
        sizes = np.r_[1, np.minimum(2 * np.cumprod(min(phase, 100) / 2 / np.arange(1, 200)), 1)]
        terms = [
            ((*degrees, degree), size * own)
            for degrees, size in terms
            for degree, own in enumerate(sizes)
            if size * own > tolerance or degree <= least * (not any(degrees))
        ]
        if len(terms) > most or phase > 100:
            return None
    return np.array([degrees for degrees, _ in terms])


def _leja_points(count: int) -> Float[np.ndarray, " count"]:
    """Points in [-1, 1] of which every first few interpolate well, so that all degrees can share them."""
    candidates, points = np.cos(np.linspace(0, np.pi, 2001)), [0.0]
    while len(points) < count:
        points.append(candidates[np.abs(candidates[:, None] - points).prod(1).argmax()])
    return np.array(points)


# The signal as a polynomial in the weights, whose coefficients are tabulated over k-space.
# Building it takes one transform for each term. After that a sample costs one interpolation, whatever the number of
# voxels, and a change of weights one small product. Both run in NumPy, so no number of samples compiles anything.


# From each frame's parameters to its samples, followed by their derivatives.
Expansion = Callable[[Float[np.ndarray, "frames R"]], Complex[np.ndarray, "frames 1+R C M"]]
# From one frame's parameters to its samples, in JAX.
Signal = Callable[[Float[Array, " R"]], Complex[Array, "C M"]]

_ACCURACY = 1e-3
# The kernel's taps along each axis. In 3D a fourth would double the cost, to mend errors of a few thousandths.
_WIDTHS = {2: kernel_width(_ACCURACY), 3: 3}
_BLOCK_ROWS = 16_384
# The samples of a frame whose taps a device holds at once, for every coil and term.
_BLOCK_SAMPLES = 256
# A dense matrix product does about this many multiplications in the time that interpolation takes for one.
_PRODUCTS_PER_TAP = 10
# With fewer terms the kernel costs more than they do. More pieces have hardly fewer terms, as each needs its room.
_FEWEST_TO_SPLIT, _MOST_PIECES = 40, 48
# In radians at the edge of the band: how far a piece lets a weight move. A frame that needs more gets the whole table.
_LOCAL_ROOM = 0.3


def entries_per_term(operator: Operator) -> int:
    return math.prod(_lattice(operator).shape) * operator.scanner.coils


class Table:
    """The samples of `model` anywhere in the band of `operator`, for weights in the box of `polynomial`.

        s(k; w) = sum_t C_t(k) P_t(w)

    `P_t` are the polynomial's terms, and each `C_t` is interpolated between the nodes of a lattice as in `Spectrum`.
    If the polynomial has more variables than the model has weights, the rest are the scanner's `shift`.
    Given the `reach` of each weight, in radians for each unit, it can be cut into `pieces`.
    """

    def __init__(
        self,
        operator: Operator,
        model: LowRank,
        polynomial: Polynomial,
        workers: Workers,
        reach: Float[np.ndarray, " R"] | None = None,
    ) -> None:
        self.low, self.high, self._polynomial = polynomial.low.copy(), polynomial.high.copy(), polynomial
        self._operator = operator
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

        def convert(first: int) -> None:
            block = values[:, first : first + _BLOCK_ROWS].view(real_dtype())
            table[first : first + _BLOCK_ROWS] = (from_nodes @ block).view(values.dtype).T

        run_on_threads(convert, range(0, len(table), _BLOCK_ROWS), workers.threads)
        self._table, self._reach = table.reshape(-1, self._coils * terms), reach

    @property
    def bytes_per_sample(self) -> int:
        return self._table[0].nbytes + 8 * self._taps

    @property
    def _taps(self) -> int:
        return _WIDTHS[self._operator.grid.ndim] ** self._operator.grid.ndim

    def pieces(
        self, weights: Float[np.ndarray, "frames R"], samples: int, moving: bool
    ) -> list[tuple[Frames, Callable[[], "Table"]]]:
        """Groups of like frames, each with so many `samples`, and what makes the cheapest table for each.

        Over the small box that a group's weights need, with room for them if they are `moving`, the polynomial has far
        fewer terms. Re-expanding it there costs a matrix product, which many frames then repay.
        """
        terms, everything = len(self._polynomial.degrees), np.arange(len(weights))
        # A term of a new table costs as much as interpolating that term for this many frames.
        price = len(self._table) * terms / (_PRODUCTS_PER_TAP * samples * self._taps)
        if self._reach is None or terms <= _FEWEST_TO_SPLIT:
            return [(everything, lambda: self)]
        reach, count = np.maximum(self._reach, 1e-6), int(np.clip(len(weights) / max(price, 8), 1, _MOST_PIECES))
        labels, found = bin_frames(weights * reach, count, np.ones(len(weights)), _LOCAL_ROOM), []
        for frames in (everything[labels == label] for label in np.unique(labels)):
            room = (_LOCAL_ROOM if moving else 1e-2) / reach
            inside = np.clip(weights[frames], self.low, self.high)
            low, high = np.maximum(inside.min(0) - room, self.low), np.minimum(inside.max(0) + room, self.high)
            degrees = needed_degrees(reach * (high - low) / 2, _TOLERANCE, int(terms / (1 + price / len(frames))))
            found.append((frames, (lambda: self) if degrees is None else partial(self._within, low, high, degrees)))
        return sorted(found, key=lambda piece: -len(piece[0]))

    def _within(
        self, low: Float[np.ndarray, " R"], high: Float[np.ndarray, " R"], degrees: Int[np.ndarray, "terms R"]
    ) -> "Table":
        local, part = Polynomial(low, high, degrees), copy.copy(self)
        part._table = self._combined(local.from_nodes @ self._polynomial.values(local.nodes))
        part.low, part.high, part._polynomial = low, high, local
        return part

    def _combined(self, mixing: Float[np.ndarray, "new terms"]) -> Complex[np.ndarray, "nodes C_times_new"]:
        by_term = self._table.reshape(-1, mixing.shape[1])
        return (by_term @ mixing.T.astype(by_term.dtype)).reshape(len(self._table), -1)

    def samples(
        self, trajectory: Float[np.ndarray, "frames M d"], weights: Float[np.ndarray, "frames R"]
    ) -> Complex[np.ndarray, "frames C M"]:
        """Of a few frames with many samples each, whose terms are added up before they are interpolated."""
        lattice, width = self._lattice, _WIDTHS[trajectory.shape[-1]]
        spectra = self._combined(self._polynomial.values(weights)).reshape(len(self._table), self._coils, -1)
        return np.stack(
            [
                interpolated(np.ascontiguousarray(spectra[..., frame]), lattice.shape, k / lattice.step, width).T
                for frame, k in enumerate(trajectory)
            ]
        )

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

    def on_device(self, workers: Workers, block: int | None = None) -> "Compiled":
        """The same table, of a polynomial without shifts, read by JAX."""
        degrees, shape = self._polynomial.degrees, self._lattice.shape
        # Filled up to a power of two, so that the tables of most rounds share one compiled program.
        spare = (0, (1 << (len(degrees) - 1).bit_length()) - len(degrees))
        table = np.pad(self._table.reshape(-1, len(degrees)), ((0, 0), spare)).reshape(*shape, -1)
        arrays = (array.astype(real_dtype()) for array in (np.pad(degrees, (spare, (0, 0))), self.low, self.high))
        signal = _TableSignal(table, *arrays, self._lattice.step)  # type: ignore[call-arg, arg-type]
        return Compiled(signal, self._operator, (self.low, self.high), workers, block)


class _TableSignal(eqx.Module):
    table: Complex[AnyArray, "*nodes C_times_terms"]
    degrees: Float[AnyArray, "terms R"]
    low: Float[AnyArray, " R"]
    high: Float[AnyArray, " R"]
    step: tuple[float, ...] = eqx.field(static=True)

    def at(self, trajectory: Float[Array, "M d"]) -> Signal:
        position = trajectory / np.asarray(self.step, trajectory.dtype)[None]
        coefficients = interpolated_on_device(self.table, position, _WIDTHS[len(self.step)], _BLOCK_SAMPLES)
        coefficients = coefficients.reshape(len(trajectory), -1, len(self.degrees))

        def signal(weights: Float[Array, " R"]) -> Complex[Array, "C M"]:
            x = 2 * (weights - self.low) / (self.high - self.low) - 1
            # The arc cosine has no slope on the box's faces, so it is taken just inside them.
            x += jax.lax.stop_gradient(jnp.clip(x, -1 + 1e-5, 1 - 1e-5) - x)
            terms = jnp.cos(self.degrees * jnp.arccos(x)[None]).prod(1)
            return jnp.matmul(coefficients, terms.astype(coefficients.dtype), precision="highest").T

        return signal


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


# The samples as a function of a frame's few parameters: from a table where one is affordable, or else exactly.


# The size of the largest term left out, relative to the signal of the fastest tissue at the edge of the band.
_TOLERANCE = 0.03
_MOST_TERMS, _MOST_BYTES = 1000, 1e9


class _ModelSignal(eqx.Module):
    """Parameters beyond those of the model are the scanner's `shift`."""

    operator: Operator
    model: Model

    def at(self, trajectory: Float[Array, "M d"]) -> Signal:
        like, sampled = np.asarray(rest_parameters(self.model, self.operator.grid)), self.operator.at(trajectory)

        def signal(flat: Float[Array, " R"]) -> Complex[Array, "C M"]:
            own = self.operator.shifted(flat[like.size :]).at(trajectory) if len(flat) > like.size else sampled
            return own(self.model, flat[: like.size].reshape(like.shape))[0]

        return signal


class Compiled:
    """A response that JAX computes, on the devices of `workers`, for parameters between `low` and `high`.

    With `block`, samples are padded or split to that length, so that one compiled program serves any number.
    """

    def __init__(
        self,
        signal: _ModelSignal | _TableSignal,
        operator: Operator,
        box: tuple[Float[np.ndarray, " R"], Float[np.ndarray, " R"]],
        workers: Workers,
        block: int | None,
    ) -> None:
        self.signal, self._coils, (self.low, self.high) = workers.placed(signal), operator.scanner.coils, box
        self._workers, self._block = workers, block
        self.resolution = 0.5 / max(operator.scanner.transform.band)
        self.bytes_per_sample = 8 * self._coils * (1 + len(self.low))

    def at(self, trajectory: Float[np.ndarray, "frames M d"]) -> Expansion:
        frames, count, ndim = trajectory.shape
        block = self._block or count
        k = trajectory[:, np.minimum(np.arange(count + -count % block), count - 1)].reshape(-1, block, ndim)

        def expansion(parameters: Float[np.ndarray, "#frames R"]) -> Complex[np.ndarray, "frames 1+R C M"]:
            found = np.empty((len(k), 1 + len(self.low), self._coils, block), complex_dtype())
            items = (np.repeat(parameters, len(k) // len(parameters), 0).astype(real_dtype()), k.astype(real_dtype()))
            self._workers.each(_expand, self.signal, items, found.__setitem__)
            blocks = np.moveaxis(found.reshape(frames, -1, *found.shape[1:]), 1, -2)
            return blocks.reshape(*blocks.shape[:3], -1)[..., :count]

        return expansion

    def pieces(
        self, weights: Float[np.ndarray, "frames R"], samples: int, moving: bool
    ) -> list[tuple[Frames, Callable[[], "Compiled"]]]:
        """As in `Table`. Its cost does not depend on the weights' range."""
        return [(np.arange(len(weights)), lambda: self)]

    def samples(
        self, trajectory: Float[np.ndarray, "frames M d"], weights: Float[np.ndarray, "frames R"]
    ) -> Complex[np.ndarray, "frames C M"]:
        return self.at(trajectory)(weights)[:, 0]


class Exact(Compiled):
    """The forward model itself, for any model and any parameters. With `drifting`, a `shift` follows them."""

    def __init__(
        self, operator: Operator, model: Model, workers: Workers, block: int | None = None, drifting: bool = False
    ) -> None:
        limit = np.full(np.size(rest_parameters(model, operator.grid)) + drifting * operator.grid.ndim, np.inf)
        super().__init__(_ModelSignal(operator, model), operator, (-limit, limit), workers, block)


Response = Table | Compiled


def _expand(
    model: _ModelSignal | _TableSignal, frame: tuple[Parameters, Float[Array, "M d"]]
) -> Complex[Array, "1+R C M"]:
    signal = model.at(frame[1])
    slopes, values = jax.jacfwd(lambda flat: (signal(flat),) * 2, has_aux=True)(frame[0])
    return jnp.concatenate([values[None], jnp.moveaxis(slopes, -1, 0)])


def tabulate(
    operator: Operator,
    model: LowRank,
    weights: Float[np.ndarray, "frames R"],
    margin: float,
    workers: Workers,
    most: float = np.inf,
    drift: float = 0,
) -> Table | None:
    """A table over the range of `weights`, widened on each side by `margin` times it, or None if it is too large.

    It may have `most` terms. With `drift`, it also holds shifts of the patient by up to that many mm.
    """
    reach = _reach(operator, model)
    # At least a fifth of a radian, so that weights which have not varied yet are free to.
    room = np.maximum(margin * np.ptp(weights, axis=0), 0.2 / np.maximum(reach, 1e-6))
    low, high = weights.min(0) - room, weights.max(0) + room
    affordable = min(_MOST_BYTES, memory_limit() / 4) / (entries_per_term(operator) * complex_dtype().itemsize)
    extra = _drift_degrees(operator, model.rank, drift) if drift else np.zeros((0, model.rank), int)
    degrees = needed_degrees(reach * (high - low) / 2, _TOLERANCE, int(min(_MOST_TERMS, affordable, most)) - len(extra))
    if degrees is None:
        return None
    limits = np.full(extra.shape[1] - model.rank, drift)
    degrees = np.vstack([np.pad(degrees, ((0, 0), (0, len(limits)))), extra])
    return Table(
        operator,
        model,
        Polynomial(np.r_[low, -limits], np.r_[high, limits], degrees),
        workers,
        None if drift else reach,
    )


def _drift_degrees(operator: Operator, rank: int, drift: float) -> Int[np.ndarray, "terms R+d"]:
    """The terms of a shift along each axis: many for an open face, which is sharp, and few for the smooth maps."""
    scanner, unit = operator.scanner, np.eye(rank + operator.grid.ndim, dtype=int)
    terms, has_maps = [], scanner.maps is not None
    for along, faces, band in zip(unit[rank:], scanner.faces, scanner.transform.band, strict=True):
        highest = math.ceil(2 * np.pi * band * drift) if any(faces) else 2 * has_maps
        terms += [degree * along for degree in range(1, highest + 1)] + [along + unit[0]] * has_maps
    return np.reshape(terms, (-1, len(unit))).astype(int)


def _reach(operator: Operator, model: LowRank) -> Float[np.ndarray, " R"]:
    """The phase in radians, at the edge of the band, that a unit of each weight gives all but the fastest tissue."""
    bases = knots_of(spline_of(model), operator.grid).bases(voxels_of(operator).voxels)
    power = np.abs(voxels_of(operator).moving).ravel() ** 2
    speeds = [np.linalg.norm(along_axes(c, bases), axis=0).ravel() for c in np.asarray(model.components)]
    fast = [np.quantile(speed, 0.98, weights=power, method="inverted_cdf") for speed in speeds]
    return 2 * np.pi * max(operator.scanner.transform.band) * np.array(fast)
