"""Each frame's weights by jaxopt's L-BFGS under `vmap`, with no return to the host between evaluations."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._core.arrays import real_dtype, squared_modulus
from ..._core.devices import Workers
from ..._core.lbfgs import lbfgs
from ..._core.stopping import Budget
from ..._operator.data_term import Samples
from .response import Compiled
from .weights import FrameResiduals, Prior, Weights


def most_probable_weights(
    response: Compiled, samples: Samples, start: FrameResiduals, prior: Prior, budget: Budget, workers: Workers
) -> Weights:
    """The minimum that `fit_weights` finds by Gauss-Newton steps, with the noise as it is at `start`.

        min over w of  |residual(w)|^2 + noise (w - mean)^T precision (w - mean)

    The Gauss-Newton Hessian at `start` preconditions it, so the first step of both is the same.
    """
    powers, axes = np.linalg.eigh(start.curvature + start.noise[:, None, None] * prior.precision)
    # The curvature is summed in single precision, so smaller eigenvalues are rounding.
    whitening = axes / np.sqrt(np.maximum(powers, 1e-7 * powers[:, -1:]))[:, None]
    shared, frames = jax.tree.map(
        lambda array: array.astype(real_dtype()),
        ((prior, response.low, response.high), (start.weights, start.noise, whitening)),
    )
    weights = np.empty_like(start.weights)
    workers.each(_fit_frame, (response.signal, budget, *shared), (samples, *frames), weights.__setitem__)
    return weights


def _fit_frame(shared: tuple[Any, ...], frame: tuple[Samples, Array, Array, Array]) -> Float[Array, " R"]:
    (model, budget, prior, low, high), (samples, start, noise, whitening) = shared, frame
    signal = model.at(samples.trajectory)

    def weights(step: Float[Array, " R"]) -> Float[Array, " R"]:
        return jnp.clip(start + whitening @ step, low, high)

    def cost(step: Float[Array, " R"]) -> tuple[Float[Array, ""], None]:
        residual, offset = samples.residual(signal(weights(step)))[0], weights(step) - prior.mean
        return squared_modulus(residual).sum() + noise * (offset @ prior.precision @ offset), None

    with jax.default_matmul_precision("highest"):
        return weights(lbfgs(cost, jnp.zeros_like(start), budget).point)
