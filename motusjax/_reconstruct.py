"""The front door: validate, choose defaults, show progress, report trouble."""

import difflib
import inspect
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from ._corrections import Coils
from ._corrections.coils import fitted_reference
from ._inputs.image import Image, require_image
from ._inputs.kspace import KSpace, require_kspace
from ._low_rank import Workers, fit_low_rank, plan_series, schedule, without_empty_components
from ._models import Model, is_low_rank
from ._models.base import require_model
from ._models.detail import check_knots
from ._models.low_rank import rank_is_free
from ._motion import Motion
from ._result.result import Result
from ._solve import Problem
from ._solve.adaptive import left_to_data
from ._solve.checkpoint import Checkpoint
from ._solve.checks import check_kspace, check_reference
from ._solve.conclude import as_result
from ._solve.series import fit_series, group_by_band, placed_on
from ._solve.start import check_orientation, start_parameters
from ._support.arrays import changed, is_traced, whole_number
from ._support.atomic import PathLike
from ._support.progress import progress_bar
from .coils._calibrate import calibrate, calibrate_one_channel


def reconstruct(
    reference: Image,
    kspace: KSpace,
    model: Model,
    *,
    start: Motion | None = None,
    coils: Coils | None = None,
    correct: bool = True,
    batch_size: int | None = None,
    devices: Sequence[jax.Device] | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Result:
    """Recover the motion of each frame from its k-space samples and one reference image.

    Bad input raises an error. A frame that fails is marked in the result, with a warning, and spoils no other.

    Args:
        reference: The image that moves.
        kspace: The samples of each frame.
        model: The family of motions, such as `Rigid()`, `Affine()`, `BSpline()` or `LowRank(rank=2)`.
        start: Where to begin: a motion of any model, with one frame or as many as the k-space.
        coils: A calibration from `motusjax.coils.calibrate`, which is used as it is. By default the scan is calibrated
            here, with the option `sensitivities` if it is given.
        correct: Whether that calibration looks for gradient delays and the other flaws of `Corrections`.
        batch_size: The frames that one device fits at once under `vmap`. By default one for each CPU core, on
            threads, or as many as suit an accelerator's memory. `LowRank` counts bins of like frames, one by default.
        devices: The devices that share the frames. By default all that JAX sees, on all hosts.
        checkpoint: A folder in which finished frames, or `LowRank`'s rounds, are kept. The same call resumes from it.
        progress: Whether to show a progress bar. By default, on a terminal.
        **options: The options of `Problem`, such as `penalties`, `mask` and `conserve`.
    """
    devices = jax.devices() if devices is None else list(devices)
    if not devices:
        raise ValueError("devices is empty: leave it out to use all of jax.devices().")
    batch_size = None if batch_size is None else whole_number(batch_size, "batch_size")
    check_option_names(options)
    check_orientation(start, require_image(reference))
    fitted_image, kspace, coils, options = calibrated(reference, kspace, model, coils, correct, options)
    if is_low_rank(model) and model.components is None:
        problem = plan_series(fitted_image, kspace, model, options)
        workers = Workers(tuple(devices) if len(devices) > 1 else None, batch_size or 1)
        kept = None if checkpoint is None else Checkpoint(checkpoint, (problem, start))
        with progress_bar(len(schedule(problem)), "round", progress) as bar, placed_on(devices):
            fitted, fits = fit_low_rank(problem, start, workers, kept, bar.update)
        if rank_is_free(model):
            fitted, fits = without_empty_components(fitted, fits)
        problem = changed(problem, model=fitted)
    else:
        problem = left_to_data(Problem(fitted_image, kspace, model, **options))
        first = np.asarray(start_parameters(start, problem.model, reference.grid, len(kspace)))
        with progress_bar(len(kspace), "frame", progress) as bar:
            fits = fit_series(
                group_by_band(
                    problem, lambda part: left_to_data(Problem(fitted_image, part, model, **options), problem.model)
                ),
                first,
                batch_size=batch_size,
                devices=devices,
                checkpoint=None if checkpoint is None else Checkpoint(checkpoint, (problem, start)),
                advance=bar.update,
            )
    result = as_result(problem, fits, reference, coils)
    for message in result.warnings:
        warnings.warn(message, stacklevel=2)
    return result


def calibrated(
    reference: Image, kspace: KSpace, model: Model, coils: Coils | None, correct: bool, options: dict[str, Any]
) -> tuple[Image, KSpace, Coils | None, dict[str, Any]]:
    """The image to fit, the corrected k-space of the virtual coils, their calibration, and `options` with its maps."""
    given, channels = options.get("sensitivities"), require_kspace(kspace).coils
    if coils is not None and (not isinstance(coils, Coils) or given is not None):
        raise TypeError("Give either coils, from motusjax.coils.calibrate, or an array of maps as sensitivities.")
    if coils is None and (channels > 1 or correct):
        check_options(reference, kspace, model, options)
        if channels > 1:
            coils = calibrate(reference, kspace, sensitivities=given, correct=correct)
        else:
            coils = calibrate_one_channel(reference, kspace, given, options.get("conserve") != "mass")
    if coils is None:
        return reference, kspace, None, options
    return (
        fitted_reference(coils, require_image(reference)),
        changed(coils.mix(kspace), noise=None if kspace.noise is None else coils.mixing @ kspace.noise),
        coils,
        {**options, "sensitivities": coils.sensitivities},
    )


def check_options(reference: Image, kspace: KSpace, model: Model, options: dict[str, Any]) -> None:
    """A mistake in the inputs or options of a fit should not wait for its calibration."""
    check_option_names(options)
    require_model(model)
    if is_traced(require_image(reference), kspace):
        raise TypeError("Build a Problem outside jit and grad, then swap traced inputs in with Problem.replace.")
    check_reference(reference)
    check_knots(model, reference.grid)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        check_kspace(kspace, reference.grid)


def check_option_names(options: dict[str, Any], *callers: Callable[..., Any]) -> None:
    """`options` must be those of `Problem`. A mistyped one may also have been meant for `reconstruct` or `callers`."""
    own = list(inspect.signature(Problem.__init__).parameters)
    for name in (name for name in options if name not in own):
        known = [*own, *(n for caller in (reconstruct, *callers) for n in inspect.signature(caller).parameters)]
        close = [n for n in difflib.get_close_matches(name, known) if n not in (name, "self", "options")]
        hint = f"did you mean {close[0]!r}?" if close else "see the options of motusjax.Problem."
        raise TypeError(f"There is no option {name!r}: {hint}")
