"""A checked and planned fit: arrays that may later be traced, and a static plan made while they were not."""

import dataclasses
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike, Complex, Float

from .._arrays import AnyArray, choice, is_traced, positive_number, real_dtype, whole_number
from .._forward import CONSERVED
from .._forward.edges import EDGES, Faces, open_faces
from .._forward.signal import transform_accuracy
from .._fourier import BACKENDS, Spectrum
from .._grid import Grid, anatomical_length
from .._image import Image, require_image
from .._kspace import KSpace, require_kspace
from .._memory import require_memory
from .._models import AffineFamily, Model
from .._models.base import require_model
from .._penalties import Penalty
from . import checks
from .fit import OPTIMISERS
from .levels import COARSEST, Level, frame_band, level_bands, plan_levels, within

# Up to this many parameters, a Jacobian costs less than the iterations that it saves.
_FEW_PARAMETERS = 16


@dataclass(frozen=True)
class Plan:
    levels: tuple[Level, ...]
    faces: Faces
    conserve: str
    ramp: bool
    optimiser: str
    iterations: int
    tolerance: float
    accuracy: float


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
        tolerance: Stop once an iteration lowers the objective by less than the square of this, in mm.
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
        for name, value, allowed in [
            ("conserve", conserve, CONSERVED),
            ("edges", edges, EDGES),
            ("optimiser", optimiser, OPTIMISERS),
            ("backend", backend, BACKENDS),
        ]:
            choice(value, name, allowed)
        grid = reference.grid
        checks.check_reference(reference)
        checks.check_kspace(kspace, grid)
        self.penalties = checks.checked_penalties(model.default_penalties() if penalties is None else penalties)
        self.mask = None if mask is None else checks.checked_mask(mask, reference)
        self.sensitivities = checks.checked_sensitivities(sensitivities, reference, kspace)

        few = self._size <= _FEW_PARAMETERS
        faces = open_faces(np.asarray(reference.array), edges)
        affine = isinstance(model, AffineFamily)
        spectrum = affine and sensitivities is None and backend == "auto" and not np.any(faces)
        accuracy = transform_accuracy(accuracy, 1e-4 if few else 1e-3)
        trajectory, used = checks.used_samples(kspace, grid)
        finest = np.max(frame_bands(kspace, grid), axis=0)
        if resolution is not None:
            finest = np.minimum(finest, 0.5 / positive_number(resolution, "resolution"))
        elif not spectrum:
            finest = np.minimum(finest, 0.5 / model._finest_resolution(grid))
        coarsest = grid.fov.max() / 4 if affine else COARSEST * anatomical_length(grid)
        bands = level_bands(finest, coarsest, None if levels is None else whole_number(levels, "levels"))
        most = int((within(trajectory, tuple(finest)) & used).sum(1).max())
        checks.check_determined(most, kspace.coils, self._size, self.penalties)
        voxel_faces = None if spectrum else faces
        self._plan = Plan(
            plan_levels(
                grid, trajectory, used, bands, faces=voxel_faces, refine=refine, accuracy=accuracy, backend=backend
            ),
            faces,
            conserve,
            bool(ramp),
            ("levenberg-marquardt" if few else "lbfgs") if optimiser == "auto" else optimiser,
            whole_number(iterations, "iterations", 0),
            anatomical_length(grid) * (3e-5 if few else 1e-3)
            if tolerance is None
            else positive_number(tolerance, "tolerance"),
            accuracy,
        )
        require_memory(
            self._frame_bytes, "One frame", "use wider knots, a coarser resolution, fewer coils or optimiser='lbfgs'"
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
            checks.check_dimensions(kspace.trajectory.shape[-1], self.reference.grid)
            changes["kspace"] = kspace
            if not self._samples_as_planned(kspace):
                changes["_plan"] = _for_any_trajectory(self._plan, kspace.samples.shape[-1])
        if penalties is not None:
            changes["penalties"] = checks.checked_penalties(penalties)
        return self._with(**changes)

    def _with(self, **changes: Any) -> "Problem":
        """A copy with some fields changed, unchecked."""
        copy = object.__new__(Problem)
        for field in dataclasses.fields(self):
            object.__setattr__(copy, field.name, changes.get(field.name, getattr(self, field.name)))
        return copy

    def _samples_as_planned(self, kspace: KSpace) -> bool:
        new, old = kspace.trajectory, self.kspace.trajectory
        same = new is old or (not is_traced(new, old) and np.array_equal(new, old))
        return same and (self.kspace.weights is None or kspace.weights is self.kspace.weights)

    @property
    def _size(self) -> int:
        return int(np.size(self.model.initial(self.reference.grid)))

    @property
    def _frame_bytes(self) -> float:
        """An upper estimate of the working memory that fitting one frame takes."""
        level, coils, grid = self._plan.levels[-1], self.kspace.coils, self.reference.grid
        columns = self._size if self._plan.optimiser == "levenberg-marquardt" else 1
        single = 200 * self._size + 16 * self._size * columns + 64 * level.count * coils * columns
        if level.voxels is None or level.transform is None:
            single += 24 * math.prod(Spectrum.nodes(grid, spectrum_band(level, grid), self._plan.accuracy))
        else:
            single += level.voxels.size * (200 + 100 * coils) * columns
            single += level.transform.grid_bytes(jax.default_backend()) * (
                1 if jax.default_backend() == "cpu" else 4 * coils * columns
            )
        return single * real_dtype().itemsize / 4


def frame_bands(kspace: KSpace, grid: Grid) -> list[tuple[float, ...]]:
    """The band of each frame, or one band if the frames share their samples' positions."""
    trajectory, used = checks.used_samples(kspace, grid)
    if len(trajectory) == 1 and (used == used[0]).all():
        used = used[:1]
    frames = zip(*np.broadcast_arrays(trajectory, used[..., None]), strict=True)
    return [frame_band(k[keep[:, 0]] if keep.any() else k, grid) for k, keep in frames]


def spectrum_band(level: Level, grid: Grid) -> tuple[float, ...]:
    """Where `A^T k` can fall: any rotation of the level's samples, stretched by up to a third."""
    return tuple(np.minimum(4 / 3 * np.linalg.norm(level.band), 0.6 / np.array(grid.spacing)).tolist())


def _for_any_trajectory(plan: Plan, count: int) -> Plan:
    levels = tuple(
        Level(level.band, count, level.voxels, level.transform and dataclasses.replace(level.transform, lattice=None))
        for level in plan.levels
    )
    return dataclasses.replace(plan, levels=levels)
