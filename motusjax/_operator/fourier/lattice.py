"""Recognising samples that lie on a Cartesian lattice, where a type-1 transform gives the same sum for less.

With `k = centre + n step`, `sum_j c_j exp(-2 pi i k . x_j)` is mode `n` of the strengths
`c_j exp(-2 pi i centre . x_j)` at the angles `2 pi step x_j`.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

# Beyond this many lattice nodes for each source point or sample, the type-1 grid outweighs its saving.
_MOST_NODES_PER_POINT = 8


@dataclass(frozen=True)
class Lattice:
    """Nodes at `centre + (index - shape // 2) * step`, in cycles/mm."""

    shape: tuple[int, ...]
    step: tuple[float, ...]
    centre: tuple[float, ...]


def find_lattice(trajectory: Float[np.ndarray, "M d"], points: int, slack: Float[np.ndarray, " d"]) -> Lattice | None:
    """The lattice on which every sample lies to within `slack` cycles/mm, if it is small enough to pay."""
    found = []
    for values, tolerance in zip(np.asarray(trajectory, float).T, slack, strict=True):
        axis = _axis_lattice(np.unique(values), tolerance)
        if axis is None:
            return None
        found.append(axis)
    shape, step, centre = zip(*found, strict=True)
    if np.prod(shape, dtype=float) > _MOST_NODES_PER_POINT * max(points, len(trajectory)):
        return None
    return Lattice(shape, step, centre)


def _axis_lattice(values: Float[np.ndarray, " n"], slack: float) -> tuple[int, float, float] | None:
    gaps = np.diff(values)
    gaps = gaps[gaps > 4 * slack]
    span = values[-1] - values[0]
    steps = round(span / gaps.min()) if len(gaps) else 0
    step = span / steps if steps else slack
    index = np.round((values - values[0]) / step) if steps else 0
    if np.abs(values[0] + index * step - values).max() > slack:
        return None
    centre = values[0] + (steps + 1) // 2 * step
    return steps + 1, float(step), float(centre) if abs(centre) > slack else 0.0
