"""The cost of one frame's parameters at one level."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .._forward import Source
from .._inputs.grid import Grid, anatomical_length
from .._inputs.kspace import KSpace
from .._models import Model
from .._models.base import Parameters
from .._models.penalties import Bending, Curvature, Penalty, Sliding
from .._support.arrays import AnyArray, complex_dtype, namespace, real_dtype, squared_modulus
from .levels import Level, within

# In cycles per anatomical length. The ramp is flat below the first, where shading and inflow dominate, and above
# the second, where noise does.
RAMP_START, RAMP_END = 0.06, 1.2


class Samples(NamedTuple):
    """The samples of a level, scaled so that the weighted squared residual is a squared displacement in mm²."""

    values: Complex[AnyArray, "*frames C M"]
    trajectory: Float[AnyArray, "*frames M d"]
    root_weights: Float[AnyArray, "*frames M"]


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
    values = xp.take_along_axis(kspace.samples, order[:, None], 2) / sample_scales(kspace)[:, None, None]

    square = (k**2).sum(-1)
    if ramp:
        weights = weights * ramp_weights(square, grid)
    # A shift of 1 mm along one axis changes the weighted samples by about this much.
    sensitivity = (weights * square * squared_modulus(values).sum(1)).sum(1, keepdims=True) * (4 * np.pi**2 / grid.ndim)
    weights = xp.where(sensitivity > 0, weights, 0) / xp.where(sensitivity > 0, sensitivity, 1)
    return Samples(values.astype(complex_dtype()), k.astype(real_dtype()), _root(weights).astype(real_dtype()))


def ramp_weights(square: Float[AnyArray, "*samples"], grid: Grid) -> Float[AnyArray, "*samples"]:
    """The factor on the squared residual of samples whose squared distance from the centre is `square`."""
    cycles = _root(square) * anatomical_length(grid)
    return (cycles + RAMP_START) ** 2 / (1 + (cycles / RAMP_END) ** 2)


def _root(values: AnyArray) -> AnyArray:
    """A square root whose gradient at zero is zero."""
    xp = namespace(values)
    return xp.where(values > 0, xp.sqrt(xp.where(values > 0, values, 1)), 0)


class Misfit(NamedTuple):
    """The weighted residual's squared norm in mm², and the gain that minimises it."""

    cost: Float[Array, ""]
    gain: Complex[Array, ""]


class Objective(eqx.Module):
    """Data term plus penalties, in mm². The complex gain is eliminated in closed form at every evaluation."""

    model: Model
    source: Source
    penalties: tuple[Penalty, ...]
    samples: Samples
    still: Complex[Array, "C M"] | None

    def __init__(self, model: Model, source: Source, penalties: tuple[Penalty, ...], samples: Samples) -> None:
        self.model, self.source, self.penalties, self.samples = model, source, penalties, samples
        self.still = source.still_samples(jnp.asarray(samples.trajectory))

    def __call__(self, parameters: Parameters) -> tuple[Float[Array, ""], Misfit]:
        residual, penalty, gain = self.terms(parameters)
        cost = squared_modulus(residual).sum()
        return cost + penalty, Misfit(cost, gain)

    def terms(self, parameters: Parameters) -> tuple[Complex[Array, "C M"], Float[Array, ""], Complex[Array, ""]]:
        """The weighted residual, the sum of the penalties and the gain."""
        predicted, penalty = self.source.predict(self.model, parameters, jnp.asarray(self.samples.trajectory))
        field = self.model._field(parameters, self.source.grid, self.model._probe_grid(self.source.grid, 2))
        for term in self.penalties:
            if jnp.ndim(cost := term(field)):
                raise ValueError(f"{type(term).__name__} gave shape {cost.shape}: return one number, such as the mean.")
            penalty += term.weight * cost
        if self.still is not None:
            predicted += self.still
        predicted, measured = predicted * jnp.asarray(self.samples.root_weights)[None], self.measured
        power = squared_modulus(predicted).sum()
        gain = (predicted.conj() * measured).sum() / jnp.where(power > 0, power, 1)
        return gain * predicted - measured, penalty, gain

    @property
    def measured(self) -> Complex[Array, "C M"]:
        return jnp.asarray(self.samples.values * self.samples.root_weights[None])


def stiffness(penalties: tuple[Penalty, ...]) -> Float[Array, ""]:
    """The total weight on second derivatives, which a preconditioner undoes."""
    # Sliding has given way over much of a real field.
    shares = {Bending: 1.0, Curvature: 1.0, Sliding: 0.2}
    return jnp.asarray(sum(shares.get(type(p), 0.0) * p.weight for p in penalties), real_dtype())
