"""The reference as each level of a problem needs it. It is prepared once and shared by all frames."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._forward import Source, SpectrumSource, VoxelSource
from .._forward.resample import resample
from .._fourier import Spectrum
from .._support.arrays import AnyArray, complex_dtype, namespace, real_dtype
from .problem import Problem


class Prepared(NamedTuple):
    """One source for each level, and the factor by which their signal was divided to keep it near 1."""

    sources: tuple[Source, ...]
    scale: Float[AnyArray, ""]


def prepare(problem: Problem) -> Prepared:
    plan, grid, mask = problem._plan, problem.reference.grid, problem.mask
    image, scale = _normalised(problem.reference.array, grid.size)
    moving, still = (image, None) if mask is None else (image * mask, image * (1 - mask))
    if plan.levels[-1].voxels is None:
        band = plan.spectrum_band(grid)
        tables = [None if part is None else Spectrum(part[None], grid, band, plan.accuracy) for part in (moving, still)]
        return Prepared((SpectrumSource(grid, plan.conserve, *tables),) * len(plan.levels), scale)  # type: ignore[arg-type]

    maps = None
    if problem.sensitivities is not None:
        maps, map_scale = _normalised(problem.sensitivities, 1)
        maps, scale = namespace(maps).moveaxis(maps, 0, -1).copy(), scale * map_scale
    sources = []
    for level in plan.levels:
        assert level.voxels is not None and level.transform is not None
        parts = [None if part is None else resample(part, grid, level.voxels, plan.faces) for part in (moving, still)]
        sources.append(VoxelSource(grid, plan.conserve, *parts, maps, level.voxels, plan.faces, level.transform))  # type: ignore[call-arg, arg-type]
    return Prepared(tuple(sources), scale)


def _normalised(array: AnyArray, count: int) -> tuple[AnyArray, Float[AnyArray, ""]]:
    """`array` in the working precision with values of at most about `1 / count`, and what it was divided by."""
    xp, is_complex = namespace(array), jnp.iscomplexobj(array)
    largest = xp.abs(array).max() if is_complex else xp.maximum(array.max(), -array.min())
    dtype = complex_dtype() if is_complex else real_dtype()
    if xp is jnp:
        return (array / largest / count).astype(dtype), largest * count
    # One pass, in double precision, into the layout that the products that follow need.
    scale = np.asarray(float(largest) * count)
    return np.multiply(array, 1 / scale, out=np.empty(array.shape, dtype), casting="same_kind"), scale
