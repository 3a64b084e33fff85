"""What a tracker takes from the fit that trained it, and the heavy work that it does once."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ..._calibration.corrections import Coils, fitted_maps, fitted_reference
from ..._core.arrays import changed, non_negative_number, real_dtype
from ..._core.checks import checked_mask
from ..._core.devices import Workers
from ..._core.grid import Grid, anatomical_length
from ..._core.image import Image, require_image, same_axes
from ..._core.kspace import KSpace
from ..._models.affine import is_rigid
from ..._models.detail import finest_resolution
from ..._models.low_rank import LowRank, is_low_rank, lacks_components
from ..._models.model import Model
from ..._motion.motion import Motion, has_field_of_view, training_record
from ..._operator.tissue import TissueVoxels
from ..._posterior.contrast import calibrated_contrast
from ..._posterior.evidence import Evidence
from ..._posterior.uncertainty import ModelError, low_rank_error
from ..low_rank.response import Exact, Expansion, Response, tabulate
from ..low_rank.weights import Prior
from ..problem import Problem, operator_for_any_trajectory, plan_of
from ..result import Result, fit_failed, signal_options
from .drift import with_phase_ramp

# The share of the displacement by which components are taken to be wrong, if their fit left no record.
_ASSUMED_ERROR = 0.05
# How far the table reaches beyond the training weights, as a share of their range.
_MARGIN = 0.3
# In anatomical lengths: the drift for which the table knows the edges and the coil maps.
_DRIFT = 1.0
# The samples that one call of the exact model takes. Moving voxels costs the same for few samples as for many.
_SPECTRUM_BLOCK, _VOXEL_BLOCK = 256, 4096


@dataclass(frozen=True)
class _Default:
    """An option that was left out. It gives way to a result's setting, as the same value given by the user does not."""

    value: str | bool

    def __repr__(self) -> str:
        return repr(self.value)


DEFAULT_CONSERVE: Any = _Default("brightness")
DEFAULT_EDGES: Any = _Default("auto")
DEFAULT_RAMP: Any = _Default(True)
DEFAULT_RELEARN: Any = _Default(False)


def checked_training(
    source: Image | Result, motion: Motion | None, coils: Coils | None, options: dict[str, Any]
) -> tuple[Image, Motion, Coils | None, dict[str, Any]]:
    """The reference, the motion with its mask, the calibration and the options of `Problem`, from either form."""
    if coils is not None and not isinstance(coils, Coils):
        raise TypeError(f"coils must be a motusjax.Coils, such as result.coils, not {type(coils).__name__}.")
    fitted_with = signal_options(source) if isinstance(source, Result) else {}
    options = {
        name: fitted_with.get(name, option.value) if isinstance(option, _Default) else option
        for name, option in options.items()
    }
    if isinstance(source, Result):
        if motion is not None:
            raise TypeError("A result holds its motion: give Tracker(result), or Tracker(reference, motion).")
        if (failed := fit_failed(source)).all():
            raise ValueError("No frame of the result could be fitted: there is no motion to follow.")
        if source.settings.get("masked") and source.motion.mask is None and options["mask"] is None:
            raise ValueError(
                "The result was fitted with a mask that its release did not save: give it as mask (--mask)."
            )
        motion, coils = source.motion[~failed], source.coils if coils is None else coils
        source = source.reference
    motion = _checked_motion(motion, require_image(source))
    mask = motion.mask if options["mask"] is None else checked_mask(options["mask"], source)
    if mask is not None and mask.shape != source.shape:
        raise ValueError("The motion's mask lies on another grid than the reference: give a mask on this one.")
    motion = changed(jax.device_get(motion), grid=source.grid, mask=mask, geometry=source.geometry or motion.geometry)
    return source, motion, coils, options | {"mask": mask}


def training_evidence(motion: Motion, coils: Coils | None) -> Evidence | None:
    """The frames to judge by, unless they were seen through other coils."""
    training, count = training_record(motion), 1 if coils is None else len(coils.mixing)
    if training is None or training.coils != count:
        return None
    # A rigid pose has no distance of the low-rank kind.
    deformed = training.frames.deformation
    distance = deformed.distance * is_low_rank(motion.model)
    return training.frames._replace(deformation=deformed._replace(distance=distance))


def model_error_of(reference: Image, motion: Motion, coils: Coils | None, given: float | None) -> ModelError:
    low_rank = is_low_rank(motion.model)
    if given is None and low_rank and (training := training_record(motion)) is not None:
        return low_rank_error(motion, calibrated_contrast(reference, coils, motion.mask, training.frames))
    share = _ASSUMED_ERROR * low_rank if given is None else non_negative_number(given, "model_error")
    return ModelError(np.zeros((), real_dtype()), np.asarray(share**2, real_dtype()))


