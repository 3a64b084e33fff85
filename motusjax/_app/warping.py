"""Carrying contours and doses from the reference into each frame, and gathering a dose back from the frames."""

import logging
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
from jaxtyping import ArrayLike, Float

from .._core.arrays import numeric
from .._core.image import Image, check_frame_of_reference, frame_of, require_image
from .._core.resources import progress_bar, require_memory
from .._fit.result import Result, checked_result
from .._motion.carry import bounds, moved, resampled
from .._motion.motion import Motion
from .._motion.regions import InterpolatedImage, LabelMap, Region, Voxels, looks_like_labels
from ..io._frames import Selection, chosen_frames, select, trusted_frames

# The grid that a carried image comes out on.


_log = logging.getLogger("motusjax")


def destination(image: Image, onto: Image | None, reference: Image) -> tuple[Image, Voxels]:
    """An image with that grid and geometry, and where its voxels lie."""
    if onto is None and len(image.shape) > len(reference.shape):
        _log.warning("The motion is known in one slice only, so the volume is cut there, on the reference's grid.")
        onto = reference
    onto = image if onto is None else require_image(onto, "onto")
    if len(onto.shape) != len(reference.shape):
        raise ValueError(
            f"onto is {len(onto.shape)}D, but the motion is {len(reference.shape)}D: give a matching grid."
        )
    require_memory(40 * (onto.grid.size + image.grid.size), "Moving the image", "crop it or use larger voxels")
    return Image(onto.array, onto.spacing, onto.geometry or reference.geometry), Voxels.of(onto, reference, "onto")


# From the reference into each frame.


_PROBES = 4096  # of a mask's voxels, which tell whether it leaves the grid


def warp(
    result: Result | Motion,
    image: Image,
    *,
    onto: Image | None = None,
    labels: bool | None = None,
    frames: Iterable[int] | None = None,
    failed: str = "refuse",
    phases: int | None = None,
    amplitudes: int | None = None,
    registered: bool = False,
) -> Iterator[tuple[int, Image]]:
    """Carries a mask, a label map, a dose or any image of the reference's anatomy into each frame.

    It yields each frame's number and image, computed when it is asked for; `dict(warp(...))` holds them all.

    Args:
        result: The result of a fit, or a motion.
        image: On any grid, crop or orientation, if it and the reference have a geometry. Otherwise on any grid over
            the reference's field of view. Of a complex image the magnitude is taken.
        onto: An image whose grid to use, such as `result.reference`. By default that of `image`.
        labels: Whether the values are labels, which are kept and get smooth edges. Other values are interpolated, and
            never leave the range of their neighbours. By default, whole numbers in flat patches are labels.
        frames: As in `io.export`, like `failed`, `phases` and `amplitudes`. Bins are numbered from 0.
        registered: Take the image's coordinates for the reference's, whatever its DICOM frame of reference.
    """
    chosen = select(checked_result(result), frames, failed, phases, amplitudes)
    carried = carrier(chosen, image, onto, labels, registered)
    return ((frame, carried(frame)) for frame in chosen.frames)


def carrier(
    chosen: Selection, image: Image, onto: Image | None, labels: bool | None, registered: bool
) -> Callable[[int], Image]:
    """The function that gives the image in a frame, once all is checked."""
    result, reference = chosen.result, chosen.result.reference
    check_frame_of_reference(frame_of(require_image(image, "image")), reference, "The image", registered)
    if labels is None and (labels := bool(np.any(image.array)) and looks_like_labels(np.asarray(image.array))):
        _log.info("The image holds whole numbers in flat patches: moving them as labels.")
    source = (LabelMap if labels else InterpolatedImage)(image, reference, "The image")
    like, voxels = destination(image, onto, reference)
    if isinstance(source, LabelMap):
        _warn_if_cut_off(source.whole, chosen, voxels)

    def carried(frame: int) -> Image:
        motion = result.motion[frame]
        if isinstance(source, LabelMap):
            return Image(_labels(source, motion, voxels), like.spacing, like.geometry)
        return Image(resampled(source.on, motion, voxels, inverse=True), like.spacing, like.geometry)

    return carried


def _labels(source: LabelMap, motion: Motion, onto: Voxels) -> np.ndarray:
    """Only near the labels, as a tumour fills little of a CT."""
    found, (low, high) = (
        np.zeros(onto.shape, source.values.dtype),
        np.clip(bounds(source.whole, motion, onto), 0, onto.shape),
    )
    if (high > low).all():
        found[tuple(map(slice, low, high))] = resampled(source.on, motion, onto.part(low, high), inverse=True)
    if not found.any():
        warnings.warn("A frame's mask is empty: it is smaller than the grid's voxels, or has left it.", stacklevel=2)
    return found


def _warn_if_cut_off(region: Region, chosen: Selection, onto: Voxels) -> None:
    motion, frames = chosen.result.motion, chosen.frames
    points, _ = region.points(motion.grid)
    points = points[np.random.default_rng(0).choice(len(points), min(len(points), _PROBES), replace=False)]
    lost = [np.mean(~onto.holds(onto.indices(moved(motion[frame], points)))) for frame in frames if len(points)]
    if any(lost):
        worst = chosen.name(frames[int(np.argmax(lost))])
        warnings.warn(
            f"The labels leave the grid, by {max(lost):.1%} of their volume in {worst}, "
            "and are cut off there: pad the image, or move it onto the reference's grid (--on-reference).",
            stacklevel=4,
        )


# From each frame back onto the reference: dose accumulation.


# A dose above this share of its maximum at the edge of its grid has been cropped.
_CROPPED = 0.1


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
