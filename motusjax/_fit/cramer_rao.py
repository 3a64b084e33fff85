"""The Cramér-Rao bound on a small model's parameters, and the trajectory that makes it least.

For complex white noise of variance `s²`, an unbiased estimate has a covariance of at least `s² / 2 Re(JᴴJ)⁻¹` (Kay,
Fundamentals of Statistical Signal Processing I, 1993). `J` is the samples' Jacobian, beyond a change of gain.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from .._core.arrays import (
    AnyArray,
    known_true,
    numeric,
    positive_number,
    real_dtype,
    squared_modulus,
    whole_number,
)
from .._core.grid import check_dimensions, nyquist
from .._core.image import Image, require_image
from .._core.kspace import KSpace
from .._models.model import Model, Parameters, checked_displacement, rest_parameters
from .._motion.motion import Motion, flat_parameters, require_motion
from .._operator.data_term import Samples, best_gain, beyond_gain, sample_scales
from .._operator.operator import Operator
from .objective import select_samples
from .problem import Problem, plan_of, prepare

# How precisely noisy samples fix a model's parameters when the complex gain is unknown too.


# Each parameter costs a column of the Jacobian; a model with more needs a penalty, and then is not unbiased.
MOST_PARAMETERS = 64


def cramer_rao(
    problem: Problem, motion: Motion, *, noise: ArrayLike | None = None, weighted: bool = False
) -> Float[Array, "frames n n"]:
    """The least covariance that an unbiased estimate of each frame's flattened parameters can have.

    The root of its diagonal is the error bars, in the parameters' units. It is meant for `Rigid`, `Affine` and other
    small models. It allows for the unknown gain, takes the reference to be exact and the noise to be white, and
    ignores penalties. Parameters that the samples do not fix get an enormous variance.

    Args:
        problem: The reference, the samples and the options of the fit.
        motion: Where to evaluate the bound: the fitted motion, or the true one.
        noise: The standard deviation of a sample's complex noise, in the samples' units: one number, or one for
            each frame. By default it is estimated from the residual, which also counts the model's error as noise.
        weighted: Give instead the larger covariance of this problem's own fit, which weights its residuals. The
            two agree with `ramp=False` and equal weights.
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a motusjax.Problem, not {type(problem).__name__}.")
    plan, grid, kspace = plan_of(problem), problem.reference.grid, problem.kspace
    require_small(motion, "motion", kspace.coils * kspace.samples.shape[-1])
    if motion.grid != grid or type(motion.model) is not type(problem.model):
        raise ValueError("motion has another model or grid than the problem: use the motion that was fitted to it.")
    if len(motion) != len(kspace):
        raise ValueError(f"motion has {len(motion)} frames, but the k-space has {len(kspace)}.")
    deviation = None if noise is None else _checked_noise(noise, len(kspace)) / sample_scales(kspace)
    samples = select_samples(kspace, plan.levels[-1], grid, plan.ramp)
    parameters = jnp.asarray(flat_parameters(motion), real_dtype())
    return _covariances(motion.model, prepare(problem).operators[-1], parameters, samples, deviation, bool(weighted))


def require_small(motion: Motion, name: str, samples: int) -> None:
    require_motion(motion, name)
    if (count := np.size(rest_parameters(motion.model, motion.grid))) > MOST_PARAMETERS:
        raise ValueError(
            f"{type(motion.model).__name__} has {count} parameters, and error bars need a model with at most "
            f"{MOST_PARAMETERS}: use Rigid() or Affine()."
        )
    if 2 * samples < count + 2:
        raise ValueError(f"{samples} complex samples cannot fix {count} parameters and the gain: use more samples.")


def linearised(
    model: Model, operator: Operator, parameters: Parameters, trajectory: Float[Array, "M d"]
) -> tuple[Complex[Array, " m"], Complex[Array, "m n"]]:
    """The samples of all coils at unit gain, and their Jacobian."""
    values, jacobian = operator.at(trajectory).linearised(model, parameters)
    return values.ravel(), jacobian.reshape(values.size, -1)


