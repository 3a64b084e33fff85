"""Finding motion that the components do not have yet.

With no components the weights have no effect, and with no weights the components have none. To leave that saddle,
each frame's residual is explained linearly by a few dozen smooth fields, and what the frames share is kept.
"""

import functools
import itertools

import numpy as np
from jaxtyping import Float

from .._forward import Operator
from .._forward.data_term import Samples, beyond_gain
from .._models import LowRank
from .._models.bspline import knots_of
from .._models.low_rank import spline_of
from .factors import Factors
from .polynomial import Polynomial
from .series import FrameResiduals, in_chunks
from .table import Expansion, Table
from .workers import Workers

# The ridge on the smoothest fields, against a data term of about one for each mm².
_RIDGE = 0.01


class Explorer:
    def __init__(self, operator: Operator, model: LowRank, workers: Workers) -> None:
        self._fields, self._roughness = _smooth_fields(knots_of(spline_of(model), operator.grid).counts, model.rank)
        count = len(self._fields)
        wide = LowRank(count, spacing=model.spacing, count=model.count, components=self._fields)
        step = np.full(count, 0.02 / max(operator.scanner.transform.band))
        linear = Polynomial(-step, step, np.eye(count + 1, count, -1, int))
        self._table, self._workers = Table(operator, wide, linear, workers), workers

    def widen(
        self, components: Float[np.ndarray, "R *coefficients"], samples: Samples, found: FrameResiduals
    ) -> Factors:
        """The motion of `found` plus each frame's smooth correction."""
        ridge = np.diag(_RIDGE * self._roughness)

        def task(expansion: Expansion, rows: slice) -> tuple[np.ndarray]:
            part = samples.rows(rows)._replace(values=found.residual[rows])
            part = part._replace(root_weights=np.sqrt(found.evidence[rows]).astype(part.root_weights.dtype))
            columns = part.weigh(expansion(np.zeros((1, len(ridge)))))
            slopes = beyond_gain(columns[:, :1], columns[:, 1:])
            curvature, target = (slopes.conj() @ other for other in (slopes.swapaxes(1, 2), part.measured[..., None]))
            return (np.linalg.solve(curvature.real + ridge, target.real)[..., 0],)

        (extra,) = in_chunks(self._table, np.asarray(samples.trajectory), self._workers, task)
        extra *= (found.trust / max(found.trust.max(), 1e-30))[:, None]
        return Factors(np.concatenate([components, self._fields]), np.concatenate([found.weights, extra], 1))


def _smooth_fields(
    counts: tuple[int, ...], rank: int
) -> tuple[Float[np.ndarray, "fields *counts d"], Float[np.ndarray, " fields"]]:
    """The slowest cosine waves along each direction, at least two for each component, and how rough each is."""
    ndim = len(counts)
    orders = sorted(itertools.product(*map(range, counts)), key=lambda order: sum(n * n for n in order))
    limit = max(4 if ndim == 3 else 9, sum(n * n for n in orders[: 2 * rank // ndim + 1][-1]))
    fields, roughness = [], []
    for order in itertools.takewhile(lambda order: sum(n * n for n in order) <= limit, orders):
        waves = [np.cos(np.pi * n * np.linspace(0, 1, count)) for n, count in zip(order, counts, strict=True)]
        fields += [functools.reduce(np.multiply.outer, [*waves, direction]) for direction in np.eye(ndim)]
        roughness += [1.0 + sum(n * n for n in order)] * ndim
    return np.array(fields), np.array(roughness)
