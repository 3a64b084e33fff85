"""Default penalties under uneven sensitivity."""

import numpy as np

from .._inputs.image import Image
from .._models.penalties import Penalty, rescaled
from .._support.arrays import AnyArray, is_traced

_LEAST_FACTOR = 0.03


def for_deep_tissue(penalties: tuple[Penalty, ...], reference: Image, maps: AnyArray | None) -> tuple[Penalty, ...]:
    """The penalties, weakened until deep tissue follows its data as it would under a uniform coil.

    The data term is scaled by its total, and tissue next to a surface coil takes up nearly all of that. The
    barrier against folds is no prior, and stays.
    """
    if maps is None or is_traced(maps) or not penalties:
        return penalties
    tissue = np.abs(reference.array / np.abs(reference.array).max())
    power = (np.abs(maps / np.abs(maps).max()) ** 2).sum(0)
    deep = np.quantile(power, 0.25, weights=tissue, method="inverted_cdf")
    factor = np.clip(deep / max(np.average(power, weights=tissue**2), 1e-30), _LEAST_FACTOR, 1)
    return tuple(term if term.role == "folding" else rescaled(term, factor) for term in penalties)