def estimator(values: Complex[Array, " m"], jacobian: Complex[Array, "m n"]) -> Complex[Array, "n m"]:
    """The matrix `E` with which least squares turns noise `e` into the error `real(conj(E) @ e)` of the parameters."""
    # What a change of gain could also explain says nothing about the motion.
    distinct = beyond_gain(values, jacobian.T).T
    columns = jnp.concatenate([distinct.real, distinct.imag])
    eps, power = jnp.finfo(columns.dtype).eps, (columns**2).sum(0)
    lengths = jnp.sqrt(jnp.maximum(power, eps**2 * power.max()))
    # QR keeps the digits that the Fisher matrix would square away. A blind direction is given a pivot at the level
    # of rounding: a ridge would instead report that it has no error at all.
    basis, triangle = jnp.linalg.qr(columns / lengths[None])
    triangle += jnp.diag(jnp.where(jnp.abs(jnp.diagonal(triangle)) < eps, 2 * eps, 0))
    rows = jax.scipy.linalg.solve_triangular(triangle, basis.T) / lengths[:, None]
    return jax.lax.complex(rows[:, : len(values)], rows[:, len(values) :])


def unit_covariance(rows: Complex[Array, "n m"]) -> Float[Array, "n n"]:
    """Of `real(conj(rows) @ e)`, for complex noise `e` of unit variance."""
    return jnp.matmul(rows.conj(), rows.T, precision="highest").real / 2


@eqx.filter_jit
def _covariances(
    model: Model,
    operator: Operator,
    parameters: Float[Array, " frames *parameters"],
    samples: Samples,
    deviation: Float[AnyArray, " frames"] | None,
    weighted: bool,
) -> Float[Array, "frames n n"]:
    def one(frame: tuple[Parameters, Samples, Array | None]) -> Array:
        parameters, samples, deviation = frame
        values, jacobian = linearised(model, operator, parameters, jnp.asarray(samples.trajectory))
        roots = jnp.tile(samples.root_weights, len(samples.values))
        used = (roots > 0).astype(roots.dtype)
        measured = used * samples.values.ravel()
        gain = best_gain(used * values, measured)
        if deviation is None:
            misfit = _unexplained(measured - gain * used * values, used * values, gain * used[:, None] * jacobian)
            deviation = jnp.sqrt(misfit / (used.sum() - 1 - parameters.size / 2))
        roots = roots if weighted else used
        rows = estimator(roots * values, roots[:, None] * jacobian)
        # Samples that are left out get a weight too, lest a blind direction hide its variance in them.
        rows *= jnp.where(roots > 0, roots, roots.max())[None]
        covariance = unit_covariance(rows) * (deviation**2 / squared_modulus(gain)).astype(roots.dtype)
        # Without signal or spare samples, nothing is known.
        return jnp.where(jnp.isnan(covariance), jnp.inf, covariance)

    return jax.lax.map(one, (parameters, samples, deviation))


def _unexplained(
    residual: Complex[Array, " m"], values: Complex[Array, " m"], jacobian: Complex[Array, "m n"]
) -> Float[Array, ""]:
    """The residual's power after an unweighted Gauss-Newton step, as a weighted fit leaves more than the noise."""
    columns = jnp.column_stack([values, 1j * values, jacobian, residual])
    return jnp.linalg.qr(jnp.concatenate([columns.real, columns.imag]), mode="r")[-1, -1] ** 2


def _checked_noise(noise: ArrayLike, frames: int) -> Float[AnyArray, " frames"]:
    values = numeric(noise, "noise", real=True)
    if values.shape not in ((), (frames,)) or known_true((values <= 0).any()):
        raise ValueError(f"noise must be one positive standard deviation, or one for each of the {frames} frames.")
    return values * np.ones(frames, values.dtype)


# Moving a trajectory's samples to where they tell most about the motion.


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
