"""Choosing the penalties' weight from the data."""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool

from ._evidence.cells import mirrored_cells
from ._inputs.grid import Grid
from ._inputs.image import Image
from ._inputs.kspace import KSpace
from ._models import Model, is_low_rank
from ._models.penalties import Penalty, rescaled
from ._reconstruct import calibrated, check_option_names
from ._solve import Problem, objective, solve
from ._support.arrays import changed, numeric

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
    coils, correct = options.pop("coils", None), options.pop("correct", True)
    check_option_names(options, choose_penalties)
    reference, kspace, _, options = calibrated(reference, kspace, model, coils, correct, options)
    kspace = kspace[np.unique(np.linspace(0, len(kspace) - 1, _MOST_FRAMES).round().astype(int))]
    whole = Problem(reference, kspace, model, **options)
    if not whole.penalties:
        raise ValueError(f"{type(model).__name__} has no penalties to rescale: give some with penalties=.")
    held = _held_out(kspace, reference.grid, seed)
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


def _held_out(kspace: KSpace, grid: Grid, seed: int) -> Bool[np.ndarray, "frames M"]:
    """Whole cells of k-space together with their mirror images: fitting one sample would reveal the others."""
    codes = mirrored_cells(np.asarray(kspace.trajectory), grid)
    unique, index = np.unique(codes, return_inverse=True)
    held = np.random.default_rng(seed).random(len(unique)) < _HELD_OUT
    return np.broadcast_to(held[index].reshape(codes.shape), kspace.samples[:, 0].shape)
