"""The receive array's shading, moved from an image into its maps.

Estimated maps have a root sum of squares of 1, which leaves the array's shading in the image. There it would move
with the tissue, and let the skin outweigh the organs. So a fit is given the shading as part of the maps.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact

from .._core.grid import bounded_grid
from .._core.image import Image
from .._operator.resampling import resample
from .calibrate import VirtualCoils, even_coil
from .corrections import Coils

# The width over which brightness is taken for shading, as a share of the field of view, and its greatest depth.
_WIDTH, _DEEPEST = 0.08, 0.03


class ShadingSplit(NamedTuple):
    """`coils` see the image times `factor`. `plain` are the same coils, relative to the image times `plain_factor`."""

    coils: Coils | None
    factor: Inexact[np.ndarray, "*shape"] | float
    plain: Coils | None
    plain_factor: Inexact[np.ndarray, "*shape"] | float = 1.0


def split_shading(image: Image, coils: Coils | None, choice: VirtualCoils, estimated: bool) -> ShadingSplit:
    if coils is None:
        return ShadingSplit(None, 1.0, None)
    shading = _shading(image) if estimated else 1.0
    fitted = Coils(coils.mixing, np.asarray(coils.sensitivities) * shading)
    if choice in (1, "uniform"):
        fitted = even_coil(fitted, np.asarray(image.array) / shading)
    maps = np.asarray(fitted.sensitivities) / shading
    if choice == "uniform":
        return ShadingSplit(Coils(fitted.mixing), maps[0], Coils(fitted.mixing), maps[0])
    return ShadingSplit(fitted, 1 / shading, Coils(fitted.mixing, maps))


def multiplied(image: Image, factor: Inexact[np.ndarray, "*shape"] | float) -> Image:
    return Image(image.array * factor, image.spacing, image.geometry)


def _shading(image: Image) -> Float[np.ndarray, "*shape"]:
    """The local mean brightness, weighted by brightness so that air does not count."""
    from scipy.ndimage import gaussian_filter

    grid, faces = image.grid, ((True, True),) * len(image.shape)
    coarse, magnitude = bounded_grid(grid, 24), np.abs(image.array / np.abs(image.array).max())
    sigma = _WIDTH * grid.fov.max() / np.array(coarse.spacing)
    first, second = (gaussian_filter(np.maximum(resample(magnitude**n, grid, coarse, faces), 0), sigma) for n in (1, 2))
    local = second / np.maximum(first, 1e-30)
    local = np.hypot(local / local.max(), _DEEPEST)
    shading = np.asarray(resample(local, coarse, grid, faces)) * (grid.size / coarse.size)
    return np.maximum(shading, _DEEPEST).astype(np.float32)
