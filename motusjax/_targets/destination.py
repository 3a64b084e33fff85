"""The grid that a carried image comes out on."""

import logging

from .._core.image import Image, require_image
from .._core.resources import require_memory
from .._motion.regions import Voxels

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
