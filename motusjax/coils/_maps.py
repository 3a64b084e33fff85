"""Sensitivities on the reference's grid: estimated with no reference, or adapted from given ones."""

import logging

import numpy as np
from jaxtyping import Complex, Inexact

from .._forward.resample import resample
from .._inputs.grid import Grid
from .._inputs.image import Image
from .._support.conjugate_gradients import conjugate_gradients
from ._alignment import aligned_reference
from ._average import Images, TimeAverage
from ._combination import combined_image
from ._low_resolution import variation
from ._smooth import CosineBasis, fit_smooth

# The strongest few virtual coils are enough to place the reference.
ALIGNING_COILS = 4
# Given maps are left as they are if their common factor varies by less than this over the tissue.
_NEGLIGIBLE = 0.05


def maps_from_data(grid: Grid, average: TimeAverage) -> tuple[Images, Complex[np.ndarray, "*small"]]:
    """Maps with a root sum of squares of 1, and the small image that goes with them."""
    basis = CosineBasis(grid)
    image = combined_image(average.images)
    for _ in range(2):
        maps = _normalised(basis.maps(fit_smooth(average, basis, image[None]).coefficients, average.grid))
        image = _image_given(maps, average)
    coefficients = fit_smooth(average, basis, image[None]).coefficients
    return _normalised(basis.maps(coefficients.astype(np.complex64), grid)), image


def adapted_maps(reference: Image, average: TimeAverage, maps: Images) -> Images:
    """`maps` times the smooth factor, common to all coils, by which they and the reference miss the data."""
    basis, few = CosineBasis(reference.grid, free_constant=True), average.strongest(ALIGNING_COILS)
    known = on_grid(maps[:ALIGNING_COILS], reference.grid, average.grid)
    known /= np.abs(known).max()
    image = aligned_reference(reference, few, basis, known).image
    factor = basis.maps(fit_smooth(few, basis, image * known).coefficients.astype(np.complex64), reference.grid)[0]
    tissue = np.abs(reference.array / np.abs(reference.array).max()) ** 2
    size = np.sqrt(np.average(np.abs(factor) ** 2, weights=tissue))
    if (change := variation(factor, tissue)) < _NEGLIGIBLE:
        return maps
    logging.getLogger("motusjax").info(
        "Matched the sensitivities to the reference's phase and shading, which changed them by %.0f%%.", 100 * change
    )
    return maps * (factor / size)


def extrapolated_maps(maps: Inexact[np.ndarray, "coils *shape"], grid: Grid) -> Inexact[np.ndarray, "coils *shape"]:
    """Maps that were cropped to the body, continued by their nearest value: tissue moves into that space."""
    from scipy.ndimage import distance_transform_edt

    empty = ~maps.any(0)
    if not empty.any():
        return maps
    return maps[:, *distance_transform_edt(empty, grid.spacing, return_distances=False, return_indices=True)]


def on_grid(maps: Images, grid: Grid, onto: Grid) -> Images:
    scaled = resample(np.moveaxis(maps, 0, -1), grid, onto, ((True, True),) * grid.ndim)
    return np.asarray(scaled) * (onto.size / grid.size)


def _image_given(maps: Images, average: TimeAverage) -> Complex[np.ndarray, "*shape"]:
    right = (maps.conj() * average.adjoint).sum(0)
    return conjugate_gradients(lambda image: (maps.conj() * average.normal(maps * image)).sum(0), right, 25)


def _normalised(maps: Images) -> Images:
    size = np.linalg.norm(maps, axis=0)
    return maps / np.maximum(size, 1e-6 * size.max())
