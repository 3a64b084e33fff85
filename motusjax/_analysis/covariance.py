"""How precisely noisy samples fix a model's parameters when the complex gain is unknown too."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from .._forward import Operator
from .._forward.data_term import Samples, best_gain, beyond_gain
from .._models import Model
from .._models.base import Parameters, rest_parameters
from .._motion import Motion
from .._motion.motion import flat_parameters, require_motion
from .._solve import Problem
from .._solve.objective import sample_scales, select_samples
from .._solve.prepare import prepare
from .._solve.problem import plan_of
from .._support.arrays import AnyArray, is_traced, numeric, real_dtype, squared_modulus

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
    if values.shape not in ((), (frames,)) or (not is_traced(values) and (values <= 0).any()):
        raise ValueError(f"noise must be one positive standard deviation, or one for each of the {frames} frames.")
    return values * np.ones(frames, values.dtype)
