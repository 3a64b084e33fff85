"""A checked and planned fit: arrays that may later be traced, and a static plan made while they were not."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, Complex, Float

from .._inputs.band import check_dimensions
from .._inputs.image import Image, require_image
from .._inputs.kspace import KSpace, require_kspace
from .._models import Model
from .._models.base import require_model, rest_parameters
from .._models.detail import check_knots
from .._models.hook_checks import check_hooks
from .._models.penalties import Penalty
from .._support.arrays import AnyArray, changed, is_traced
from .._support.memory import require_memory
from . import checks
from .coil_shading import for_deep_tissue
from .plan import Plan, make_plan


class Problem(eqx.Module):
    """A fit that is checked, planned and ready for `solve` and `objective`.

    Build it from concrete arrays. It is a pytree, and `replace` swaps in traced ones of the same shapes.

    Args:
        reference: The image that moves.
        kspace: The samples of each frame.
        model: The family of motions.
        penalties: What to add to the data term. By default the model's own; `()` for none.
        mask: 1 where tissue follows the model and 0 where it is held still, on the reference's grid.
        sensitivities: `(coils, *shape)` maps on the reference's grid, fixed to the scanner.
        conserve: `"brightness"`, or `"mass"` for the paper's signal model.
        edges: `"open"` lets tissue enter and leave the field of view, `"closed"` takes the reference to be the whole
            body, and `"auto"` opens the faces that cut through tissue.
        ramp: Weight residuals by their distance from the centre of k-space, which discounts shading and inflow.
        levels: The most coarse-to-fine levels. By default, as many as capture large motion.
        resolution: The finest detail to fit, in mm; samples beyond it are left out. By default it follows the model.
        refine: Resample the reference more finely than it was given, where the samples reach its band.
        optimiser: `"lbfgs"` (L-BFGS-B for a model with bounds), `"levenberg-marquardt"`, or `"auto"`, which takes
            the latter for up to 16 parameters.
        iterations: The most iterations at each level.
        tolerance: Stop once an iteration lowers the objective by less than this share of it.
        backend: Who computes the transforms, as in `signal`.
        accuracy: Their relative error.
    """

    reference: Image
    kspace: KSpace
    model: Model
    penalties: tuple[Penalty, ...]
    mask: Float[AnyArray, "*shape"] | None
    sensitivities: Complex[AnyArray, "coils *shape"] | None
    _plan: Plan = eqx.field(static=True, repr=False)

    def __init__(
        self,
        reference: Image,
        kspace: KSpace,
        model: Model,
        *,
        penalties: Penalty | Iterable[Penalty] | None = None,
        mask: ArrayLike | Image | None = None,
        sensitivities: ArrayLike | None = None,
        conserve: str = "brightness",
        edges: str = "auto",
        ramp: bool = True,
        levels: int | None = None,
        resolution: float | None = None,
        refine: bool = True,
        optimiser: str = "auto",
        iterations: int = 200,
        tolerance: float | None = None,
        backend: str = "auto",
        accuracy: float | None = None,
    ) -> None:
        self.reference, self.kspace, self.model = require_image(reference), require_kspace(kspace), require_model(model)
        if is_traced(reference, kspace, mask):
            raise TypeError("Build the Problem outside jit and grad, then swap traced inputs in with Problem.replace.")
        grid = reference.grid
        checks.check_reference(reference)
        check_knots(model, grid)
        check_hooks(model, grid)
        checks.check_kspace(kspace, grid)
        self.mask = None if mask is None else checks.checked_mask(mask, reference)
        self.sensitivities = checks.checked_sensitivities(sensitivities, reference, kspace)

        self._plan = make_plan(
            reference,
            kspace,
            model,
            self.sensitivities,
            conserve=conserve,
            edges=edges,
            ramp=ramp,
            levels=levels,
            resolution=resolution,
            refine=refine,
            optimiser=optimiser,
            iterations=iterations,
            tolerance=tolerance,
            backend=backend,
            accuracy=accuracy,
        )
        if penalties is None:
            self._plan = dataclasses.replace(self._plan, own_penalties=True)
            defaults = checks.checked_penalties(model.default_penalties(grid, self._plan.supported))
            penalties = for_deep_tissue(defaults, reference, self.sensitivities)
        self.penalties = checks.checked_penalties(penalties)
        checks.check_determined(kspace, self._plan.levels[-1].band, parameter_count(self), self.penalties)
        require_memory(
            frame_bytes(self), "One frame", "use wider knots, a coarser resolution, fewer coils or optimiser='lbfgs'"
        )

    def replace(
        self,
        *,
        reference: Image | None = None,
        kspace: KSpace | None = None,
        penalties: Penalty | Iterable[Penalty] | None = None,
    ) -> "Problem":
        """The same plan with other inputs, which may be traced.

        The reference must keep its grid. The number of frames may change, and a trajectory may move within the band
        that was planned for; samples that leave it are left out.
        """
        changes: dict[str, Any] = {}
        if reference is not None:
            if require_image(reference).grid != self.reference.grid:
                raise ValueError("The new reference has another shape or spacing: build a new Problem.")
            changes["reference"] = reference
        if kspace is not None:
            if require_kspace(kspace).samples.shape[1:] != self.kspace.samples.shape[1:]:
                raise ValueError("The new k-space has another number of coils or samples: build a new Problem.")
            check_dimensions(kspace.trajectory.shape[-1], self.reference.grid)
            changes["kspace"] = kspace
            if not self._samples_as_planned(kspace):
                changes["_plan"] = self._plan.for_any_trajectory(kspace.samples.shape[-1])
        if penalties is not None:
            changes["penalties"] = checks.checked_penalties(penalties)
        return changed(self, **changes)

    def _samples_as_planned(self, kspace: KSpace) -> bool:
        new, old = kspace.trajectory, self.kspace.trajectory
        same = new is old or (not is_traced(new, old) and np.array_equal(new, old))
        return same and (self.kspace.weights is None or kspace.weights is self.kspace.weights)


def plan_of(problem: Problem) -> Plan:
    return problem._plan


def replanned(problem: Problem, **changes: Any) -> Problem:
    """`problem` with some fields of its plan changed."""
    return changed(problem, _plan=dataclasses.replace(problem._plan, **changes))


def parameter_count(problem: Problem) -> int:
    return int(np.size(rest_parameters(problem.model, problem.reference.grid)))


def frame_bytes(problem: Problem) -> float:
    return problem._plan.frame_bytes(problem.reference.grid, parameter_count(problem), problem.kspace.coils)