def _checked_motion(motion: Motion | None, reference: Image) -> Motion:
    if not isinstance(motion, Motion):
        raise TypeError(
            f"motion must be a motusjax.Motion, such as result.motion, not {type(motion).__name__}: "
            "or give Tracker(result)."
        )
    if not (is_low_rank(motion.model) or is_rigid(motion.model)):
        raise ValueError(
            f"{type(motion.model).__name__} motion cannot be tracked: fit LowRank or Rigid (--model lowrank or rigid)."
        )
    if lacks_components(motion.model):
        raise ValueError("The motion has no components: give the motion that reconstruct fitted.")
    if not len(motion):
        raise ValueError("The motion has no frames: give at least one.")
    # Knots are laid out from the grid, so components would shift on another one.
    alike = motion.grid.shape == reference.shape and np.allclose(motion.grid.spacing, reference.spacing, 1e-4)
    if not (alike or (is_rigid(motion.model) and has_field_of_view(motion, reference.grid))):
        raise ValueError("The motion belongs to another grid than the reference: give the one that it was fitted to.")
    if not same_axes(motion.geometry, reference.geometry):
        raise ValueError("The reference is oriented otherwise than the motion's: give the one that it was fitted to.")
    return motion


class Setup(NamedTuple):
    """`fast` is the table, or `exact` where there is none. Samples beyond `band`, in cycles/mm, are left out.

    `prior` is of the model's parameters. If `drifting`, the responses take a shift after them.
    """

    fast: Response
    exact: Exact
    prior: Prior
    drifting: bool
    band: tuple[float, ...]


def set_up(
    reference: Image,
    motion: Motion,
    trajectory: Float[np.ndarray, "M d"] | None,
    resolution: float | None,
    coils: Coils | None,
    options: dict[str, Any],
) -> Setup:
    """Tabulate the signal against the weights where that fits in memory, and compile the exact model."""
    grid, model, count = reference.grid, motion.model, 1 if coils is None else len(coils.mixing)
    # Rigid motion holds its own shift.
    drifting = not is_rigid(model)
    if trajectory is None:
        # A spoke along each axis stands for any trajectory in the reference's band.
        trajectory = np.kron(np.eye(grid.ndim), np.linspace(-0.5, 0.5, 1025)[:, None]) / grid.spacing
    reference = reference if coils is None else fitted_reference(coils, reference)
    kspace, table = KSpace(np.ones((1, count, len(trajectory))), trajectory), None
    options = {"sensitivities": fitted_maps(coils), "levels": 1, **options}
    for detail in _resolutions(model, grid) if resolution is None else [resolution]:
        problem = Problem(reference, kspace, model, resolution=detail, accuracy=1e-3, **options)
        operator = operator_for_any_trajectory(problem, len(trajectory))
        if drifting:
            assert isinstance(model, LowRank)
            weights, drift = np.asarray(motion.parameters, float), _DRIFT * anatomical_length(grid)
            table = tabulate(operator, model, weights, _MARGIN, Workers(), drift=drift)
        if table is not None:
            break
    block = (
        _VOXEL_BLOCK
        if isinstance(operator.tissue, TissueVoxels) or operator.scanner.maps is not None
        else _SPECTRUM_BLOCK
    )
    exact = Exact(operator, model, Workers(), block, drifting)
    prior = _prior(motion)
    for response in (exact, table or exact):
        response.at(np.zeros((1, 1, grid.ndim), real_dtype()))(np.pad(prior.mean, (0, drifting * grid.ndim))[None])
    return Setup(table or exact, exact, prior, drifting, plan_of(problem).levels[-1].band)


def expansion_of(setup: Setup, response: Response, trajectory: Float[np.ndarray, "1 M d"]) -> Expansion:
    return with_phase_ramp(response.at(trajectory), trajectory) if setup.drifting else response.at(trajectory)


def _resolutions(model: Model, grid: Grid) -> list[float]:
    """In mm, from fine to coarse. A table's size falls steeply with resolution, so the finest that fits is taken."""
    finest, length = finest_resolution(model, grid), anatomical_length(grid)
    if is_rigid(model):
        return [finest]
    return sorted({max(finest, length * share) for share in (1 / 3, 1 / 2, 3 / 4, 1)})


def _prior(motion: Motion) -> Prior:
    """Breathing repeats what the training frames did. A head stays wherever it was put, so its prior is wide."""
    parameters, grid = np.asarray(motion.parameters, float), motion.grid
    if is_rigid(motion.model):
        angles = parameters.shape[1] - grid.ndim
        return Prior.of(parameters[-1:], np.r_[[0.3] * angles, grid.fov / 8])
    # Few frames say little about the range.
    return Prior.of(parameters, anatomical_length(grid) * max(0.01, 1 / len(parameters) ** 2))
