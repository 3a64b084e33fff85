"""Gradient delays from the reference, for readouts that hardly cross: spirals, EPI and very few spokes."""

import itertools

import numpy as np
from jaxtyping import Complex, Float

from .._corrections import Corrections
from .._inputs.grid import Grid
from .._inputs.image import Image
from .._inputs.kspace import KSpace
from .._inputs.pooling import pooled
from .._support.arrays import changed
from ._alignment import aligned
from ._average import RADIUS, Average, central_samples
from ._nufft import GridTransform
from ._smooth import Basis
from ._timing import Lines, fit_timing

_ROUNDS, _FEWEST_CELLS = 3, 100
# A long readout counts as pieces of this many samples when errors are judged.
_PIECE = 32
# The order of the maps' cosines in 2D and 3D. They need only be good enough not to hide a delay.
_ORDER = {2: 9, 3: 4}


def timing_against(reference: Image, kspace: KSpace, start: Corrections) -> Corrections:
    """`start` with the delay and phase under which the reference, roughly moved, explains the nominal `kspace` best."""
    grid = reference.grid
    lines = Lines.within(kspace, RADIUS[grid.ndim] / grid.fov.max(), _PIECE)
    if lines is None:
        return start
    lines = lines._replace(roots=(1 + np.linalg.norm(lines.trajectory * grid.fov, axis=1)) / RADIUS[grid.ndim])
    found = start
    for _ in range(_ROUNDS):
        central, cells = central_samples(pooled(Corrections(found.delay, phase=found.phase)._apply(kspace)), grid)
        if cells < _FEWEST_CELLS:
            return start
        average = Average(central, cells, grid)
        image = aligned(reference, average, Basis(grid), np.ones((1, *average.grid.shape))).image
        previous, timing = found, fit_timing(lines, _KnownObject(image, average.grid, grid), found).found
        found = changed(start, delay=timing.delay, phase=timing.phase)
        if found.delay is None or (previous.delay is not None and np.abs(found.delay - previous.delay).max() < 0.05):
            break
    return found


class _KnownObject:
    """The k-space of `image` on `voxels` under smooth maps. Any further motion up to second order is no flaw."""

    def __init__(self, image: Complex[np.ndarray, "*shape"], voxels: Grid, grid: Grid) -> None:
        basis, self._voxels = Basis(grid, order=_ORDER[grid.ndim]), voxels
        self._image, self._functions = image, basis.maps(np.eye(len(basis)), voxels)
        self._points = np.moveaxis(voxels.points, -1, 0)
        terms = [np.ones(voxels.shape), *(self._points / grid.fov.max())]
        fields = [a * b for a, b in itertools.combinations_with_replacement(terms, 2)]
        self._moves = [slope * field for slope in np.gradient(image) for field in fields]

    def columns(self, k: Float[np.ndarray, "n d"]) -> Complex[np.ndarray, "n J"]:
        return self._sampled(self._image * self._functions, k).T

    def changes(
        self, k: Float[np.ndarray, "n d"], columns: Complex[np.ndarray, "n J"], coefficients: Complex[np.ndarray, "J C"]
    ) -> Complex[np.ndarray, "P n C"]:
        maps = np.tensordot(coefficients.T, self._functions, 1)
        images = np.stack([*(-2j * np.pi * self._points * self._image), *self._moves])[:, None] * maps
        return (
            self._sampled(images.reshape(-1, *self._voxels.shape), k).reshape(len(images), len(maps), -1).swapaxes(1, 2)
        )

    def _sampled(self, images: np.ndarray, k: Float[np.ndarray, "n d"]) -> Complex[np.ndarray, "count n"]:
        return GridTransform(self._voxels, k, len(images), 1e-3)(images).astype(complex)
