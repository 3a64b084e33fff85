"""Phantoms that move as a whole."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import ArrayLike

from .._support.arrays import numeric
from ._base import Phantom, Points


class AffinePhantom(Phantom):
    """Moves by `T(r) = A r + v`."""

    def __init__(self, shape: Sequence[int], fov: Sequence[float], matrix: ArrayLike, translation: ArrayLike) -> None:
        matrices = np.array(numeric(matrix, "matrix", real=True), float, ndmin=3)
        translations = np.array(numeric(translation, "translation", real=True), float, ndmin=2)
        if translations.shape[1:] != (3,) or matrices.shape != (len(translations), 3, 3):
            raise ValueError(
                f"matrix and translation must have shapes (frames, 3, 3) and (frames, 3), not {matrices.shape} "
                f"and {translations.shape}."
            )
        super().__init__(shape, fov, len(matrices))
        self._matrices, self._translations = matrices, translations

    def _forward(self, frame: int, points: Points) -> Points:
        return points @ self._matrices[frame].T + self._translations[frame]

    def _backward(self, frame: int, points: Points) -> Points:
        inverse = np.linalg.inv(self._matrices[frame]).astype(points.dtype)
        return (points - self._translations[frame].astype(points.dtype)) @ inverse.T
