"""The cost of one frame's parameters at one level.

Eq. 16 of the paper (docs/theory.md), with weighted samples and an unknown gain.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from .._forward import Operator, Sampled
from .._forward.data_term import Samples
from .._inputs.grid import Grid
from .._inputs.kspace import KSpace, outside_samples
from .._models import Model
from .._models.base import Parameters, field_of, probe_grid
from .._models.field import Stiffness, with_stiffness
from .._models.penalties import Penalty
from .._models.scaling import Scaling, preconditioner
from .._support.arrays import AnyArray, namespace, squared_modulus
from .levels import Level, within


def sample_scales(kspace: KSpace) -> Float[AnyArray, " frames"]:
    """What each frame is divided by before it is narrowed to the working precision."""
    xp = namespace(kspace.samples)
    largest = xp.abs(kspace.samples).max((1, 2))
    return xp.where(largest > 0, largest, 1)


def select_samples(kspace: KSpace, level: Level, grid: Grid, ramp: bool) -> Samples:
    xp = namespace(kspace)
    frames, _, total = kspace.samples.shape
    k = xp.broadcast_to(kspace.trajectory, (frames, total, grid.ndim))
    weights = within(k, level.band).astype(k.dtype)
    if kspace.weights is not None:
        weights = weights * (kspace.weights / xp.maximum(kspace.weights.max(1, keepdims=True), 1e-37))
    order = xp.argsort(weights == 0, axis=1, stable=True)[:, : level.count]
    weights = xp.take_along_axis(weights, order, 1)
    k = xp.take_along_axis(k, order[..., None], 1)
    k = xp.where(weights[..., None] > 0, k, k[:, :1])
    values, outside = (
        None if array is None else xp.take_along_axis(array, order[:, None], 2) / sample_scales(kspace)[:, None, None]
        for array in (kspace.samples, outside_samples(kspace))
    )
    return Samples.weighted(values, k, weights, outside, grid, ramp)  # type: ignore[arg-type]


class Misfit(NamedTuple):
    """The weighted residual's squared norm in mm², the gain that minimises it, and the samples at unit gain."""

    cost: Float[Array, ""]
    gain: Complex[Array, ""]
    predicted: Complex[Array, "C M"]


class Objective(eqx.Module):
    """Data term plus penalties, in mm². The complex gain is eliminated in closed form at every evaluation."""

    model: Model
    grid: Grid = eqx.field(static=True)
    penalties: tuple[Penalty, ...]
    samples: Samples
    sampled: Sampled
    stiffness: Stiffness | None

    def __init__(
        self,
        model: Model,
        operator: Operator,
        penalties: tuple[Penalty, ...],
        samples: Samples,
        stiffness: Stiffness | None = None,
    ) -> None:
        self.model, self.grid, self.penalties, self.samples = model, operator.grid, penalties, samples
        self.sampled, self.stiffness = operator.at(samples.trajectory), stiffness

    def __call__(self, parameters: Parameters) -> tuple[Float[Array, ""], Misfit]:
        _, penalty, misfit = self.terms(parameters)
        return misfit.cost + penalty, misfit

    def terms(self, parameters: Parameters) -> tuple[Complex[Array, " n"], Float[Array, ""], Misfit]:
        """The weighted residual, the sum of the penalties, and the misfit."""
        predicted, penalty = self.sampled(self.model, parameters)
        field = field_of(self.model, parameters, self.grid, probe_grid(self.model, self.grid, 2))
        field = with_stiffness(field, self.stiffness)
        for term in self.penalties:
            if jnp.ndim(cost := term(field)):
                raise ValueError(f"{type(term).__name__} gave shape {cost.shape}: return one number, such as the mean.")
            penalty += term.weight * cost
        residual, gain = self.samples.residual(predicted)
        return residual, penalty, Misfit(squared_modulus(residual).sum(), gain, predicted)

    def preconditioner(self) -> Scaling:
        return preconditioner(self.model, self.grid, self.penalties, self.stiffness)
