"""The errors of fitted frames, from the record that their fit left."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from .._corrections import Coils
from .._evidence import Evidence, Record
from .._evidence.aliasing import unaliased_share
from .._evidence.residual import before_fitting
from .._inputs.grid import Grid, anatomical_length
from .._inputs.image import Image
from .._models import Model, is_low_rank
from .._models.base import checked_displacement, field_of, is_free_form
from .._motion import Motion
from .._motion.motion import flat_parameters, training_record
from .._support.arrays import AnyArray, real_dtype
from .contrast import Contrast, calibrated_contrast, matrix_power, scaled
from .deformable import error_nodes, field_error, lumped
from .spread import ModelError

_EDGE_POINTS = 4096
_NO_ERROR = ModelError(np.float32(0), np.float32(0))
# Of a residual beyond the noise. The rest is flow, change of contrast and motion through a slice.
_MOTION_SHARE = 0.5


def fitted_errors(
    reference: Image, motion: Motion, coils: Coils | None, record: Record, frames: np.ndarray
) -> Iterator[tuple[Float[np.ndarray, "n n"] | None, ModelError]]:
    """For each of `frames`, the covariance of its parameters if they are few, and the rest of its error."""
    contrast = calibrated_contrast(reference, coils, motion.mask, record.frames)
    if is_free_form(motion.model, motion.grid):
        nodes = error_nodes(motion.model, motion.grid)
        tensors = lumped(contrast, nodes)
        return ((None, _penalised_error(motion[frame], record, frame, tensors, nodes)) for frame in frames)
    shared, edges = (
        low_rank_error(motion, contrast) if is_low_rank(motion.model) else _NO_ERROR,
        contrast.sampled(_EDGE_POINTS),
    )
    return ((_covariance(motion[frame], record.frames.rows(frame), *edges), shared) for frame in frames)


def _covariance(
    motion: Motion, frame: Evidence, tensors: Float[np.ndarray, "P d d"], points: Float[np.ndarray, "P d"]
) -> Float[np.ndarray, "n n"]:
    slopes = np.asarray(
        _slopes(motion.model, flat_parameters(motion)[0], points.astype(real_dtype()), motion.grid), float
    )
    curvature = np.tensordot(slopes, scaled(tensors, matrix_power(frame.sensitivity, 0.5)) @ slopes, ((0, 1), (0, 1)))
    # With nothing measured, tissue may be anywhere in the field of view.
    vague = np.tensordot(slopes, slopes, ((0, 1), (0, 1))) / len(points) / motion.grid.fov.max() ** 2
    # A turn shows in the fine detail, whose samples weigh more than those that show a shift.
    frame = frame._replace(scatter=np.maximum(frame.scatter, frame.cost.sum() / (2 * frame.averages)))
    kept = unaliased_share(len(vague), frame.cells, 0)
    precision = kept**2 * curvature / (_unfitted_scatter(frame, len(vague)) + 1e-30) + vague
    return np.linalg.pinv(precision, 1e-14, hermitian=True).astype(real_dtype())


def _penalised_error(
    motion: Motion, record: Record, frame: int, tensors: Float[np.ndarray, "nodes d d"], nodes: Grid
) -> ModelError:
    own, field = record.frames.rows(frame), _field(motion.model, flat_parameters(motion)[0], motion.grid, nodes)
    tensors = scaled(tensors, matrix_power(own.sensitivity, 0.5))
    terms = (field[None], record.stiffness, _factors(record.rows([frame])), nodes, anatomical_length(motion.grid))
    error = field_error(tensors, *terms)
    if (kept := unaliased_share(error.measured, own.cells, nodes.ndim / 4)) < 0.9:
        error = field_error(kept * tensors, *terms)
    prior = error.roughness[0, 0] / error.measured
    # Aliasing is noise that is as strong as the prior allows.
    noise = kept * _unfitted_scatter(own, error.measured) + (1 - kept) * prior
    return _NO_ERROR._replace(nodes=nodes, field=(noise * error.noise + prior * error.bias).astype(real_dtype()))


def low_rank_error(motion: Motion, contrast: Contrast) -> ModelError:
    """The error of the components where the data leave them to the penalty, and what the training frames missed."""
    model, grid, training = motion.model, motion.grid, training_record(motion)
    assert is_low_rank(model)
    if training is None:
        return _NO_ERROR
    nodes, sizes = error_nodes(model, grid), np.sqrt(np.mean(np.square(motion.parameters, dtype=float), 0)) + 1e-6
    fields = np.stack([_field(model, weights, grid, nodes) for weights in np.diag(sizes)])
    tensors = scaled(lumped(contrast, nodes), matrix_power(training.frames.sensitivity.mean(0), 0.5))
    error = field_error(tensors, fields, training.stiffness, _factors(training), nodes, anatomical_length(grid))
    parts = (
        *_missed_motion(training.frames, grid),
        error.bias / error.measured,
        error.roughness / np.outer(sizes, sizes),
    )
    floor, share, field, roughness = (np.asarray(part, real_dtype()) for part in parts)
    return ModelError(floor, share, nodes, field, roughness)


def _factors(record: Record) -> Float[np.ndarray, "2 *nodes"] | None:
    return None if record.factors is None else record.factors[0]


def _missed_motion(training: Evidence, grid: Grid) -> tuple[float, float]:
    """The `floor` and `share` that would leave what the held-out frames' residuals have beyond their noise."""
    excess = np.maximum(training.cost.sum(1) - training.noise_floor(), 0)
    return training.trend(_MOTION_SHARE * excess / grid.ndim)


def _unfitted_scatter(frame: Evidence, measured: float) -> float:
    return before_fitting(float(frame.scatter), measured, 2 * float(frame.averages))


def _field(model: Model, parameters: AnyArray, grid: Grid, nodes: Grid) -> Float[np.ndarray, "nodes d"]:
    return np.array(_on_nodes(model, np.asarray(parameters, real_dtype()), grid, nodes), np.float64).reshape(
        -1, grid.ndim
    )


@eqx.filter_jit
def _on_nodes(model: Model, parameters: Any, grid: Grid, nodes: Grid) -> Float[Array, "*nodes d"]:
    return field_of(model, parameters, grid, nodes).displacement


@eqx.filter_jit
def _slopes(model: Model, parameters: AnyArray, points: Float[AnyArray, "P d"], grid: Grid) -> Float[Array, "P d n"]:
    slopes = jax.jacfwd(checked_displacement, 1)(model, parameters.astype(real_dtype()), points, grid)
    return slopes.reshape(*points.shape, -1)
