"""The front door: validate, choose defaults, show progress, report trouble."""

import difflib
import inspect
import logging
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from .._calibration.calibrate import calibrate, calibrate_one_channel
from .._calibration.corrections import Coils, fitted_maps
from .._core.arrays import changed, numeric, require_concrete, whole_number
from .._core.atomic import PathLike
from .._core.checks import check_kspace, check_reference
from .._core.devices import Workers, placed_on
from .._core.image import Image, require_image
from .._core.kspace import KSpace, require_kspace
from .._core.pooling import held_out, mirrored_cells
from .._core.resources import progress_bar
from .._models.detail import check_knots
from .._models.low_rank import is_low_rank, lacks_components, rank_is_free
from .._models.model import Model, require_model
from .._models.penalties import Penalty, rescaled
from .._motion.motion import Motion
from .batches import fit_series, group_by_band
from .checkpoint import Checkpoint
from .conclude import as_result, as_run
from .low_rank.fit import fit_low_rank, without_empty_components
from .low_rank.plan import plan_series, schedule
from .prior import left_to_data
from .problem import Problem, calibrated_inputs
from .result import Result
from .solve import objective, solve
from .start import check_orientation, start_parameters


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
    if lacks_components(model):
        problem = plan_series(fitted_image, kspace, model, options)
        workers = Workers(tuple(devices) if len(devices) > 1 else None, batch_size or 1)
        kept = None if checkpoint is None else Checkpoint(checkpoint, (problem, start))
        with progress_bar(len(schedule(problem)), "round", progress) as bar, placed_on(devices):
            fitted, fits = fit_low_rank(problem, start, workers, kept, bar.update)
        if rank_is_free(model):
            fitted, fits = without_empty_components(fitted, fits)
        problem = as_run(changed(problem, model=fitted), workers.devices, 1)
    else:
        # Given penalties were weighed against the coils' own samples.
        # A slice's coils cost little, and its own samples give a problem that `solve` repeats more closely.
        options = {"combine_coils": options.get("penalties") is None and reference.grid.ndim == 3} | options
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
        problem = as_run(problem, tuple(devices) if len(devices) > 1 else None, min(batch_size or 1, len(kspace)))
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
        *calibrated_inputs(require_image(reference), kspace, coils),
        coils,
        {**options, "sensitivities": fitted_maps(coils)},
    )


def check_options(reference: Image, kspace: KSpace, model: Model, options: dict[str, Any]) -> None:
    """A mistake in the inputs or options of a fit should not wait for its calibration."""
    check_option_names(options)
    require_model(model)
    require_concrete(
        (require_image(reference), kspace),
        "Build a Problem outside jit and grad, then swap traced inputs in with Problem.replace.",
    )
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


# Choosing the penalties' weight from the data.


_HELD_OUT, _MOST_FRAMES = 0.15, 4


def choose_penalties(
    reference: Image,
    kspace: KSpace,
    model: Model,
    *,
    factors: Sequence[float] = (1 / 64, 1 / 16, 1 / 4, 1, 4, 16, 64),
    seed: int = 0,
    **options: Any,
) -> tuple[Penalty, ...]:
    """The penalties, rescaled by the factor whose fit best predicts samples that it has not seen.

    Up to four frames, spread over the series, are fitted for each factor without 15 % of their samples.

    Args:
        reference: The image that moves.
        kspace: The samples of each frame.
        model: The family of motions.
        factors: The candidate factors on all weights.
        seed: The seed of the choice of samples.
        **options: `coils`, `correct`, and the options of `Problem`. Its `penalties` are the ones that are rescaled.
    """
    candidates = np.sort(numeric(factors, "factors", real=True).ravel())[::-1]
    if not len(candidates) or candidates[-1] <= 0:
        raise ValueError(f"factors must be one or more positive numbers, not {factors}.")
    if is_low_rank(model):
        raise ValueError("The penalties of LowRank cannot be chosen on a few frames: keep its own or set them by hand.")
    if options.get("combine_coils"):
        raise ValueError("Combined coils leave no samples unseen to choose the penalties by: leave combine_coils out.")
    coils, correct = options.pop("coils", None), options.pop("correct", True)
    check_option_names(options, choose_penalties)
    reference, kspace, _, options = calibrated(reference, kspace, model, coils, correct, options)
    kspace = kspace[np.unique(np.linspace(0, len(kspace) - 1, _MOST_FRAMES).round().astype(int))]
    whole = Problem(reference, kspace, model, **options)
    if not whole.penalties:
        raise ValueError(f"{type(model).__name__} has no penalties to rescale: give some with penalties=.")
    cells = mirrored_cells(np.asarray(kspace.trajectory), reference.grid)
    held = np.broadcast_to(held_out(cells, _HELD_OUT, seed), kspace.samples[:, 0].shape)
    weights = 1.0 if kspace.weights is None else kspace.weights
    fitted, unseen = (changed(kspace, weights=weights * part) for part in (~held, held))
    judge = changed(whole, kspace=unseen, penalties=())

    def scaled(factor: float) -> tuple[Penalty, ...]:
        return tuple(rescaled(term, factor) for term in whole.penalties)

    errors = []
    for factor in candidates:
        motion = solve(changed(whole, kspace=fitted, penalties=scaled(factor))).motion
        errors.append(float(objective(judge, motion.parameters).mean()))
    if not max(errors) > 0:
        raise ValueError("There are too few samples to hold some out: choose the weight by hand.")
    best = candidates[np.nanargmin(errors)]
    logging.getLogger("motusjax").info("Held-out samples favour %.3g times the penalties' weights.", best)
    return scaled(best)
