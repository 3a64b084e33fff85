"""Still signal from outside the reference's field of view, such as the arms."""

from collections.abc import Callable

import equinox as eqx
import numpy as np
from jaxtyping import Complex, Float

from .._fourier import Spectrum
from .._fourier.spectrum import interpolated
from .._inputs.grid import centred_grid
from .._support.arrays import AnyArray

_ACCURACY, _BLOCK_SAMPLES = 1e-3, 2**16


class OutsideSignal(eqx.Module):
    """Images that are zero inside the field of view, as a few combinations of the channels see them.

    Attributes:
        patterns: From those combinations to the measured channels, in the samples' units.
        spacing: The images' voxel size in mm.
        centre: The position of their voxel `shape // 2` in mm.
        share: Their part of the weighted samples' power.
    """

    images: Complex[np.ndarray, "V *shape"]
    patterns: Complex[np.ndarray, "measured V"]
    spacing: Float[np.ndarray, " d"]
    centre: Float[np.ndarray, " d"]
    share: Float[np.ndarray, ""]

    def sampler(
        self, mixing: Complex[AnyArray, "C measured"]
    ) -> Callable[[Float[np.ndarray, "*frames M d"]], Complex[np.ndarray, "*frames C M"]]:
        """A function that gives the samples of the virtual coils `mixing`, at a small cost for each."""
        spacing, band = np.asarray(self.spacing), 0.5 / np.asarray(self.spacing)
        grid = centred_grid(self.images.shape[1:], spacing)
        spectrum = Spectrum(np.asarray(self.images), grid, tuple(band.tolist()), _ACCURACY)
        table, weights = np.asarray(spectrum.table), np.asarray(mixing @ self.patterns)

        def block(k: Float[np.ndarray, "M d"]) -> Complex[np.ndarray, "M C"]:
            position = np.clip(k, -band, band) / spectrum.step
            values = interpolated(table.reshape(-1, table.shape[-1]), table.shape[:-1], position, spectrum.width)
            factor = np.exp(-2j * np.pi * k @ self.centre) * (np.abs(k) <= band).all(1)
            return (values * factor[:, None]) @ weights.T

        def sample(trajectory: Float[np.ndarray, "*frames M d"]) -> Complex[np.ndarray, "*frames C M"]:
            k = trajectory.reshape(-1, grid.ndim)
            found = np.concatenate([block(k[n : n + _BLOCK_SAMPLES]) for n in range(0, len(k), _BLOCK_SAMPLES)])
            return found.reshape(*trajectory.shape[:-1], -1).swapaxes(-1, -2)

        return sample
