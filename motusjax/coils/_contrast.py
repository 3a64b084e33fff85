"""A reference of another contrast, such as a planning scan: the series gives the contrast, and it gives the anatomy."""

import numpy as np

from .._inputs.image import Image
from .._inputs.kspace import KSpace
from .._inputs.pooling import pooled
from ._gating import gated_frames
from ._registration import Magnitude, registered
from ._sense import sense_image

# The share of the frames that makes the gated SENSE image.
_GATED, FEWEST_FRAMES = 0.3, 8


def in_scan_contrast(reference: Image, kspace: KSpace) -> Magnitude | None:
    """A gated image of the series, registered to the reference. None if it cannot make one."""
    if len(kspace) < FEWEST_FRAMES:
        return None
    gated = gated_frames(kspace, reference.grid, round(_GATED * len(kspace)))
    if (own := sense_image(pooled(kspace[gated]), reference.grid)) is None:
        return None
    return registered(np.abs(own[1]), np.abs(np.asarray(reference.array)), reference.grid)
