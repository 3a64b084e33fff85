"""The samples as a function of a frame's few parameters: from a table where one is affordable, or else exactly."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .._forward import Operator
from .._models import LowRank, Model
from .._models.base import Parameters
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
    """

    def __init__(self, operator: Operator, model: Model, workers: Workers, block: int | None = None) -> None:
        self._shared, self._coils = workers.placed((operator, model)), operator.scanner.coils
        self._workers, self._block = workers, block
        self.resolution = 0.5 / max(operator.scanner.transform.band)
        count = np.size(model.initial(operator.grid))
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
    values, slopes = operator.at(k).linearised(model, parameters.reshape(np.shape(model.initial(operator.grid))))
    return jnp.concatenate([values[None], jnp.moveaxis(slopes, -1, 0)])


def tabulate(
    operator: Operator,
    model: LowRank,
    weights: Float[np.ndarray, "frames R"],
    margin: float,
    workers: Workers,
    most: float = np.inf,
) -> Table | None:
    """A table over the range of `weights`, widened on each side by `margin` times it, or None if it is too large.

    It may have `most` terms.
    """
    reach = _reach(operator, model)
    # At least a fifth of a radian, so that weights which have not varied yet are free to.
    room = np.maximum(margin * np.ptp(weights, axis=0), 0.2 / np.maximum(reach, 1e-6))
    low, high = weights.min(0) - room, weights.max(0) + room
    affordable = min(_MOST_BYTES, memory_limit() / 4) / (entries_per_term(operator) * complex_dtype().itemsize)
    degrees = needed_degrees(reach * (high - low) / 2, _TOLERANCE, int(min(_MOST_TERMS, affordable, most)))
    return None if degrees is None else Table(operator, model, Polynomial(low, high, degrees), workers)


def _reach(operator: Operator, model: LowRank) -> Float[np.ndarray, " R"]:
    """The phase in radians, at the edge of the band, that a unit of each weight gives all but the fastest tissue."""
    bases = model._spline._bases(operator.grid, voxels_of(operator).voxels)
    power = np.abs(voxels_of(operator).moving).ravel() ** 2
    speeds = [np.linalg.norm(along_axes(c, bases), axis=0).ravel() for c in np.asarray(model.components)]
    fast = [np.quantile(speed, 0.98, weights=power, method="inverted_cdf") for speed in speeds]
    return 2 * np.pi * max(operator.scanner.transform.band) * np.array(fast)
