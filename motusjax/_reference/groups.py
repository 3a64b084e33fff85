"""Frames whose motion is alike enough to share one transform."""

import numpy as np
from jaxtyping import Float, Inexact

from .._forward.resample import resample
from .._inputs.grid import Grid, bounded_grid
from .._inputs.pooling import Frames
from .._motion import Motion
from .._support.arrays import real_dtype

# The root-mean-square distance of tissue from its group's mean position that is accepted, in voxels.
_BLUR = 0.07
_MOST_GROUPS, _MOST_POINTS = 48, 400


def similar_frames(
    motion: Motion, image: Inexact[np.ndarray, "*shape"], grid: Grid, groups: int | None
) -> list[Frames]:
    """Split the most scattered group in two until there are `groups`, or by default until the blur is negligible."""
    if groups is not None and groups >= len(motion):
        return list(np.arange(len(motion))[:, None])
    points = _tissue(image, grid)
    moves = (np.asarray(motion.transform(points)) - points).astype(float) / grid.spacing
    moves = moves.reshape(len(motion), -1) / np.sqrt(len(points))

    def scatter(frames: Frames) -> float:
        return float(moves[frames].var(0).sum() * len(frames))

    found = [np.arange(len(motion))]
    scatters = [scatter(found[0])]
    while len(found) < (groups or _MOST_GROUPS) and sum(scatters) > (1e-4 if groups else _BLUR) ** 2 * len(motion):
        worst = int(np.argmax(scatters))
        frames, _ = found.pop(worst), scatters.pop(worst)
        side = np.linalg.svd(moves[frames] - moves[frames].mean(0), full_matrices=False)[0][:, 0] > 0
        found += [frames[side], frames[~side]]
        scatters += map(scatter, found[-2:])
    return found


def _tissue(image: Inexact[np.ndarray, "*shape"], grid: Grid) -> Float[np.ndarray, "P d"]:
    """Points drawn in proportion to the image's brightness."""
    coarse = bounded_grid(grid, 24)
    small = resample(np.abs(image / np.abs(image).max()), grid, coarse, ((False, False),) * grid.ndim)
    shares = np.maximum(small, 0).astype(float).ravel()
    chosen = np.random.default_rng(0).choice(coarse.size, _MOST_POINTS, p=shares / shares.sum())
    return coarse.points.reshape(-1, grid.ndim)[chosen].astype(real_dtype())
