"""Retrospective undersampling of real images."""

from collections.abc import Iterable

import numpy as np

from .._core.image import Image, require_image
from .._core.kspace import KSpace
from ..trajectories import cartesian


def simulate(images: Iterable[Image], *, undersampling: float) -> KSpace:
    """The central block of each image's k-space, as in the paper's experiments on volunteers.

    Args:
        images: One image for each frame, all on one grid, as from `io.read_series`.
        undersampling: The ratio of voxels to samples, met as closely as whole rows allow.
    """
    from scipy import fft

    first, samples = None, []
    for frame, image in enumerate([images] if isinstance(images, Image) else images):
        require_image(image, "Each image")
        if first is None:
            first, trajectory = image, cartesian(image.grid, undersampling)
            rows = tuple(np.round(trajectory * image.grid.fov).astype(int).T)
        if difference := _difference(image, first):
            raise ValueError(f"Image {frame} differs from image 0 in its {difference}: resample them to one grid.")
        samples.append(fft.fftn(fft.ifftshift(np.asarray(image.array)))[rows])
    if first is None:
        raise ValueError("images is empty: give at least one image.")
    return KSpace(np.stack(samples), trajectory)


def _difference(image: Image, first: Image) -> str:
    if image.shape != first.shape:
        return f"shape, {image.shape} against {first.shape}"
    if not np.allclose(image.spacing, first.spacing, rtol=1e-3):
        return f"spacing, {image.spacing} against {first.spacing} mm"
    own, other = image.geometry, first.geometry
    if own is None or other is None:
        return ""
    alike = np.allclose(own.centre, other.centre, atol=0.05 * min(first.spacing))
    return "" if alike and np.allclose(own.axes, other.axes, atol=1e-3) else "place in the patient"
