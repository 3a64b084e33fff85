"""The outlines of a moving region on a stack of planes."""

import numpy as np
from jaxtyping import Float

from .carry import bounds
from .motion import Motion
from .regions import Region, Voxels

Outline = Float[np.ndarray, "n 2"]
_FINE_ENOUGH = 1.0  # mm


def drawing_grid(region: Region, motions: list[Motion], planes: Voxels) -> tuple[Voxels, int]:
    """Fine pixels over all that `region` sweeps, in `planes` and any beyond them; and the number of the first."""
    pixel = region.voxels.spacing.min()
    finer = np.ones(len(planes.shape), int)
    finer[:2] = np.ceil(planes.spacing[:2] / (pixel if pixel <= _FINE_ENOUGH else pixel / 2) - 1e-3)
    ends = np.array([bounds(region, motion, planes) for motion in motions])
    low, swept = ends[:, 0].min(0), planes.part(ends[:, 0].min(0), ends[:, 1].max(0))
    shape = tuple(((np.array(swept.shape) - 1) * finer + 1).tolist())
    return Voxels(shape, swept.steps / finer[:, None], swept.origin), int(low[2]) if len(low) == 3 else 0


def outlines(depth: Float[np.ndarray, "x y"]) -> list[list[Outline]]:
    """For each piece of where `depth` is positive, its outer polygon and then its holes, in pixels."""
    from contourpy import contour_generator

    if not (depth > 0).any():
        return []
    pieces = zip(*contour_generator(z=depth.T, fill_type="OuterOffset").filled(0, np.inf), strict=True)
    return [[loop[:-1] for loop in np.split(corners, offsets[1:-1])] for corners, offsets in pieces]


def keyhole(outer: Outline, *holes: Outline) -> Outline:
    """One polygon that reaches each hole through a channel of no width, as DICOM has it (PS3.3, C.8.8.6.3)."""
    from scipy.spatial import KDTree

    for hole in holes:
        distances, nearest = KDTree(outer).query(hole)
        start = int(distances.argmin())
        outer = np.vstack([outer[: nearest[start] + 1], hole[start:], hole[: start + 1], outer[nearest[start] :]])
    return outer
