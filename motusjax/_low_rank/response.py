"""The samples as a function of a frame's few parameters: from a table where one is affordable, or else exactly."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from .._forward import Operator
from .._models import LowRank, Model
from .._models.base import Parameters, rest_parameters
from .._models.bspline import knots_of
from .._models.low_rank import spline_of
from .._support.arrays import along_axes, complex_dtype, real_dtype
from .._support.memory import memory_limit
from .factors import voxels_of
from .polynomial import Polynomial, needed_degrees
from .table import Expansion, Table, entries_per_term
from .workers import Workers

# The size of the largest term left out, relative to the signal of the fastest tissue at the edge of the band.
_TOLERANCE = 0.03
_MOST_TERMS, _MOST_BYTES = 1000, 1e9


class Exact:
    """The forward model itself, for any model and any parameters.

    With `block`, samples are padded or split to that length, so that one compiled program serves any number.
    With `drifting`, the parameters are followed by the scanner's `shift`.
    """

    def __init__(
        self, operator: Operator, model: Model, workers: Workers, block: int | None = None, drifting: bool = False
    ) -> None:
        self._shared, self._coils = workers.placed((operator, model)), operator.scanner.coils
        self._workers, self._block = workers, block
        self.resolution = 0.5 / max(operator.scanner.transform.band)
        count = np.size(rest_parameters(model, operator.grid)) + drifting * operator.grid.ndim
        self.low, self.high = np.full(count, -np.inf), np.full(count, np.inf)
        self.bytes_per_sample = 8 * self._coils * (1 + count)

    def at(self, trajectory: Float[np.ndarray, "frames M d"]) -> Expansion:
        frames, count, ndim = trajectory.shape
        block = self._block or count
        k = trajectory[:, np.minimum(np.arange(count + -count % block), count - 1)].reshape(-1, block, ndim)

        def expansion(parameters: Float[np.ndarray, "frames R"]) -> Complex[np.ndarray, "frames 1+R C M"]:
            found = np.empty((len(k), 1 + len(self.low), self._coils, block), complex_dtype())
            items = (np.repeat(parameters, len(k) // frames, 0).astype(real_dtype()), k.astype(real_dtype()))
            self._workers.each(_expand, self._shared, items, found.__setitem__)
            blocks = np.moveaxis(found.reshape(frames, -1, *found.shape[1:]), 1, -2)
            return blocks.reshape(*blocks.shape[:3], -1)[..., :count]

        return expansion


Response = Table | Exact


def _expand(shared: tuple[Operator, Model], frame: tuple[Parameters, Float[Array, "M d"]]) -> Complex[Array, "1+R C M"]:
    (operator, model), (parameters, k) = shared, frame
    like = np.asarray(rest_parameters(model, operator.grid))

    def twice(flat: Array) -> tuple[Array, Array]:
        own = operator.shifted(flat[like.size :]) if len(flat) > like.size else operator
        return (own.at(k)(model, flat[: like.size].reshape(like.shape))[0],) * 2

    slopes, values = jax.jacfwd(twice, has_aux=True)(parameters)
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
    return Table(operator, model, Polynomial(np.r_[low, -limits], np.r_[high, limits], degrees), workers)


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
