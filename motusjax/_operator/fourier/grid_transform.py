"""The sum over a regular grid and its adjoint, in NumPy: calibration runs once, and should compile nothing."""

import functools
from typing import Any

import numpy as np
from jaxtyping import Complex, Float

from ..._core.grid import Grid


class GridTransform:
    """The NUFFT between `count` images on `grid` and their samples on `trajectory`, in cycles/mm.

    It works in single precision unless the relative `accuracy` needs double.
    """

    def __init__(self, grid: Grid, trajectory: Float[np.ndarray, "M d"], count: int, accuracy: float) -> None:
        self.centre = np.array([axis[len(axis) // 2] for axis in grid.axes])
        self._shape, self._count, self._accuracy = grid.shape, count, accuracy
        real, self._dtype = ("float32", "complex64") if accuracy >= 1e-6 else ("float64", "complex128")
        self._angles = np.ascontiguousarray((2 * np.pi * trajectory * grid.spacing).T, real)
        self._phase = np.exp(-2j * np.pi * trajectory @ self.centre).astype(self._dtype)

    def __call__(self, images: Complex[np.ndarray, "count *shape"]) -> Complex[np.ndarray, "count M"]:
        return self._plan.execute(np.ascontiguousarray(images, self._dtype)).reshape(self._count, -1) * self._phase

    def adjoint(self, samples: Complex[np.ndarray, "count M"]) -> Complex[np.ndarray, "count *shape"]:
        values = np.ascontiguousarray(samples * self._phase.conj(), self._dtype)
        return self._plan.execute_adjoint(values).reshape(self._count, *self._shape)

    @functools.cached_property
    def _plan(self) -> Any:
        import finufft

        # Zero leaves the choice to FINUFFT.
        upsampling = 1.25 if self._accuracy >= 1e-3 else 0.0
        # Threads would add in an order that changes between runs, and a checkpoint would not know its inputs again.
        plan = finufft.Plan(
            2, self._shape, self._count, self._accuracy, -1, self._dtype, upsampfac=upsampling, nthreads=1
        )
        plan.setpts(*self._angles)
        return plan
