"""What a fit leaves behind to be judged by: its residual over k-space, and a few of its samples."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from .._core.arrays import AnyArray, squared_modulus
from .._core.grid import Grid
from .._core.kspace import KSpace
from .._core.pooling import SHELLS, mirrored_cells, shell_edges, shell_of
from .._operator.data_term import Samples, beyond_gain

# The figures that are kept of a fit. All are floats, so that a pytree that holds them can be differentiated.


_FEWEST_HELD_OUT = 5


class Deformation(NamedTuple):
    """Each frame's motion, averaged over the moving tissue, which counts by its brightness.

    Attributes:
        distance: The root mean square displacement, in mm.
        growth: The mean of `log det grad T`.
        compression: Its standard deviation.
        shear: The root mean square of the strain that keeps volume.
    """

    distance: Float[Any, "*frames"]
    growth: Float[Any, "*frames"]
    compression: Float[Any, "*frames"]
    shear: Float[Any, "*frames"]


class Evidence(NamedTuple):
    """What each frame's samples say about its fit. Costs are sums of weighted squares, in mm².

    Attributes:
        cost: The residual in each shell of k-space.
        power: The measured samples there.
        weight: The cost that a residual variance of one, in the normalised operator's units, would have there.
        averages: The number of equally weighted samples, over all coils, that would average noise as well.
        cells: The Nyquist cells of k-space that the samples visit, with their mirror images, and those that they
            would if they filled the shells as far out.
        sensitivity: The cost of a shift `v` of the whole body is `v @ sensitivity @ v`.
        scatter: The variance of a fitted shift along an axis of unit sensitivity.
        noise: The cost that the scan's noise samples predict, or zero without them.
        unseen: The cost of samples that a coarse fit did not see, with no motion and with that fit's.
        evenness: For combined coils, the `e` with which a place counted by `P / (1 + e P)`, where `P` is the maps' sum
            of squares. It is zero for coils that were fitted as they are, and None in files of earlier releases.
    """

    cost: Float[np.ndarray, "*frames shells"]
    power: Float[np.ndarray, "*frames shells"]
    weight: Float[np.ndarray, "*frames shells"]
    averages: Float[np.ndarray, "*frames"]
    cells: Float[np.ndarray, "*frames 2"]
    sensitivity: Float[np.ndarray, "*frames d d"]
    scatter: Float[np.ndarray, "*frames"]
    noise: Float[np.ndarray, "*frames"]
    unseen: Float[np.ndarray, "*frames 2"]
    deformation: Deformation
    evenness: Float[np.ndarray, "*frames"] | None = None

    @classmethod
    def blank(cls, frames: int, ndim: int) -> "Evidence":
        shapes = ((SHELLS,), (SHELLS,), (SHELLS,), (), (2,), (ndim, ndim), (), (), (2,))
        deformation = Deformation(*np.zeros((len(Deformation._fields), frames), np.float32))
        blanks = (np.zeros((frames, *shape), np.float32) for shape in shapes)
        return cls._make([*blanks, deformation, np.zeros(frames, np.float32)])

    @property
    def fitted(self) -> Bool[np.ndarray, " frames"]:
        """The frames that left any evidence."""
        return np.asarray(self.weight.any(1))

    def rows(self, frames: Any) -> "Evidence":
        return jax.tree.map(lambda array: array[frames], self)

    def usual_variance(self) -> Float[np.ndarray, " shells"]:
        """The residual's median variance in each shell. A shell that was not sampled takes its neighbours'."""
        sampled = np.flatnonzero(self.weight.any(0))
        columns = zip(self.cost.T[sampled], self.weight.T[sampled], strict=True)
        medians = [np.median(cost[weight > 0] / weight[weight > 0].astype(float)) for cost, weight in columns]
        return np.interp(np.arange(SHELLS), sampled, medians)

    def trend(self, values: Float[np.ndarray, " frames"]) -> tuple[float, float]:
        """`values` as a constant plus a multiple of the squared distance moved, both at least zero.

        It is scaled to the held-out frames if there are enough, as a fit follows the noise of those that it saw.
        """
        from scipy.optimize import nnls

        design = np.c_[np.ones(len(values)), self.deformation.distance**2]
        terms, held = nnls(design, values)[0], self.unseen[:, 0] > 0
        if held.sum() >= _FEWEST_HELD_OUT:
            terms *= max(values[held].sum() / ((design @ terms)[held].sum() + 1e-30), 1)
        return float(terms[0]), float(terms[1])

    def noise_floor(self) -> Float[np.ndarray, " frames"]:
        """The cost of noise. Without noise samples it is at most that of the quietest well-filled shell, all over."""
        weight = self.weight.sum(1, dtype=float)
        filled = self.weight > 0.1 * weight[:, None]
        quietest = np.where(filled, self.cost / np.where(filled, self.weight, 1), np.inf).min(1)
        return np.where(self.noise > 0, self.noise, np.where(filled.any(1), quietest, 0) * weight)


class Record(NamedTuple):
    """The evidence of some frames, and what their fits shared.

    Attributes:
        stiffness: The total weights of the penalties on bending, sliding, change of volume and total variation.
        coils: The number of virtual coils.
        factors: The factors on those weights that were chosen from the data, for each frame or for all at once.
    """

    frames: Evidence
    stiffness: Float[np.ndarray, " 4"]
    coils: Float[np.ndarray, ""]
    factors: Float[np.ndarray, "#frames 2 *nodes"] | None = None

    def rows(self, frames: Any) -> "Record":
        shared = self.factors is None or len(self.factors) == 1
        return self._replace(frames=self.frames.rows(frames), factors=self.factors if shared else self.factors[frames])  # type: ignore[index]


# From a fit's residual to its evidence.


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


# What undersampling costs a fit, from the cells of k-space that it visits: see `Evidence.cells`.


# The share of the visited cells that tell about motion. In the rest the signal is too weak.
_TELLING = 1 / 3
# Samples that visit this share of the cells leave no aliasing.
_FULL = 0.9


def too_sparse_for(measured: float, cells: Float[np.ndarray, " 2"]) -> bool:
    """Whether undersampled k-space has fewer cells that tell about motion than `measured` degrees of freedom."""
    return _is_undersampled(cells) and bool(_TELLING * cells[0] < measured)


def unaliased_share(measured: float, cells: Float[np.ndarray, " 2"], power: float) -> float:
    """The share of the data term that is left when sparse samples must tell `measured` degrees of freedom apart.

    This is the mean-field result for random sampling. `measured` goes with that share to the `power`, which is
    `d / 4` under a bending penalty.
    """
    if not _is_undersampled(cells):
        return 1.0
    visited, possible = _TELLING * cells
    shares = np.geomspace(1e-3, 1, 200)
    fixed = measured * shares**power
    return float(
        shares[(fixed < visited) & (shares * (1 - fixed / possible) <= 1 - fixed / visited)].max(initial=shares[0])
    )


def _is_undersampled(cells: Float[np.ndarray, " 2"]) -> bool:
    visited, possible = cells
    return bool(visited <= _FULL * possible)


# A few of a fit's samples, kept so that a report can show them beside the model's.


# Over all frames and coils of one example, which bounds it to about 2 MB.
_MOST_VALUES, _MOST_FRAMES = 2**18, 32


class Example(NamedTuple):
    """Corrected samples of the virtual coils, of one frame or of several with like motion.

    Attributes:
        frames: Their numbers. The first is the frame that the example is of.
        weights: Zero for the samples that only fill up a frame.
    """

    frames: Float[np.ndarray, " n"]
    samples: Complex[np.ndarray, "n C M"]
    trajectory: Float[np.ndarray, "n M d"]
    weights: Float[np.ndarray, "n M"]


def example_of(kspace: KSpace, frames: Int[np.ndarray, " n"], band: tuple[float, ...], grid: Grid) -> Example:
    """From as many of the first `frames` as fill `band`, in cycles/mm. Of too many samples, the outermost go."""
    cells = np.prod(2 * np.array(band) * grid.fov)
    part = kspace[frames[: min(int(np.ceil(2 * cells / kspace.samples.shape[-1])), _MOST_FRAMES)]]
    k = np.broadcast_to(part.trajectory, (len(part), *part.trajectory.shape[-2:])).astype(np.float32)
    weights = (np.abs(k) <= 1.01 * np.array(band)).all(-1) * (1 if part.weights is None else part.weights > 0)
    count = min(int(weights.sum(1).max()), _MOST_VALUES // (len(part) * part.coils))
    kept = np.argsort(np.where(weights, np.vecdot(k, k), np.inf), 1)[:, : max(count, 1)]
    samples = np.take_along_axis(np.asarray(part.samples), kept[:, None], 2)
    return Example(
        frames[: len(part)].astype(np.float32),
        (samples / (np.abs(samples).max() or 1)).astype(np.complex64),
        np.take_along_axis(k, kept[..., None], 1),
        np.take_along_axis(weights, kept, 1).astype(np.float32),
    )
