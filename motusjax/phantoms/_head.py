"""A textured head."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import ArrayLike, Bool

from .._core.arrays import numeric, whole_number
from ._base import AffinePhantom, Phantom, Points, Values, ellipsoid, paint, texture

_BRAIN = ((0, 0, 4), (60, 76, 62))


class _Head(AffinePhantom):
    def _object(self, points: Points) -> Values:
        edge = max(4.0, 2 * max(self._fine.spacing))
        image = 0.8 * ellipsoid(points, (0, 0, 0), (74, 90, 80), edge)
        for centre, radii, value in [
            ((0, 88, -30), (11, 16, 20), 0.7),  # nose
            ((0, 0, 2), (68, 84, 72), 0.1),  # skull
            (*_BRAIN, 0.6 + 0.18 * np.tanh(2 * texture(points, 16, 1))),
            ((-11, 5, 12), (7, 26, 11), 0.15),  # ventricles
            ((12, 2, 10), (8, 22, 10), 0.15),
            ((-29, 66, -34), (12, 12, 12), 1.0),  # eyes
            ((29, 66, -34), (12, 12, 12), 1.0),
            ((28, -30, 28), (11, 9, 12), 1.0),  # lesion
        ]:
            image = paint(image, ellipsoid(points, centre, radii, edge), value)  # type: ignore[arg-type]
        return image

    def _in_region(self, points: Points) -> Bool[np.ndarray, "..."]:
        return ellipsoid(points, *_BRAIN, 1) > 0.5


def head(
    shape: Sequence[int] = (64, 64, 64), *, frames: int = 6, seed: int = 0, poses: ArrayLike | None = None
) -> Phantom:
    """A textured head in a 256 mm field of view that moves rigidly.

    Args:
        shape: The reference's shape.
        frames: The number of random poses, each within 7 degrees about and 6 mm along every axis.
        seed: Their seed.
        poses: Instead, `(frames, 6)` poses: a rotation vector in radians, then a translation in mm.
    """
    from scipy.spatial.transform import Rotation

    if poses is None:
        limits = np.repeat([np.radians(7), 6], 3)
        poses = np.random.default_rng(seed).uniform(-limits, limits, (whole_number(frames, "frames"), 6))
    given = np.array(numeric(poses, "poses", real=True), float, ndmin=2)
    if given.shape[1:] != (6,):
        raise ValueError(f"poses must have shape (frames, 6), not {given.shape}.")
    return _Head(shape, (256.0,) * 3, Rotation.from_rotvec(given[:, :3]).as_matrix(), given[:, 3:])
