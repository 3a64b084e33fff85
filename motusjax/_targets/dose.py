"""From each frame back onto the reference: dose accumulation."""

import logging
import warnings
from collections.abc import Iterable, Sequence

import numpy as np
from jaxtyping import ArrayLike, Float

from .._core.arrays import numeric
from .._core.image import Image, check_frame_of_reference, frame_of, require_image
from .._core.resources import progress_bar
from .._fit.result import Result, checked_result
from .._motion.carry import moved, resampled
from .._motion.motion import Motion
from .._motion.regions import InterpolatedImage
from ..io._frames import chosen_frames, trusted_frames
from .destination import destination

# A dose above this share of its maximum at the edge of its grid has been cropped.
_CROPPED = 0.1
_log = logging.getLogger("motusjax")


def accumulate(
    result: Result | Motion,
    dose: Image | Sequence[Image],
    *,
    weights: ArrayLike | None = None,
    onto: Image | None = None,
    frames: Iterable[int] | None = None,
    failed: str = "refuse",
    registered: bool = False,
    progress: bool | None = None,
) -> Image:
    """The dose that each point of the reference's anatomy collects as it moves: `sum_t weight_t dose_t(T_t(r))`.

    Args:
        result: The result of a fit, or a motion.
        dose: Images that stand still in the room, on any grids, as in `warp`. One image is the whole dose, of which
            each frame delivers an equal share. A sequence holds the dose of each frame, and is summed. It may also
            have one image for each of `frames`, in rising order.
        weights: A factor for each frame, counted like the images, in place of the equal shares or the plain sum.
        onto: An image whose grid to use. By default that of the first dose.
        frames: As in `io.export`, like `failed` and `progress`.
        registered: As in `warp`.
    """
    result = checked_result(result)
    reference, single = result.reference, not isinstance(dose, Sequence)
    doses = [require_image(one, "dose") for one in (dose if isinstance(dose, Sequence) else [dose])]
    chosen = chosen_frames(result, frames)
    own = dict.fromkeys(chosen, 0) if single else _numbered(len(doses), chosen, len(result), "doses")
    for frame_of_reference in set(map(frame_of, doses)):
        check_frame_of_reference(frame_of_reference, reference, "The dose", registered)
    values = InterpolatedImage(doses[0], reference, "The dose")
    like, voxels = destination(doses[0], onto, reference)
    used = trusted_frames(result, chosen, failed)
    if weights is not None:
        factors = _checked_weights(weights)
        places = _numbered(len(factors), chosen, len(result), "weights")
        shares = factors[[places[frame] for frame in used]]
    else:
        shares = np.full(len(used), 1 / len(used) if single else 1.0)
    if single and weights is None:
        _log.info("Taking the image for the whole dose, of which each of %d frames delivers an equal share.", len(used))
    elif len(used) < len(chosen):
        warnings.warn("The dose of the frames that were left out is missing from the sum.", stacklevel=2)

    total, cropped, held = np.zeros(voxels.shape), False, 0
    edge = _high_dose_edge(doses[0], values, len(reference.shape))
    with progress_bar(len(used), "frame", progress) as bar:
        for frame, share in zip(used, shares, strict=True):
            if own[frame] != held:
                held, values = own[frame], InterpolatedImage(doses[own[frame]], reference, f"The dose of frame {frame}")
                edge = _high_dose_edge(doses[held], values, len(reference.shape))
            total += share * resampled(values.on, result.motion[frame], voxels, inverse=False)
            if len(edge) and not cropped:
                cropped = not values.voxels.holds(values.voxels.indices(moved(result.motion[frame], edge))).all()
            bar.update()
    if cropped:
        warnings.warn(
            "Tissue moves out of the dose's grid where the dose is still high, and collects none there: the sum is "
            "too low near that edge. Export the dose on a wider grid.",
            stacklevel=2,
        )
    return Image(total.astype(np.float32), like.spacing, like.geometry)


def _numbered(count: int, chosen: list[int], frames: int, what: str) -> dict[int, int]:
    """Which of `count` items belongs to each chosen frame."""
    if count not in (frames, len(chosen)):
        raise ValueError(f"There are {count} {what} for {len(chosen)} frames: give one for each, or choose the frames.")
    return {frame: frame if count == frames else place for place, frame in enumerate(chosen)}


def _checked_weights(weights: ArrayLike) -> Float[np.ndarray, " n"]:
    factors = np.asarray(numeric(weights, "weights", real=True), float)
    if factors.ndim != 1 or (factors < 0).any():
        raise ValueError("weights must hold one number for each frame, and none that is negative.")
    return factors


def _high_dose_edge(dose: Image, values: InterpolatedImage, ndim: int) -> Float[np.ndarray, "P d"]:
    """Some of the outermost voxels that have a high dose. A volume beside a slice is not examined."""
    size = np.abs(np.asarray(dose.array))
    high = (size > _CROPPED * size.max()) & (size.ndim == ndim)
    high[(slice(1, -1),) * size.ndim] = False
    indices = np.argwhere(high)
    return values.voxels.points(indices[:: len(indices) // 4096 + 1])
