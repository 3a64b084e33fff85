"""The heavy work of a tracker, which is done once."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._corrections import Coils
from .._corrections.coils import fitted_reference
from .._forward import TissueVoxels
from .._inputs.grid import Grid, anatomical_length
from .._inputs.image import Image
from .._inputs.kspace import KSpace
from .._low_rank.response import Exact, Response, tabulate
from .._low_rank.table import Expansion
from .._low_rank.weights import Prior
from .._low_rank.workers import Workers
from .._models import Model, is_low_rank, is_rigid
from .._models.detail import finest_resolution
from .._motion import Motion
from .._solve import Problem
from .._solve.prepare import operator_for_any_trajectory
from .._solve.problem import plan_of
from .._support.arrays import real_dtype
from .drift import with_phase_ramp

# How far the table reaches beyond the training weights, as a share of their range.
_MARGIN = 0.3
# In anatomical lengths: the drift for which the table knows the edges and the coil maps.
_DRIFT = 1.0
# The samples that one call of the exact model takes. Moving voxels costs the same for few samples as for many.
_SPECTRUM_BLOCK, _VOXEL_BLOCK = 256, 4096


class Setup(NamedTuple):
    """`fast` is the table, or `exact` where there is none. Samples beyond `band`, in cycles/mm, are left out.

    `prior` is of the model's parameters. If `drifting`, the responses take a shift after them.
    """

    fast: Response
    exact: Exact
    prior: Prior
    drifting: bool
    band: tuple[float, ...]


def set_up(
    reference: Image,
    motion: Motion,
    trajectory: Float[np.ndarray, "M d"] | None,
    resolution: float | None,
    coils: Coils | None,
    options: dict[str, Any],
) -> Setup:
    grid, model, count = reference.grid, motion.model, 1 if coils is None else len(coils.mixing)
    if trajectory is None:
        # A spoke along each axis stands for any trajectory in the reference's band.
        trajectory = np.kron(np.eye(grid.ndim), np.linspace(-0.5, 0.5, 1025)[:, None]) / grid.spacing
    reference = reference if coils is None else fitted_reference(coils, reference)
    kspace, table = KSpace(np.ones((1, count, len(trajectory))), trajectory), None
    options = {"sensitivities": None if coils is None else coils.sensitivities, "levels": 1, **options}
    for detail in _resolutions(model, grid) if resolution is None else [resolution]:
        problem = Problem(reference, kspace, model, resolution=detail, accuracy=1e-3, **options)
        operator = operator_for_any_trajectory(problem, len(trajectory))
        if is_low_rank(model):
            weights, drift = np.asarray(motion.parameters, float), _DRIFT * anatomical_length(grid)
            table = tabulate(operator, model, weights, _MARGIN, Workers(), drift=drift)
        if table is not None:
            break
    block = (
        _VOXEL_BLOCK
        if isinstance(operator.tissue, TissueVoxels) or operator.scanner.maps is not None
        else _SPECTRUM_BLOCK
    )
    drifting = is_low_rank(model)
    exact = Exact(operator, model, Workers(), block, drifting)
    prior = _prior(motion)
    for response in (exact, table or exact):
        response.at(np.zeros((1, 1, grid.ndim), real_dtype()))(np.pad(prior.mean, (0, drifting * grid.ndim))[None])
    return Setup(table or exact, exact, prior, drifting, plan_of(problem).levels[-1].band)


def expansion_of(setup: Setup, response: Response, trajectory: Float[np.ndarray, "1 M d"]) -> Expansion:
    return with_phase_ramp(response.at(trajectory), trajectory) if setup.drifting else response.at(trajectory)


def _resolutions(model: Model, grid: Grid) -> list[float]:
    """In mm, from fine to coarse. A table's size falls steeply with resolution, so the finest that fits is taken."""
    finest, length = finest_resolution(model, grid), anatomical_length(grid)
    if not is_low_rank(model):
        return [finest]
    return sorted({max(finest, length * share) for share in (1 / 3, 1 / 2, 3 / 4, 1)})


def _prior(motion: Motion) -> Prior:
    """Breathing repeats what the training frames did. A head stays wherever it was put, so its prior is wide."""
    parameters, grid = np.asarray(motion.parameters, float), motion.grid
    if is_rigid(motion.model):
        angles = parameters.shape[1] - grid.ndim
        return Prior.of(parameters[-1:], np.r_[[0.3] * angles, grid.fov / 8])
    # Few frames say little about the range.
    return Prior.of(parameters, anatomical_length(grid) * max(0.01, 1 / len(parameters) ** 2))
