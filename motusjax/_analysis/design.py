"""Moving a trajectory's samples to where they tell most about the motion."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._forward import Operator
from .._inputs.band import check_dimensions, nyquist
from .._inputs.image import Image, require_image
from .._inputs.kspace import KSpace
from .._models import Model
from .._models.base import checked_displacement
from .._motion import Motion
from .._motion.motion import flat_parameters
from .._solve import Problem
from .._solve.prepare import prepare
from .._support.arrays import numeric, positive_number, real_dtype, whole_number
from .covariance import estimator, linearised, require_small, unit_covariance

Trajectory = Float[Array, "M d"]
_PROBES, _SWEEPS = 2000, 10


def design_trajectory(
    reference: Image,
    start: ArrayLike,
    poses: Motion,
    *,
    max_step: float,
    resolution: float,
    fixed: int = 1,
    iterations: int = 300,
    conserve: str = "brightness",
    edges: str = "auto",
) -> Float[np.ndarray, "M d"]:
    """A trajectory with the least expected motion error, found by Adam from `start`. It is a local optimum.

    The error is the Cramér-Rao bound on the squared distance by which tissue is misplaced, averaged over the
    reference's magnitude and over `poses`. The best trajectory does not depend on the level of white noise. The bound
    says nothing of how large a motion a fit can capture from rest: keep some samples near the centre with `fixed`.

    Args:
        reference: The image that moves.
        start: `(M, d)` samples in cycles/mm, in the order of acquisition. They must keep the limits below.
        poses: Motions to expect, one in each frame, of a small model such as `Rigid()` or `Affine()`.
        max_step: The limit on the distance between consecutive samples, in cycles/mm.
        resolution: No sample goes further than `0.5 / resolution` cycles/mm from the centre.
        fixed: How many samples at the beginning stay where they are.
        iterations: The number of steps of the optimiser.
        conserve: As in `Problem`.
        edges: As in `Problem`.
    """
    grid, first = require_image(reference).grid, numeric(start, "start", real=True)
    if first.ndim != 2:
        raise ValueError(f"start must have shape (M, {grid.ndim}), not {first.shape}.")
    check_dimensions(first.shape[1], grid)
    require_small(poses, "poses", len(first))
    if poses.grid != grid or not len(poses):
        raise ValueError("poses must hold at least one frame on the reference's grid: use Motion(model, values, grid).")
    max_step, radius = positive_number(max_step, "max_step"), 0.5 / positive_number(resolution, "resolution")
    if radius > 1.001 * nyquist(grid).min():
        raise ValueError(f"resolution must be at least the reference's voxel size, {max(grid.spacing):.4g} mm.")
    if whole_number(fixed, "fixed") >= len(first):
        raise ValueError(f"fixed must leave some of the {len(first)} samples free to move, not be {fixed}.")
    if (longest := np.linalg.norm(np.diff(first, axis=0), axis=1).max()) > 1.0001 * max_step:
        raise ValueError(f"start takes a step of {longest:.6g} cycles/mm: raise max_step or use a slower trajectory.")
    if (farthest := np.linalg.norm(first, axis=1).max()) > 1.0001 * radius:
        raise ValueError(f"start reaches {farthest:.6g} cycles/mm: set resolution to {0.5 / farthest:.4g} mm or less.")

    # Scattered samples out to the limit make a plan that holds any trajectory within it.
    anywhere = np.random.default_rng(0).normal(size=(256, grid.ndim))
    anywhere *= radius / np.linalg.norm(anywhere, axis=1, keepdims=True)
    options: dict[str, Any] = {"conserve": conserve, "edges": edges, "levels": 1, "resolution": resolution}
    problem = Problem(reference, KSpace(np.ones(len(anywhere)), anywhere), poses.model, **options)
    found, cost = _optimise(
        poses.model,
        prepare(problem).operators[-1],
        jnp.asarray(flat_parameters(poses), real_dtype()),
        jnp.asarray(_tissue_points(reference), real_dtype()),
        jnp.asarray(first, real_dtype()),
        (max_step, radius, fixed),
        whole_number(iterations, "iterations"),
    )
    if not np.isfinite(cost):
        raise ValueError("The samples of start hold no information on the motion: spread them out in k-space.")
    return np.asarray(found)


def _tissue_points(reference: Image) -> Float[np.ndarray, "P d"]:
    mass = np.abs(np.asarray(reference.array)).astype(float).ravel()
    chosen = np.random.default_rng(0).choice(mass.size, _PROBES, p=mass / mass.sum())
    return np.stack(np.unravel_index(chosen, reference.shape), -1) * reference.spacing + reference.grid.origin


@eqx.filter_jit
def _optimise(
    model: Model,
    operator: Operator,
    poses: Float[Array, " poses *parameters"],
    points: Float[Array, "P d"],
    start: Trajectory,
    limits: tuple[float, float, int],
    iterations: int,
) -> tuple[Trajectory, Float[Array, ""]]:
    import optax

    def leverage(pose: Array) -> Array:
        """The quadratic form from an error of the parameters to the mean squared error of position."""
        moves = jax.jacfwd(checked_displacement, 1)(model, pose, points, operator.grid).reshape(points.size, -1)
        return jnp.matmul(moves.T, moves, precision="highest") / len(points)

    leverages = jax.vmap(leverage)(poses)

    def cost(trajectory: Trajectory) -> Array:
        bounds = jax.vmap(lambda pose: unit_covariance(estimator(*linearised(model, operator, pose, trajectory))))(
            poses
        )
        return jnp.log((bounds * leverages).sum())

    # A spectrum changes over one cycle across the field of view, which sets the stride.
    optimiser = optax.adam(optax.cosine_decay_schedule(0.3 / float(operator.grid.fov.max()), iterations))

    def step(carry: tuple, _: None) -> tuple[tuple, None]:
        trajectory, state, best = carry
        value, gradient = jax.value_and_grad(cost)(trajectory)
        best = jax.tree.map(lambda new, old: jnp.where(value < best[1], new, old), (trajectory, value), best)
        change, state = optimiser.update(gradient, state)
        return (_feasible(trajectory + change, start, *limits), state, best), None

    first = (start, optimiser.init(start), (start, jnp.full((), jnp.inf, start.dtype)))
    return jax.lax.scan(step, first, length=iterations + 1)[0][2]


def _feasible(trajectory: Trajectory, start: Trajectory, max_step: float, radius: float, fixed: int) -> Trajectory:
    """A nearby trajectory that keeps all limits."""

    def relax(_: Array, points: Trajectory) -> Trajectory:
        steps = jnp.diff(points, axis=0)
        excess = jnp.pad(steps - _shortened(steps, max_step), ((1, 1), (0, 0)))
        return _shortened(points + jnp.diff(excess, axis=0) / 3, radius).at[:fixed].set(start[:fixed])

    # Neighbours first share out the excess of long steps. Following the result on a leash then makes it exact.
    def follow(previous: Array, target: Array) -> tuple[Array, Array]:
        return (previous + _shortened(target - previous, max_step),) * 2

    relaxed = jax.lax.fori_loop(0, _SWEEPS, relax, trajectory)
    return relaxed.at[fixed:].set(jax.lax.scan(follow, start[fixed - 1], relaxed[fixed:])[1])


def _shortened(vectors: Float[Array, "*n d"], limit: float) -> Float[Array, "*n d"]:
    return vectors * (limit / jnp.maximum(jnp.linalg.norm(vectors, axis=-1, keepdims=True), limit))
