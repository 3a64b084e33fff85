"""What a tracker takes from the fit that trained it."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from .._corrections import Coils
from .._evidence import Evidence
from .._inputs.image import Image, require_image
from .._models import is_low_rank, is_rigid
from .._motion import Motion
from .._motion.motion import has_field_of_view, training_record
from .._motion.placement import same_axes
from .._result.result import Result, signal_options
from .._result.verdicts import fit_failed
from .._solve.checks import checked_mask
from .._support.arrays import changed, non_negative_number, real_dtype
from .._uncertainty import ModelError, low_rank_error
from .._uncertainty.contrast import calibrated_contrast

# The share of the displacement by which components are taken to be wrong, if their fit left no record.
_ASSUMED_ERROR = 0.05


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
    if is_low_rank(motion.model) and motion.model.components is None:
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
