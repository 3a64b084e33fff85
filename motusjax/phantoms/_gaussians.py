"""The paper's two Gaussians, whose k-space is known in closed form.

Eqs. 17 and 18 of the paper (docs/theory.md).
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from .._core.image import Image
from ._base import AffinePhantom, CoilMaps, Phantom, Points

# The paper's field of view runs from -1 to 1; one of its units is 100 mm here.
_UNIT = 100.0
_WIDTHS = _UNIT * np.sqrt([0.15, 0.08, 0.10])
_PAPER = [(1.0, _UNIT * np.array([0, 0, -0.2]), _WIDTHS), (0.85, _UNIT * np.array([0, 0.25, 0.25]), _WIDTHS)]
_THIRD = (0.7, _UNIT * np.array([0.3, -0.25, 0.1]), _UNIT * np.array([0.15, 0.2, 0.25]))


class _Gaussians(AffinePhantom):
    _FINENESS = 1.0
    _blobs: list[tuple[float, np.ndarray, np.ndarray]]

    @property
    def reference(self) -> Image:  # type: ignore[override]
        return Image(self._object(self.grid.points), self.grid.spacing)

    def _object(self, points: Points) -> Float[np.ndarray, "..."]:
        return np.sum(
            [height * np.exp(-(((points - at) / width) ** 2).sum(-1)) for height, at, width in self._blobs], 0
        )

    def _in_region(self, points: Points) -> Bool[np.ndarray, "..."]:
        return self._object(points) > 0.2

    def _picture(self, frame: int) -> Float[np.ndarray, "*fine"]:
        return super()._picture(frame) / abs(np.linalg.det(self._matrices[frame]))

    def _samples(self, trajectory: Float[np.ndarray, "frames M 3"], sensitivities: CoilMaps | None) -> Iterator[Any]:
        if sensitivities is not None:
            yield from super()._samples(trajectory, sensitivities)
            return
        for k, matrix, translation in zip(trajectory, self._matrices, self._translations, strict=True):
            terms = [
                height
                * (np.sqrt(np.pi) * width / self.grid.spacing).prod()
                * np.exp(-((np.pi * k @ matrix * width) ** 2).sum(-1) - 2j * np.pi * k @ (matrix @ at + translation))
                for height, at, width in self._blobs
            ]
            yield np.sum(terms, 0)[None]


def gaussians(shape: Sequence[int] = (128, 128, 128), *, symmetric: bool = True) -> Phantom:
    """The paper's phantom in a 200 mm field of view, with one frame: its affine map, which conserves mass.

    The inverse map turns by 45 degrees about (0.9, 0.1, -0.3), scales by (0.8, 1.2, 0.9) and shifts by
    (10, -10, 5) mm.

    Args:
        shape: The reference's shape.
        symmetric: As in the paper, where a turn about the line through both centres changes nothing, so that only 11
            of the 12 affine parameters can be recovered. False adds a third Gaussian.
    """
    from scipy.spatial.transform import Rotation

    axis = np.array([0.9, 0.1, -0.3])
    turn = Rotation.from_rotvec(-np.pi / 4 * axis / np.linalg.norm(axis)).as_matrix()
    matrix = np.linalg.inv(np.diag([0.8, 1.2, 0.9]) @ turn)
    phantom = _Gaussians(shape, (2 * _UNIT,) * 3, matrix, -matrix @ [0.1, -0.1, 0.05] * _UNIT)
    phantom._blobs = _PAPER if symmetric else [*_PAPER, _THIRD]
    return phantom
