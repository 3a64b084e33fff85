"""A raw scan's image and coils as a fit is given them, and as its result holds them.

Maps from the scan alone have a root sum of squares of 1, which leaves all the array's shading in the image. There it
would move with the tissue, so a fit is given it as part of the maps.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Inexact

from .._core.image import Image
from .brightness import local_brightness
from .calibrate import VirtualCoils, even_coil
from .corrections import Coils


class ShadingSplit(NamedTuple):
    """`coils` see the image times `factor`. `plain` are the same coils, relative to the image times `plain_factor`."""

    coils: Coils | None
    factor: Inexact[np.ndarray, "*shape"] | float
    plain: Coils | None
    plain_factor: Inexact[np.ndarray, "*shape"] | float = 1.0


def split_shading(image: Image, coils: Coils | None, choice: VirtualCoils, estimated: bool) -> ShadingSplit:
    if coils is None:
        return ShadingSplit(None, 1.0, None)
    shading = local_brightness(np.asarray(image.array), image.grid) if estimated else 1.0
    fitted = Coils(coils.mixing, np.asarray(coils.sensitivities) * shading)
    if choice in (1, "uniform"):
        fitted = even_coil(fitted, np.asarray(image.array) / shading)
    maps = np.asarray(fitted.sensitivities) / shading
    if choice == "uniform":
        return ShadingSplit(Coils(fitted.mixing), maps[0], Coils(fitted.mixing), maps[0])
    return ShadingSplit(fitted, 1 / shading, Coils(fitted.mixing, maps, shading=shading if estimated else None))


def multiplied(image: Image, factor: Inexact[np.ndarray, "*shape"] | float) -> Image:
    return Image(image.array * factor, image.spacing, image.geometry)
