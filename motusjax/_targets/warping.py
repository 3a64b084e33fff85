"""From the reference into each frame."""

import logging
import warnings
from collections.abc import Iterable, Iterator

import numpy as np

from .._core.image import Image, check_frame_of_reference, frame_of, require_image
from .._fit.result import Result, checked_result
from .._motion.carry import bounds, moved, resampled
from .._motion.motion import Motion
from .._motion.regions import InterpolatedImage, LabelMap, Region, Voxels, looks_like_labels
from ..io._frames import chosen_frames, trusted_frames
from .destination import destination

_PROBES = 4096  # of a mask's voxels, which tell whether it leaves the grid
_log = logging.getLogger("motusjax")


def warp(
    result: Result | Motion,
    image: Image,
    *,
    onto: Image | None = None,
    labels: bool | None = None,
    frames: Iterable[int] | None = None,
    failed: str = "refuse",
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
        frames: As in `io.export`, like `failed`.
        registered: Take the image's coordinates for the reference's, whatever its DICOM frame of reference.
    """
    result = checked_result(result)
    reference = result.reference
    check_frame_of_reference(frame_of(require_image(image, "image")), reference, "The image", registered)
    if labels is None and (labels := bool(np.any(image.array)) and looks_like_labels(np.asarray(image.array))):
        _log.info("The image holds whole numbers in flat patches: moving them as labels.")
    source = (LabelMap if labels else InterpolatedImage)(image, reference, "The image")
    like, voxels = destination(image, onto, reference)
    chosen = trusted_frames(result, chosen_frames(result, frames), failed)
    if isinstance(source, LabelMap):
        _warn_if_cut_off(source.whole, result.motion, chosen, voxels)

    def carried(motion: Motion) -> Image:
        if isinstance(source, LabelMap):
            return Image(_labels(source, motion, voxels), like.spacing, like.geometry)
        return Image(resampled(source.on, motion, voxels, inverse=True), like.spacing, like.geometry)

    return ((frame, carried(result.motion[frame])) for frame in chosen)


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


def _warn_if_cut_off(region: Region, motion: Motion, frames: list[int], onto: Voxels) -> None:
    points, _ = region.points(motion.grid)
    points = points[np.random.default_rng(0).choice(len(points), min(len(points), _PROBES), replace=False)]
    lost = [np.mean(~onto.holds(onto.indices(moved(motion[frame], points)))) for frame in frames if len(points)]
    if any(lost):
        warnings.warn(
            f"The labels leave the grid, by {max(lost):.1%} of their volume in frame {frames[int(np.argmax(lost))]}, "
            "and are cut off there: pad the image, or move it onto the reference's grid (--on-reference).",
            stacklevel=3,
        )
