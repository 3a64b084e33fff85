"""The targets on the report's planes, as SVG paths in mm from a picture's top left corner."""

import numpy as np
from jaxtyping import Float

from .._motion.carry import moved
from .._motion.contours import outlines
from .._motion.motion import Motion
from .._targets.target import Target
from .content import Content
from .planes import Plane

_ACROSS = 64  # samples over a region, whose outline is so far finer than the picture's pixels
_CROSS = 0.02  # of the picture's width


class Outliner:
    def __init__(self, content: Content, planes: list[Plane]) -> None:
        self.content, self.planes = content, planes
        self.middle = content.grid.low + content.grid.fov / 2
        self.filling = [
            None if t.region is None else _spread(t.region.points(content.grid)[0]) for t in content.targets
        ]

    def paths(self, motion: Motion | None) -> list[str]:
        """For each plane, in one frame or with no motion."""
        paths = [""] * len(self.planes)
        for target, filling in zip(self.content.targets, self.filling, strict=True):
            points = target.points if filling is None else filling
            points = points if motion is None else moved(motion, points)
            if np.isfinite(points).all():
                for index, plane in enumerate(self.planes):
                    paths[index] += self._path(target, (points - self.middle) @ plane.basis.T, plane, motion)
        return paths

    def _path(self, target: Target, seen: Float[np.ndarray, "P 2"], plane: Plane, motion: Motion | None) -> str:
        if target.region is None:
            (x, y), arm = seen[0] + plane.size / 2, _CROSS * plane.size[0]
            return f"M{x - arm:.5g} {y:.5g}h{2 * arm:.4g}M{x:.5g} {y - arm:.5g}v{2 * arm:.4g}"
        margin = 1.5 * target.region.voxels.spacing.max() + 0.1 * np.ptp(seen, axis=0)
        low, step = seen.min(0) - margin, (np.ptp(seen, axis=0) + 2 * margin) / (_ACROSS - 1)
        within = low + np.moveaxis(np.indices((_ACROSS, _ACROSS)), 0, -1) * step
        focus = self.content.focus
        points = focus + (within - (focus - self.middle) @ plane.basis.T) @ plane.basis
        if motion is not None:
            points = np.asarray(motion.invert(points.reshape(-1, len(focus))).points).reshape(points.shape)
        loops = [
            low + loop * step + plane.size / 2 for piece in outlines(target.region.depth(points)) for loop in piece
        ]
        return "".join("M" + " ".join(f"{value:.4g}" for value in loop.ravel()) + "Z" for loop in loops)


def _spread(points: Float[np.ndarray, "P d"]) -> Float[np.ndarray, "n d"]:
    """A few that span the same box."""
    return np.vstack([points[:: len(points) // 2000 + 1], points[points.argmin(0)], points[points.argmax(0)]])
