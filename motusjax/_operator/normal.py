"""The normal operator `EᴴWE` of `Encoding`, for concrete arrays on a CPU: a shortcut to the same image.

    E x = F S U x

`U` spreads the voxels from where the tissue stage puts them onto a grid of the same spacing, by a type-1 NUFFT and an
inverse FFT. The maps `S` multiply the body there, one coil at a time, and `F` is a `GridTransform`. Nothing that is
compiled depends on the samples, and memory holds a few images however many coils there are.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .._core.devices import quick_jit
from .._core.grid import Grid, centred_grid, nyquist
from .._core.pooling import Pool
from .._models.model import Model, Parameters
from .._motion.motion import Motion, flat_parameters
from .encoding import EncodingOptions, check_reach, margins
from .fourier.grid_transform import GridTransform
from .resampling import Faces, image_grid, maps_on, tissue_grid
from .scanner import window
from .tissue import PointBody, TissueVoxels

Volume = Complex[np.ndarray, "*shape"]


class NormalOperator:
    """For an image on `grid` in each state of `motion`. Without a motion it is that of SENSE."""

    def __init__(
        self,
        grid: Grid,
        maps: Complex[np.ndarray, "C *shape"] | None,
        motion: Motion | None,
        mask: Float[np.ndarray, "*shape"] | None,
        options: EncodingOptions,
    ) -> None:
        self._grid, self._motion, self._options, self._coil_grid = grid, motion, options, grid
        if motion is not None:
            self._voxels = tissue_grid(grid, nyquist(grid), options.faces, refine=False)
            self._margins = margins(grid, self._voxels)
            self._mask = None if mask is None else np.pad(mask, self._margins, "edge").ravel()
            self._coil_grid = image_grid(grid, nyquist(grid), options.faces, self._reach(len(motion)))
        if motion is not None and maps is not None:
            maps = [maps_on(one[None], grid, self._coil_grid)[0] for one in maps]  # type: ignore[assignment]
        self._maps = [np.float32(1)] if maps is None else maps

    def bytes_needed(self, coils: int, samples: int) -> int:
        """An upper estimate for one state with so many samples."""
        return 160 * self._coil_grid.size + (16 * coils + 80) * samples

    def __call__(self, image: Volume, state: int, pool: Pool, share: float) -> Volume:
        """`EᴴW (E image - share y)` for the samples `y` of `pool`, which are not read if `share` is zero."""
        warp = None if self._motion is None else _Warp(self._body(state), self._coil_grid, self._options.accuracy)
        body = None
        if image.any():
            body = image if warp is None else warp(self._as_sources(image))
        transform = GridTransform(self._coil_grid, pool.trajectory, 1, self._options.accuracy)
        total = np.zeros(self._coil_grid.shape, np.complex64)
        for coil, sensitivity in enumerate(self._maps):
            residual = 0 if body is None else transform((sensitivity * body)[None])
            residual = residual - np.float32(share) * pool.samples[coil] if share else residual
            total += np.conj(sensitivity) * transform.adjoint(pool.weights * residual)[0]
        return total if warp is None else self._from_sources(warp.adjoint(total))

    def _body(self, state: int) -> PointBody:
        """The voxels of an image of ones in the scanner's frame. With a mask each is there twice: moved, and still."""
        assert self._motion is not None
        motion, (faces, conserve, *_) = self._motion, self._options
        shift = np.zeros(self._grid.ndim) if motion.shift is None else motion.shift[state]
        parameters = np.asarray(flat_parameters(motion)[state], np.float32)
        static = (self._voxels, motion.grid, self._grid, faces, conserve, self._mask is not None)
        found = _unit_body(motion.model, parameters, np.asarray(shift, np.float32), *static)
        return PointBody(*map(np.asarray, found))  # type: ignore[arg-type]

    def _reach(self, states: int) -> Float[np.ndarray, " d"]:
        """How far the voxels that the scanner sees leave the field of view along each axis, in mm."""
        farthest = np.zeros(self._grid.ndim)
        for state in range(states):
            strengths, points = self._body(state)
            farthest = np.maximum(farthest, np.abs(points).max(1, where=np.abs(strengths) > 1e-3, initial=0))
            check_reach(float(np.abs(points).max() - np.abs(self._voxels.low).max()), self._grid)
        return np.maximum(farthest - np.abs(self._grid.low), 0) + self._grid.spacing

    def _as_sources(self, image: Volume) -> Complex[np.ndarray, " N"]:
        values = np.pad(image, self._margins, "edge").ravel()
        return values if self._mask is None else np.concatenate([values * self._mask, values * (1 - self._mask)])

    def _from_sources(self, values: Complex[np.ndarray, " N"]) -> Volume:
        """The adjoint of `_as_sources`."""
        if self._mask is not None:
            moving, still = np.split(values, 2)
            values = moving * self._mask + still * (1 - self._mask)
        image = values.reshape(self._voxels.shape)
        for axis, (before, after) in enumerate(self._margins):
            if before or after:
                starts = np.r_[0, before + 1 + np.arange(self._grid.shape[axis] - 1)]
                image = np.add.reduceat(image, starts, axis)
        return image


@quick_jit
def _unit_body(
    model: Model,
    parameters: Parameters,
    shift: Float[Array, " d"],
    voxels: Grid,
    model_grid: Grid,
    grid: Grid,
    faces: Faces,
    conserve: str,
    with_still: bool,
) -> PointBody:
    ones = jnp.ones(voxels.shape, shift.dtype)
    tissue = TissueVoxels(ones, ones, voxels, model_grid, conserve)
    bodies = [tissue.moved(model, parameters), *[tissue.unmoved()] * with_still]
    strengths, points = (jnp.concatenate(parts, -1) for parts in zip(*bodies, strict=True))
    points += shift[:, None]
    return PointBody(strengths * window(points, grid, faces, voxels.spacing), points)


class _Warp:
    """From values at the points of `body` to the image on `grid` that has the same spectrum."""

    def __init__(self, body: PointBody, grid: Grid, accuracy: float) -> None:
        self._strengths = np.asarray(body.strengths)
        # With the roles of positions and frequencies exchanged, the adjoint of a type 2 is a type 1.
        self._transform = GridTransform(centred_grid(grid.shape, 1 / grid.fov), -np.asarray(body.points).T, 1, accuracy)

    def __call__(self, values: Complex[np.ndarray, " N"]) -> Volume:
        from scipy import fft

        spectrum = self._transform.adjoint((self._strengths * values)[None])[0]
        return fft.fftshift(fft.ifftn(fft.ifftshift(spectrum), overwrite_x=True))

    def adjoint(self, image: Volume) -> Complex[np.ndarray, " N"]:
        from scipy import fft

        spectrum = fft.fftshift(fft.fftn(fft.ifftshift(image), norm="forward", overwrite_x=True))
        return self._strengths * self._transform(spectrum[None])[0]
