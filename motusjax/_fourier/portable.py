"""Transforms by nufftax, in pure JAX: any platform."""

import numpy as np
from jaxtyping import Array, Complex, Float


def type1(
    strengths: Complex[Array, "C N"], angles: Float[Array, "d N"], shape: tuple[int, ...], accuracy: float
) -> Complex[Array, "C *shape"]:
    import nufftax

    transform = nufftax.nufft2d1 if len(shape) == 2 else nufftax.nufft3d1
    # nufftax returns the last coordinate's modes on the first axis.
    return transform(*angles[::-1], strengths, shape[::-1], eps=accuracy, isign=-1)  # type: ignore[call-arg, arg-type, misc]


def type2(images: Complex[Array, "C *shape"], angles: Float[Array, "d M"], accuracy: float) -> Complex[Array, "C M"]:
    import nufftax

    transform = nufftax.nufft2d2 if len(angles) == 2 else nufftax.nufft3d2
    return transform(*angles[::-1], images, eps=accuracy, isign=-1)  # type: ignore[call-arg, arg-type, misc]


def type3(
    strengths: Complex[Array, "C N"],
    angles: Float[Array, "d N"],
    trajectory: Float[Array, "M d"],
    accuracy: float,
    extent: tuple[float, ...],
    band: tuple[float, ...],
) -> Complex[Array, "C M"]:
    """The grid is static, so it is sized for the widest points (`extent`, mm) and samples (`band`, cycles/mm)."""
    import nufftax

    upsampling = 2.0
    modes = tuple(
        nufftax.compute_type3_grid_size(2 * np.pi * x, k, accuracy, upsampling)
        for x, k in zip(extent, band, strict=True)
    )
    transform = nufftax.nufft2d3 if len(modes) == 2 else nufftax.nufft3d3
    return transform(*angles, strengths, *trajectory.T, modes, eps=accuracy, isign=-1, upsampfac=upsampling)  # type: ignore[call-arg, arg-type, misc]
