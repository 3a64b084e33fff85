"""The reference as each level of a problem needs it. It is prepared once and shared by all frames."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._forward import Operator, Scanner, TissueSpectrum, TissueVoxels
from .._forward.coil_grid import maps_on
from .._forward.resample import resample
from .._fourier import Spectrum
from .._support.arrays import AnyArray, changed, complex_dtype, namespace, real_dtype
from .problem import Problem, plan_of


class Prepared(NamedTuple):
    """One operator for each level, and the factor by which their signal was divided to keep it near 1."""

    operators: tuple[Operator, ...]
    scale: Float[AnyArray, ""]


def prepare(problem: Problem) -> Prepared:
    plan, grid, mask = plan_of(problem), problem.reference.grid, problem.mask
    image, scale = _normalised(problem.reference.array, grid.size)
    moving, still = (image, None) if mask is None else (image * mask, image * (1 - mask))
    maps, map_scale = (None, 1) if problem.sensitivities is None else _normalised(problem.sensitivities, 1)
    tissue: TissueSpectrum | TissueVoxels
    if plan.levels[-1].voxels is None:
        band = plan.spectrum_band(grid)
        tables = [None if part is None else Spectrum(part[None], grid, band, plan.accuracy) for part in (moving, still)]
        tissue = TissueSpectrum(*tables, grid, plan.conserve)  # type: ignore[call-arg, arg-type]
    operators = []
    for level in plan.levels:
        if (voxels := level.voxels) is not None:
            parts = [None if part is None else resample(part, grid, voxels, plan.faces) for part in (moving, still)]
            tissue = TissueVoxels(*parts, voxels, grid, plan.conserve)  # type: ignore[call-arg, arg-type]
        own = None if maps is None or level.image is None else maps_on(maps, grid, level.image)
        # A spectrum and one uniform coil need no transform, so all levels can share one compiled program.
        transform = (level if voxels or level.image else plan.levels[-1]).transform
        operators.append(
            Operator(tissue, Scanner(own, level.image, grid, plan.faces, (voxels or grid).spacing, transform))
        )
    return Prepared(tuple(operators), scale * map_scale)


def operator_for_any_trajectory(problem: Problem, samples: int) -> Operator:
    """Of a problem with one level, for so many `samples` anywhere in its band."""
    (operator,) = prepare(changed(problem, _plan=plan_of(problem).for_any_trajectory(samples))).operators
    return operator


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
