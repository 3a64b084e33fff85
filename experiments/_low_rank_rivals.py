"""What other ways to fit low-rank motion cost. Both move the halved reference once for each frame."""

import os
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import _recipe
import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy.optimize import minimize

import motusjax as mj

SPLINES = _recipe.SPLINES
RANK, TIMED_ITERATIONS, BATCH, TIMED_BATCHES = 2, 2, 4, 15


def halved(reference: mj.Image, kspace: mj.KSpace) -> tuple[mj.Image, np.ndarray, np.ndarray]:
    """The reference at half its resolution, and the samples that it can model, which are the central ones."""
    k, half = np.asarray(kspace.trajectory), _recipe.halved(reference)
    inside = (np.linalg.norm(k, axis=-1) <= 0.5001 / max(half.spacing)).all(0)
    return half, np.asarray(kspace.samples)[:, 0, inside], k[:, inside]


def recipe_iteration_seconds(reference: mj.Image, kspace: mj.KSpace) -> float:
    """One L-BFGS iteration of the paper's recipe, counted as a single evaluation and without its penalty.

    Type-3 transforms in double precision at tolerance 1e-4, with the gradient derived by hand. The frames share the
    cores, which is faster than sharing each transform.
    """
    half, samples, k = halved(reference, kspace)
    strengths, rest = np.asarray(half.array, complex).ravel(), half.grid.points.reshape(-1, 3)
    bases = [_recipe.spline_basis(*axis) for axis in zip(half.grid.axes, half.grid.fov, strict=True)]
    scale = len(samples) / np.sum(np.abs(2 * np.pi * k * samples[..., None]) ** 2)

    def objective(theta: np.ndarray) -> tuple[float, np.ndarray]:
        weights, coefficients = np.split(theta, [RANK * len(samples)])
        weights, coefficients = weights.reshape(-1, RANK), coefficients.reshape(RANK, *[SPLINES] * 3, 3)
        fields = np.einsum("rabcd,xa,yb,zc->rxyzd", coefficients, *bases, optimize=True).reshape(RANK, -1)

        def frame(t: int) -> tuple[float, np.ndarray]:
            moved = rest + (weights[t, :, None] * fields).sum(0).reshape(-1, 3)
            cost, slope = _recipe.misfit(strengths, moved, samples[t], k[t], threads=1)
            return cost, slope.ravel()

        value, by_weights, by_fields = 0.0, np.zeros_like(weights), np.zeros_like(fields)
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            for t, (cost, gradient) in enumerate(pool.map(frame, range(len(samples)))):
                value, by_weights[t] = value + cost, (fields * gradient).sum(1)
                by_fields += weights[t, :, None] * gradient
        by_knots = np.einsum("rxyzd,xa,yb,zc->rabcd", by_fields.reshape(RANK, *half.shape, 3), *bases, optimize=True)
        return scale * value, scale * np.r_[by_weights.ravel(), by_knots.ravel()]

    start = np.random.default_rng(0).normal(0, 0.1, RANK * (len(samples) + 3 * SPLINES**3))
    began = time.perf_counter()
    outcome = minimize(objective, start, jac=True, method="L-BFGS-B", options={"maxiter": TIMED_ITERATIONS})
    return (time.perf_counter() - began) / outcome.nfev


def adam_pass_seconds(reference: mj.Image, kspace: mj.KSpace, motion: mj.Motion) -> float:
    """One visit to every frame by optax's Adam. A fit needs many, as a frame's weights move once in each."""
    half, samples, k = halved(reference, kspace)
    optimiser, band = optax.adam(0.01), 1.01 * float(np.abs(k).max())
    half = mj.Image(np.asarray(half.array).real, half.spacing)

    def loss(current: mj.Motion, frames: jax.Array) -> jax.Array:
        fields = mj.Motion(current.model, current.parameters[frames], current.grid).displacement(half.shape)
        predict = jax.vmap(lambda u, own: mj.signal(half, u, own, conserve="brightness", accuracy=1e-2, band=band))
        residual = predict(fields, jnp.asarray(k)[frames]) - jnp.asarray(samples)[frames]
        return (residual.real**2 + residual.imag**2).mean()

    @jax.jit
    def step(current: mj.Motion, state: Any, frames: jax.Array) -> tuple[mj.Motion, Any]:
        changes, state = optimiser.update(jax.grad(loss)(current, frames), state)
        return optax.apply_updates(current, changes), state

    first, *batches = np.random.default_rng(0).choice(len(samples), (TIMED_BATCHES + 1, BATCH), replace=False)
    carry = jax.block_until_ready(step(motion, optimiser.init(motion), first))
    began = time.perf_counter()
    for frames in batches:
        carry = jax.block_until_ready(step(*carry, frames))
    return (time.perf_counter() - began) * len(samples) / (TIMED_BATCHES * BATCH)
