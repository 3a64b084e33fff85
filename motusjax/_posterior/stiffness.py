"""Choosing the strength of the regularisation at each place from the evidence of a fit. See docs/choosing.md.

    factor * energy = variance * gamma,  with  gamma = sum over modes of h / (h + p)

In the evidence framework (MacKay, Neural Comput. 4:415, 1992) a penalty has the right weight when its cost is the noise
variance times `gamma`, the degrees of freedom that the data take from it. `h` and `p` are a mode's curvatures in the
data term and in the penalties. That balance is struck here around each node of a coarse grid.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.arrays import AnyArray, along_axes, real_dtype
from .._core.devices import quick_jit
from .._core.grid import Grid, anatomical_length, make_grid
from .._models.field import BENDING, VOLUME, hats, mean_stiffness, on_shape, squared_bending
from .._models.model import Model, field_of, probe_grid
from .._models.penalties import Penalty, sliding_share, total_weight
from .contrast import Contrast, lumped, matrix_power, scaled
from .evidence import Evidence, before_fitting

Nodes = Float[np.ndarray, "2 *nodes"]

# The degrees of freedom with which the whole image's factor votes at each node, where the data say little.
_SHARED_VOTE = 5.0
# The limits on the factors, for bending and for volume. Below them a field folds before it fits better.
_SOFTEST, _STIFFEST = (0.02, 0.001), 100.0
_OVERRELAXATION = 1.6
# In voxels: the displacement that the aliasing of a reference imitates in samples that fill its band.
_ALIASING = 0.2
_WAVES = 12
# Tissue flows through a slice, so its area is far freer to change than a volume is.
_SLICE_INCOMPRESSIBILITY = 0.03


class Choice(NamedTuple):
    """New factors, and by what factor they differ from the old where the field is deformed."""

    stiffness: Nodes
    change: float


def stiffness_nodes(grid: Grid) -> Grid:
    """About one anatomical length apart, from face to face."""
    intervals = np.maximum(np.round(grid.fov / anatomical_length(grid)), 1)
    return make_grid(intervals + 1, grid.fov / intervals, grid.low)


def first_stiffness(grid: Grid, frames: int) -> Float[np.ndarray, "frames 2 *nodes"]:
    found = np.ones((frames, 2, *stiffness_nodes(grid).shape), real_dtype())
    found[:, VOLUME] = _SLICE_INCOMPRESSIBILITY if grid.ndim == 2 else 1
    return found


class StiffnessChooser:
    """For fits down to `resolution` mm, whose samples are weighted like those that left `evidence`."""

    def __init__(
        self,
        model: Model,
        penalties: tuple[Penalty, ...],
        grid: Grid,
        resolution: float,
        contrast: Contrast,
        evidence: Evidence,
    ) -> None:
        self._model, self._grid = model, grid
        self._nodes, self._probes = stiffness_nodes(self._grid), probe_grid(model, self._grid, 2)
        self._length = anatomical_length(self._grid)
        self._weights = [float(total_weight(penalties, role)) for role in ("bending", "sliding", "volume")]
        # Near the reference's own band, its aliasing passes for motion and leaves no residual.
        # All samples share that error, so it averages out over the resolved voxels, not over the samples.
        voxel = np.prod(self._grid.spacing) ** (1 / self._grid.ndim)
        imitated = _ALIASING * voxel * min(voxel / resolution, 1) ** 2
        self._discretisation = imitated**2 / (self._grid.fov / resolution).prod()
        self._shares = self._pooled(np.ones(self._probes.shape))
        tensors = scaled(lumped(contrast, self._nodes), matrix_power(evidence.sensitivity.mean(0), 0.5))
        curvatures = np.maximum(np.linalg.eigvalsh(tensors), 0).reshape(*self._nodes.shape, -1)
        # In radians per anatomical length: the sphere that holds as many waves as the model does.
        ndim, steps = self._grid.ndim, 2 * np.array(self._probes.spacing)
        highest = self._length * 2 * np.pi / (steps.prod() * np.pi * (ndim + 1) / 3) ** (1 / ndim)
        edges = np.r_[0, np.geomspace(0.05, highest, _WAVES)]
        self._waves = (edges[1:] + edges[:-1]) / 2
        self._counts = np.diff((edges / highest) ** ndim) * (self._grid.fov / steps).prod()
        # A wave meets all the contrast within a radian, so the data fix a long one in flat tissue and in air too.
        self._curvatures = np.stack([self._averaged(curvatures, self._length / wave) for wave in self._waves], -1)

    def __call__(
        self,
        parameters: Float[AnyArray, " fields *parameters"],
        shares: Float[np.ndarray, " fields"],
        stiffness: Nodes,
        scatter: float,
        measurements: float,
    ) -> Choice:
        """The factors that balance the evidence of one fit.

        Args:
            parameters: The fitted field, or several that stand for the `shares` of a series.
            shares: They add up to one.
            stiffness: The factors with which they were fitted.
            scatter: The residual's variance, as in `Evidence`.
            measurements: The number of independent real numbers in the samples.
        """
        bending, sliding, volume = self._weights
        bends, growths = strain_energies(self._model, np.asarray(parameters, real_dtype()), self._grid)
        factors = np.asarray(on_shape(stiffness[BENDING], self._probes.shape))
        resisting = sliding * sliding_share(factors * bends, self._length)
        # The costs at unit factors, and the weight that a further small bend would meet.
        energies = np.stack(
            [
                self._pooled(np.tensordot(shares, (bending + resisting) * bends, 1)) * self._length**4,
                self._pooled(np.tensordot(shares, growths, 1)) * volume * self._length**2,
            ]
        )
        local = bending * np.asarray(mean_stiffness(stiffness)) + factors * resisting
        weight = np.exp(self._pooled(np.tensordot(shares, np.log(local + 1e-9), 1)) / self._shares)
        measured = self._measured(weight, volume * stiffness[VOLUME])
        variance = before_fitting(scatter + self._discretisation, measured.sum(), measurements) + 1e-30
        energies = energies / variance
        # One factor for the whole image scales both starting weights, as the noise does. Volume has too few degrees of
        # freedom for one of its own, which would follow the place that changes most and free all others with it.
        overall = np.clip(measured[BENDING].sum() / (energies[BENDING].sum() + 1e-30), _SOFTEST[BENDING], _STIFFEST)
        shared = overall * first_stiffness(self._grid, 1).reshape(2, -1)[:, 0]
        chosen = np.stack(
            [_balanced(*terms) for terms in zip(measured, energies, shared, _SOFTEST, strict=True)]
        ).astype(stiffness.dtype)
        costs = stiffness * energies + 1e-30
        change = np.exp(np.average(np.abs(np.log(chosen / stiffness)), weights=costs))
        # The field follows its weights, so the balance lies further on than the present field shows.
        ahead = stiffness * (chosen / stiffness) ** _OVERRELAXATION
        softest = np.reshape(_SOFTEST, (2, *[1] * self._grid.ndim))
        return Choice(np.clip(ahead, softest, _STIFFEST).astype(stiffness.dtype), float(change))

    def degrees_of_freedom(self, stiffness: Nodes) -> float:
        """Those that the data fix in a field that is too weak to make any penalty give way."""
        bending, sliding, volume = self._weights
        return float(self._measured((bending + sliding) * stiffness[BENDING], volume * stiffness[VOLUME]).sum())

    def _measured(self, bending: Float[np.ndarray, "*nodes"], volume: Float[np.ndarray, "*nodes"]) -> Nodes:
        """The degrees of freedom that the data take from each penalty at each node.

        Around a node, the body is taken to be uniform, so that its modes are waves up to the model's finest feature.
        """
        ndim, square = self._grid.ndim, self._waves**2
        priors = np.stack([bending[..., None] * square**2, volume[..., None] * square / ndim]) + 1e-12
        curvatures, prior = self._curvatures, priors.sum(0)
        fixed = (curvatures / (curvatures + prior[..., None, :])).sum(-2)
        return (priors / prior * fixed) @ self._counts * self._shares

    def _averaged(self, parts: Float[np.ndarray, "*nodes d"], width: float) -> Float[np.ndarray, "*nodes d"]:
        """The density of the nodes' `parts`, within a Gaussian of `width` mm."""
        windows = [np.exp(-(((at[:, None] - at) / width) ** 2) / 2) for at in self._nodes.axes]
        return np.moveaxis(along_axes(parts, windows) / along_axes(self._shares, windows), 0, -1)

    def _pooled(self, values: Float[np.ndarray, "*probes"]) -> Float[np.ndarray, "*nodes"]:
        """Each node's part of the mean."""
        matrices = [hats(*sizes).T for sizes in zip(self._nodes.shape, self._probes.shape, strict=True)]
        return along_axes(values, matrices) / self._probes.size


