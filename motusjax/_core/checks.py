"""Refusing inputs that cannot give a meaningful motion, before any work is done."""

import warnings
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float

from .arrays import AnyArray, complex_dtype, known_true, numeric, real_dtype
from .blocks import blocks_of, in_band
from .grid import Grid, check_band, check_dimensions, nyquist, units_hint
from .image import Image, mask_on_reference
from .kspace import KSpace, used_samples


def check_reference(reference: Image) -> None:
    if not reference.array.any():
        raise ValueError("The reference is zero everywhere, so nothing can be seen to move: check how it was read.")


class _Extent(NamedTuple):
    """Of the samples that have weight, which frames that are alike count once.

    Attributes:
        highest: The largest coordinate on each axis, in cycles/mm.
        moments: `sum(k kᵀ)`.
        inside: How many of the `total` lie in the grid's band.
    """

    highest: Float[np.ndarray, " d"]
    moments: Float[np.ndarray, "d d"]
    total: int
    inside: int


def _extent(kspace: KSpace, grid: Grid) -> _Extent:
    highest, moments, count, inside = np.zeros(grid.ndim), np.zeros((grid.ndim, grid.ndim)), 0, 0
    for block in blocks_of(kspace):
        trajectory, used = used_samples(block.kspace)
        k = np.stack([trajectory[..., axis][used] for axis in range(grid.ndim)], dtype=float)
        highest, moments = np.maximum(highest, np.abs(k).max(1, initial=0)), moments + k @ k.T
        count, inside = count + k.shape[1], inside + int(np.count_nonzero(in_band(k.T, tuple(nyquist(grid)))))
    return _Extent(highest, moments, count, inside)


def check_kspace(kspace: KSpace, grid: Grid) -> None:
    check_dimensions(kspace.trajectory.shape[-1], grid)
    extent = _extent(kspace, grid)
    if not extent.total:
        raise ValueError("Every sample has zero weight: give some a positive one.")
    if not any(block.kspace.samples.any() for block in blocks_of(kspace)):
        raise ValueError("The samples are zero everywhere: check how they were read.")
    highest = extent.highest
    check_band(float(highest.max()), grid)
    if (highest * grid.fov).max() < 0.5:
        raise ValueError(
            f"The trajectory reaches only {highest.max():.3g} cycles/mm, less than half a cycle across the field of "
            "view, so it holds no position. Check that it is in cycles/mm and that the spacing is in mm."
        )
    spread = np.linalg.eigvalsh(extent.moments)
    if spread[0] < 1e-10 * spread[-1]:
        warnings.warn(
            "The samples lie in one plane or line through the centre of k-space, so motion across it cannot be seen "
            "and is left near zero. For a single slice, use a 2D reference and trajectory.",
            stacklevel=4,
        )
    beyond = 1 - extent.inside / extent.total
    if beyond > 0.25 and highest.max() > 1.05 * nyquist(grid).max():
        warnings.warn(
            f"{beyond:.0%} of the samples lie beyond the reference's band and are left out. That is harmless if the "
            f"reference is coarser than the data. Otherwise: {units_hint(float(highest.max()), grid)}",
            stacklevel=4,
        )


def checked_mask(mask: ArrayLike | Image, reference: Image) -> Float[AnyArray, "*shape"]:
    values = numeric(mask_on_reference(mask, reference) if isinstance(mask, Image) else mask, "mask", real=True)
    if values.shape != reference.shape:
        raise ValueError(f"mask has shape {values.shape}, but the reference has {reference.shape}: resample it.")
    if values.min() < 0 or values.max() > 1:
        raise ValueError("mask must hold values from 0 (still) to 1 (moving): compare labels with `> 0` first.")
    if not (values * reference.array).any():
        raise ValueError("The mask covers no signal of the reference, so nothing can move: check the mask.")
    return values.astype(real_dtype())


def checked_sensitivities(
    maps: ArrayLike | None, reference: Image, kspace: KSpace, channels: int | None = None
) -> AnyArray | None:
    """Of the coils of `kspace`, or of the `channels` that it was compressed from."""
    expected = (channels or kspace.coils, *reference.shape)
    if maps is None:
        if kspace.coils > 1:
            raise ValueError(f"The data have {kspace.coils} coils: give sensitivities of shape {expected}.")
        return None
    values = numeric(maps, "sensitivities")
    if values.shape != expected:
        raise ValueError(f"sensitivities has shape {values.shape}, but the coils and reference need {expected}.")
    if known_true(~values.any()):
        raise ValueError("The sensitivities are zero everywhere: check how they were read.")
    return values.astype(np.result_type(values, complex_dtype()), copy=False)
