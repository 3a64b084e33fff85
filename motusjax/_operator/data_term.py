"""The data term: how samples are weighted, and how the unknown complex gain is taken out of the residual.

    cost = min_g sum_m w_m |g s_m - y_m|²,  at  g = sᴴW y / sᴴW s

This is the first term of Eq. 16 of the paper (docs/theory.md), with weights `w` and a gain `g` that is eliminated by
variable projection (Golub and Pereyra, SIAM J. Numer. Anal. 10:413, 1973). Samples that fill a Cartesian block may
also be weighted by place, in the image of the weighted residual.
The functions take NumPy or JAX arrays, with the samples of all coils on the last axis or the last two.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from .._core.arrays import AnyArray, complex_dtype, inner, namespace, real_dtype, squared_modulus
from .._core.grid import Grid, anatomical_length
from .._core.kspace import KSpace

# In cycles per anatomical length. The ramp is flat below the first, where shading and inflow dominate, and above
# the second, where noise does.
RAMP_START, RAMP_END = 0.06, 1.2


class Measured(NamedTuple):
    """Samples with the weights that they were given. `outside` is as in `Samples`."""

    values: Complex[AnyArray, "*frames C M"]
    trajectory: Float[AnyArray, "*frames M d"]
    weights: Float[AnyArray, "*frames M"]
    outside: Complex[AnyArray, "*frames C M"] | None


class Samples(NamedTuple):
    """Measured samples, weighted so that a squared residual is a squared displacement in mm².

    Attributes:
        outside: The samples of still signal from outside the field of view, if there is any. It has been subtracted
            from `values` at the gain that it had on average, and what a frame's own gain leaves of it is ignored.
        emphasis: For samples that are the nodes of a Cartesian block in C order, the factor on the residual at each
            voxel of the block's image, in the order of an FFT.
    """

    values: Complex[AnyArray, "*frames C M"]
    trajectory: Float[AnyArray, "*frames M d"]
    root_weights: Float[AnyArray, "*frames M"]
    outside: Complex[AnyArray, "*frames C M"] | None = None
    emphasis: Float[AnyArray, "*frames_and_block"] | None = None

    @classmethod
    def weighted(
        cls,
        values: Complex[AnyArray, "frames C M"],
        trajectory: Float[AnyArray, "frames M d"],
        weights: Float[AnyArray, "frames M"],
        outside: Complex[AnyArray, "frames C M"] | None,
        grid: Grid,
        ramp: bool,
        emphasis: Float[AnyArray, " frames *block"] | None = None,
    ) -> "Samples":
        xp = namespace(values, trajectory, weights)
        if ramp:
            weights = weights * ramp_weights(trajectory, grid)
        roots = _root(weights)
        power = squared_modulus(_emphasised(values * roots[:, None], emphasis, grid.ndim)).sum(1)
        # A shift of 1 mm along one axis changes the weighted samples by about this much.
        response = ((trajectory**2).sum(-1) * power * (weights > 0)).sum(1, keepdims=True) * (4 * np.pi**2 / grid.ndim)
        roots = xp.where(response > 0, roots, 0) / xp.sqrt(xp.where(response > 0, response, 1))
        return cls(
            values.astype(complex_dtype()),
            trajectory.astype(real_dtype()),
            roots.astype(real_dtype()),
            None if outside is None else outside.astype(complex_dtype()),
            emphasis,
        )

    def rows(self, frames: Any) -> "Samples":
        return Samples(*(None if array is None else array[frames] for array in self))  # type: ignore[arg-type]

    def weigh(self, columns: Complex[AnyArray, "*frames R C M"]) -> Complex[Any, "*frames R n"]:
        """Several sets of samples as the residual counts them."""

        def flat(array: AnyArray) -> AnyArray:
            roots = self.root_weights[..., None, None, :]
            array = array * roots
            if self.emphasis is not None:
                array = _emphasised(array, self.emphasis, self.trajectory.shape[-1]) * (roots > 0)
            return array.reshape(*array.shape[:-2], -1)

        if self.outside is None:
            return flat(columns)
        return beyond_gain(flat(self.outside[..., None, :, :]), flat(columns))

    @property
    def measured(self) -> Complex[Any, "*frames n"]:
        return self.weigh(self.values[..., None, :, :])[..., 0, :]

    def residual(self, predicted: Complex[AnyArray, "*frames C M"]) -> tuple[Any, Complex[Any, "*frames"]]:
        """The weighted `gain * predicted - values` with the gain that makes it least, and that gain."""
        model, measured = self.weigh(predicted[..., None, :, :])[..., 0, :], self.measured
        gain = best_gain(model, measured)
        return gain[..., None] * model - measured, gain

    def share_left(self, predicted: Complex[AnyArray, "*frames C M"]) -> Float[Any, "*frames"]:
        """The residual's norm over that of the weighted samples."""
        cost, power = (squared_modulus(one).sum(-1) for one in (self.residual(predicted)[0], self.measured))
        return _root(cost / namespace(power).where(power > 0, power, 1))


def ramp_weights(trajectory: Float[AnyArray, "... d"], grid: Grid) -> Float[AnyArray, "..."]:
    cycles = _root((trajectory**2).sum(-1)) * anatomical_length(grid)
    return (cycles + RAMP_START) ** 2 / (1 + (cycles / RAMP_END) ** 2)


def _emphasised(
    values: Complex[AnyArray, "... M"], emphasis: Float[AnyArray, "*frames_and_block"] | None, ndim: int
) -> Complex[AnyArray, "... M"]:
    """`values` with their image multiplied by `emphasis`. Their first axes are its frames."""
    if emphasis is None:
        return values
    xp, frames, block = namespace(values, emphasis), emphasis.shape[:-ndim], emphasis.shape[-ndim:]
    axes = tuple(range(-ndim, 0))
    images = xp.fft.ifftn(values.reshape(*frames, -1, *block), axes=axes)
    return xp.fft.fftn(images * emphasis.reshape(*frames, 1, *block), axes=axes).reshape(values.shape)


def best_gain(model: Complex[AnyArray, "... n"], target: Complex[AnyArray, "... n"]) -> Complex[Any, "..."]:
    """The factor that brings `model` closest to `target`."""
    power = inner(model, model).real
    return inner(model, target) / namespace(power).where(power > 0, power, 1)


def beyond_gain(model: Complex[AnyArray, "... n"], target: Complex[AnyArray, "... n"]) -> Complex[Any, "... n"]:
    """The part of `target` that no multiple of `model` explains."""
    return target - best_gain(model, target)[..., None] * model


def _root(values: AnyArray) -> AnyArray:
    """A square root whose gradient at zero is zero."""
    xp = namespace(values)
    return xp.where(values > 0, xp.sqrt(xp.where(values > 0, values, 1)), 0)


def sample_scales(kspace: KSpace) -> Float[AnyArray, " frames"]:
    """What each frame is divided by before it is narrowed to the working precision."""
    xp = namespace(kspace.samples)
    largest = xp.abs(kspace.samples).max((1, 2))
    return xp.where(largest > 0, largest, 1)
