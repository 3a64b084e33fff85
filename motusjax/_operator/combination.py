"""Combining a frame's coils into the Cartesian k-space of one ideal coil, around the motion that is known so far.

    z = x + (EᴴWE)⁻¹ EᴴW (y - E x)

`x` is the image of the moved reference, `E` the coils' encoding, `y` their samples and `W` the inverse of the samples'
density. A few steps of CG-SENSE (Pruessmann et al., MRM 46:638, 2001) take the inverse, so `z` keeps `x` wherever the
samples say nothing. A fit to the spectrum of `z` then pays for one coil, and for no NUFFT to the samples.

Least squares on the coils' own samples weighs a place by the maps' sum of squares `P`, which suits noise. But the
model's error is as large at the skin as anywhere, and there it outweighs all deep tissue. The error of `z` at the place
`r` and the frequency `k` has both parts, and each counts by the inverse of their sum:

    variance = model / ramp(k) + noise / (P(r) density(k))

The weights are the product of that inverse over `k` and over `r`, each at a typical value of the other. Both
variances are estimated from the frame's own residual.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.ndimage import map_coordinates
from jaxtyping import Array, Complex, Float

from .._core.arrays import AnyArray, along_axes, squared_modulus
from .._core.conjugate_gradients import conjugate_gradients
from .._core.grid import Grid, centred_grid, grid_points, with_margin
from .._core.pooling import density_weights
from .._models.model import Model, Parameters
from .data_term import Measured, Samples, ramp_weights
from .operator import Operator
from .resampling import resample
from .scanner import Scanner

# Samples make an image if each stands for at most this many Cartesian cells: an acceleration that any array unfolds.
# Their density is taken over a few cells, or the gaps between readouts would not show.
_MOST_ACCELERATION, _DENSITY_WIDTH = 2.0, 3
# The dimmest tissue converges last, and has done so by then. The well-sampled centre of k-space takes half as many.
STEPS, CENTRAL_STEPS = 10, 5
# Below this share of the tissue's typical power a map is mostly its own error, and is not divided out.
_DIM = 0.03
# In samples per cell: from this density on, the coils fill in the cells between the samples.
_FILLED = 0.3
# The model's error is the small difference of two powers where noise dominates, so it gets this share of the noise.
_LEAST_ERROR = 0.1
_TINY = 1e-12


class Combined(NamedTuple):
    """The spectrum of one ideal coil on a `cartesian_block`, and how much each frequency and each place counts.

    Attributes:
        emphasis: As in `Samples`.
        evenness: The `e` with which a place counts by `P / (1 + e P)`.
    """

    values: Complex[AnyArray, "*frames M"]
    weights: Float[AnyArray, "*frames M"]
    emphasis: Float[AnyArray, "*frames_and_block"]
    evenness: Float[AnyArray, "*frames"]

    def cropped(self, shape: tuple[int, ...]) -> "Combined":
        """To the central block of that `shape`."""
        whole, emphasis = self.emphasis.shape[1:], self.emphasis
        nodes = np.arange(np.prod(whole)).reshape(whole)
        kept = nodes[tuple(slice((n - m) // 2, (n + m) // 2) for n, m in zip(whole, shape, strict=True))].ravel()
        for axis, (n, m) in enumerate(zip(whole, shape, strict=True), 1):
            emphasis = emphasis.take(np.rint(np.arange(m) * n / m).astype(int), axis)
        return Combined(self.values[:, kept], self.weights[:, kept], emphasis, self.evenness)


def cartesian_block(grid: Grid, band: tuple[float, ...]) -> Grid:
    """The frequencies of the field of view within `band` cycles/mm."""
    return centred_grid(2 * (with_margin(band) * grid.fov).astype(int) + 1, 1 / grid.fov)


def makes_image(trajectory: Float[np.ndarray, "M d"], grid: Grid) -> bool:
    if not len(trajectory):
        return False
    shares = density_weights(trajectory * grid.fov / _DENSITY_WIDTH, np.ones(len(trajectory)))
    return bool(shares.mean() * _DENSITY_WIDTH**grid.ndim <= _MOST_ACCELERATION)


def combine_coils(
    model: Model, operator: Operator, measured: Measured, parameters: Parameters, block: Grid, ramp: bool, steps: Any
) -> Combined:
    """For one frame, whose motion has those `parameters` so far. A traced number of `steps` has no gradient."""
    tissue, scanner, grid = operator.tissue, operator.scanner, operator.grid
    assert scanner.image_grid is not None and scanner.maps is not None
    voxels, image = scanner.image_grid, scanner.image(tissue.moved(model, parameters))
    if tissue.still is not None:
        image += scanner.image(tissue.unmoved())
    power, body = squared_modulus(scanner.maps).sum(0) + _TINY, squared_modulus(image * voxels.size) + _TINY
    typical = jnp.exp(jnp.average(jnp.log(power), weights=body))
    density, at_samples = _density(measured.trajectory, measured.weights, block)
    cell = (measured.weights > 0) / jnp.maximum(at_samples, _TINY)
    step = _sense_step(scanner, image, measured, cell, 1 / (power + _DIM * typical), steps)

    def slope(k: Float[AnyArray, "M d"]) -> Float[AnyArray, " M"] | float:
        return ramp_weights(k, grid) if ramp else 1.0

    # What the residual has beyond the noise is the model's error. Both are means over the cells, under the ramp.
    means = slope(measured.trajectory) / ((measured.weights * cell).sum() + _TINY)
    total, noise = (means * step.residual).sum(), step.noise * (means * cell).sum()
    error = jnp.maximum(total - scanner.coils * noise, _LEAST_ERROR * noise) + _TINY**2
    error /= jnp.average(power, weights=body)
    # The power of the maps at which the noise equals that error.
    balance = noise / error

    # Unfolding amplifies noise, so it gives way to plain gridding where noise dominates.
    combined = step.gain * image + step.gridded + (step.unfolded - step.gridded) * (power / (power + balance))
    waves = [np.exp(-2j * np.pi * np.outer(*axes)) for axes in zip(block.axes, voxels.axes, strict=True)]
    values = along_axes(combined, [wave.astype(image.dtype) for wave in waves]).ravel()

    nodes = grid_points(block).reshape(block.ndim, -1).T
    noisiness = slope(nodes) * (step.noise / error) / (typical * jnp.maximum(density, _FILLED))
    weights = jnp.minimum(density / _FILLED, 1) / (1 + noisiness)

    places, evenness = centred_grid(block.shape, 1 / block.fov), 1 / (balance + _DIM * typical)
    volumes = float(np.prod(voxels.spacing) / np.prod(places.spacing))
    seen = (resample(jnp.sqrt(power), voxels, places, ((True, True),) * block.ndim) * volumes) ** 2 + _TINY
    emphasis = jnp.sqrt((1 / typical + evenness) / (1 / seen + evenness))
    return Combined(values, weights, jnp.fft.ifftshift(emphasis), evenness)


class _Step(NamedTuple):
    """Two changes to `gain` times the image that explain the samples: by CG-SENSE, and by gridding alone.

    Attributes:
        residual: The power of each sample's residual before any change, over all coils and weighted by `W`.
        noise: The variance of the noise in a sample of unit weight.
    """

    gain: Complex[Array, ""]
    unfolded: Complex[Array, "*image"]
    gridded: Complex[Array, "*image"]
    residual: Float[Array, " M"]
    noise: Float[Array, ""]


def _sense_step(
    scanner: Scanner,
    image: Complex[Array, "*image"],
    measured: Measured,
    cell: Float[AnyArray, " M"],
    inverse_power: Float[Array, "*image"],
    steps: Any,
) -> _Step:
    """`cell` is the share of a Cartesian cell that a sample of unit weight stands for."""
    assert scanner.image_grid is not None
    k, shares = jnp.asarray(measured.trajectory), measured.weights * cell
    roots = jnp.where(shares > 0, jnp.sqrt(jnp.where(shares > 0, shares, 1)), 0)

    def encode(image: Complex[Array, "*image"]) -> Complex[Array, "C M"]:
        return roots[None] * scanner.coil_samples(image, k)

    def adjoint(samples: Complex[Array, "C M"]) -> Complex[Array, "*image"]:
        return jax.linear_transpose(encode, image)(samples.conj())[0].conj()

    excess, gain = Samples(measured.values, k, roots, measured.outside).residual(scanner.coil_samples(image, k))
    residual = -excess.reshape(measured.values.shape)
    right = adjoint(residual)
    unfolded = conjugate_gradients(lambda step: adjoint(encode(step)), right, steps, scale=inverse_power)
    gridded = right * inverse_power * float(np.prod(scanner.image_grid.spacing) / scanner.grid.fov.prod())
    # The coils outnumber the unknowns, so what no image explains is noise; but near the centre it is the maps' error.
    square = (k**2).sum(1)
    outer = square >= jnp.average(square, weights=shares + _TINY) / 2
    left, spare = squared_modulus(residual - encode(unfolded)).sum(0), jnp.maximum(scanner.coils - cell, 1)
    noise = (outer * left).sum() / ((outer * spare * cell).sum() + _TINY)
    return _Step(gain, unfolded, gridded, squared_modulus(residual).sum(0), noise)


def _density(
    trajectory: Float[AnyArray, "M d"], weights: Float[AnyArray, " M"], block: Grid
) -> tuple[Float[Array, " nodes"], Float[Array, " M"]]:
    """The samples' weight in each cell of k-space by linear gridding: at the nodes, and back at the samples."""
    origin, step = (np.asarray(one, trajectory.dtype)[:, None] for one in (block.origin, block.spacing))
    index = list((trajectory.T - origin) / step + 1)

    def at_samples(nodes: Array) -> Array:
        return map_coordinates(nodes, index, 1)

    (density,) = jax.linear_transpose(at_samples, jnp.zeros(np.add(block.shape, 2), weights.dtype))(weights)
    return density[(slice(1, -1),) * block.ndim].ravel(), at_samples(density)