def _balanced(
    measured: Float[np.ndarray, "*nodes"], energy: Float[np.ndarray, "*nodes"], shared: float, softest: float
) -> Float[np.ndarray, "*nodes"]:
    """The factor that balances `energy`, in units of the noise variance, and `measured`, pooled with the neighbours.

    It is the posterior mean under a gamma prior whose mean is the `shared` factor.
    """
    from scipy.ndimage import gaussian_filter

    # A Gaussian one node wide averages as many nodes as a box of 2 sqrt(pi) does.
    count = (2 * np.sqrt(np.pi)) ** measured.ndim
    measured, energy = (count * gaussian_filter(values, 1.0) for values in (measured, energy))
    return np.clip((measured + _SHARED_VOTE) / (energy + _SHARED_VOTE / shared), softest, _STIFFEST)


def strain_energies(
    model: Model, parameters: Float[AnyArray, " fields *parameters"], grid: Grid
) -> tuple[Float[np.ndarray, "fields *probes"], Float[np.ndarray, "fields *probes"]]:
    """The squared bending and the squared change of volume."""
    return jax.device_get(_strain_energies(model, parameters, grid))


@quick_jit
def _strain_energies(
    model: Model, parameters: Float[AnyArray, " fields *parameters"], grid: Grid
) -> tuple[Array, Array]:
    def one(values: Array) -> tuple[Array, Array]:
        field = field_of(model, values, grid, probe_grid(model, grid, 2))
        return squared_bending(field), (field.determinant - 1) ** 2

    return jax.lax.map(one, jnp.asarray(parameters))
