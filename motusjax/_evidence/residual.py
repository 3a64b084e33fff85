"""From a fit's residual to its evidence."""

import numpy as np
from jaxtyping import Complex, Float, Int

from .._forward.data_term import Samples, beyond_gain
from .._inputs.grid import Grid
from .._support.arrays import AnyArray, squared_modulus
from .cells import SHELLS, mirrored_cells, shell_edges, shell_of
from .record import Evidence

# In cycles across the field of view: how far the model's error is alike in k-space.
_CELL = 3.0
_BUCKETS = 4099


def residual_evidence(
    samples: Samples, residual: Complex[np.ndarray, "frames n"], gain: Complex[np.ndarray, " frames"], grid: Grid
) -> Evidence:
    """From the weighted `gain * predicted - measured`. `noise` is given for a variance of one in the samples."""
    found, coils = Evidence.blank(len(gain), grid.ndim), samples.values.shape[1]
    for frame in np.flatnonzero(np.isfinite(residual).all(1) & (gain != 0)):
        own, left = samples.rows(frame), residual[frame]
        k, roots, measured = np.asarray(own.trajectory), np.asarray(own.root_weights), own.measured
        cost, power = (squared_modulus(values).reshape(coils, -1).sum(0) for values in (left, measured))
        shells, model = shell_of(k, grid), measured + left
        found.cost[frame], found.weight[frame], found.averages[frame] = shell_sums(
            shells, cost, roots, coils, gain[frame]
        )
        found.power[frame], found.noise[frame] = np.bincount(shells, power, SHELLS), coils * roots @ roots
        slopes = shift_slopes(model, k)
        found.sensitivity[frame] = np.vecdot(slopes[:, None], slopes).real
        found.cells[frame] = _visited(k[roots > 0], shells[roots > 0], found.weight[frame], grid)
        found.scatter[frame] = residual_scatter(slopes, left, error_cells(k, grid))
    return found


def shift_slopes(model: Complex[np.ndarray, " n"], trajectory: Float[np.ndarray, "M d"]) -> Complex[np.ndarray, "d n"]:
    """How a shift of the whole body changes the weighted samples of all coils, beyond what the gain undoes."""
    ramps = -2j * np.pi * trajectory.T[:, None] * model.reshape(-1, len(trajectory))
    return beyond_gain(model, ramps.reshape(len(ramps), -1))


def _visited(
    trajectory: Float[np.ndarray, "M d"],
    shells: Int[np.ndarray, " M"],
    weight: Float[np.ndarray, " shells"],
    grid: Grid,
) -> tuple[float, float]:
    first = np.unique(mirrored_cells(trajectory, grid), return_index=True)[1]
    edges = np.minimum(shell_edges(grid), np.abs(trajectory).max())
    room = np.diff(edges**grid.ndim) * grid.fov.prod() * np.pi * (grid.ndim + 1) / 3
    fill = np.minimum(2 * np.bincount(shells[first], minlength=SHELLS) / np.maximum(room, 1e-9), 1)
    return 2 * len(first), 2 * len(first) * weight.sum() / max(fill @ weight, 1e-30)


def shell_sums(
    shells: Int[np.ndarray, " M"],
    cost: Float[np.ndarray, " M"],
    root_weights: Float[AnyArray, " M"],
    coils: int,
    gain: complex,
) -> tuple[Float[np.ndarray, " shells"], Float[np.ndarray, " shells"], float]:
    """One frame's `cost`, `weight` and `averages`."""
    weights = np.square(root_weights, dtype=float)
    averages = coils * weights.sum() ** 2 / max(weights @ weights, 1e-300)
    return np.bincount(shells, cost, SHELLS), np.bincount(shells, weights, SHELLS) * coils * abs(gain) ** 2, averages


def error_cells(trajectory: Float[np.ndarray, "M d"], grid: Grid) -> Int[np.ndarray, " M"]:
    return mirrored_cells(trajectory, grid, _CELL) % _BUCKETS


def residual_scatter(
    slopes: Complex[np.ndarray, "R n"], residual: Complex[np.ndarray, " n"], cells: Int[np.ndarray, " M"]
) -> float:
    """The factor that turns the inverse Gauss-Newton curvature of some parameters into their covariance.

    Noise is independent between samples, but what the model misses is not. So the samples' terms in the gradient are
    also added up over the coils and within `cells` before they are squared, and the larger answer counts.
    """
    terms = slopes.conj() * residual
    within_cells = [(np.bincount(cells, term.reshape(-1, len(cells)).sum(0)) ** 2).sum() for term in terms.real]
    curvature = np.vecdot(slopes, slopes).real.astype(float)
    curvature += 1e-6 * curvature.max() + 1e-30
    return float(max((np.vecdot(terms, terms).real / 2 / curvature).mean(), (within_cells / curvature).mean()))


def before_fitting(variance: float, degrees_of_freedom: float, measurements: float) -> float:
    """A residual's `variance` with the noise restored that the fit absorbed, one share for each degree of freedom."""
    return float(variance / max(1 - degrees_of_freedom / (measurements + 1e-30), 0.25))
