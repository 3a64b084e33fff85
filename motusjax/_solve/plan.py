"""The static choices of a fit: its levels, path, optimiser and tolerances."""

import dataclasses
import math
from dataclasses import dataclass

import jax
import numpy as np

from .._forward import CONSERVED
from .._forward.coil_grid import map_band
from .._forward.edges import EDGES, Faces, open_faces
from .._forward.signal import transform_accuracy
from .._fourier import BACKENDS, Spectrum
from .._inputs.band import nyquist
from .._inputs.grid import Grid, anatomical_length
from .._inputs.image import Image
from .._inputs.kspace import KSpace
from .._models import Model, is_affine
from .._models.base import bounds_of, rest_parameters
from .._models.detail import finest_resolution
from .._support.arrays import AnyArray, choice, positive_number, real_dtype, whole_number
from .fit import HOST_LBFGS, OPTIMISERS
from .levels import Level, frame_footprints, level_bands, plan_levels, used_samples

# Up to this many parameters, a Jacobian costs less than the iterations that it saves.
_FEW_PARAMETERS = 16
# Above this many resolved voxels a fit stops sooner and transforms more coarsely: its last digits would cost
# seconds and hardly move tissue.
_MANY_VOXELS = 6000
# In anatomical lengths. Motion of up to about this resolution is captured from a zero start.
_COARSEST = 1.8
_THREADED_VOXELS = 30_000
# Accuracy is flat near the best stiffness, and a fit in 3D or with coil maps takes seconds.
_WORTH_A_REFIT, _WORTH_A_DEAR_REFIT = 1.6, 5.0


@dataclass(frozen=True)
class Plan:
    """`supported` is the detail in mm that a frame's samples resolve; the rest are `Problem`'s options, resolved.

    With `own_penalties` the user gave none, so a fit may change their weights. With `adaptive` it chooses them from the
    data. `fitted_model` is fitted in the place of the problem's, whose parameters must hold its fields exactly.
    """

    levels: tuple[Level, ...]
    supported: float
    faces: Faces
    conserve: str
    ramp: bool
    optimiser: str
    iterations: int
    tolerance: float
    accuracy: float
    own_penalties: bool = False
    adaptive: bool = False
    fitted_model: Model | None = None

    def worth_refitting(self, done: int) -> float:
        """By what factor the evidence must ask to change the stiffness, after `done` changes, to earn another fit."""
        finest = self.levels[-1]
        dear = len(finest.band) == 3 or finest.image is not None
        return _WORTH_A_DEAR_REFIT if dear and not done else _WORTH_A_REFIT

    def for_any_trajectory(self, count: int) -> "Plan":
        """With room for `count` samples anywhere in each level's band."""
        levels = tuple(
            dataclasses.replace(old, count=count, transform=dataclasses.replace(old.transform, lattice=None))
            for old in self.levels
        )
        return dataclasses.replace(self, levels=levels)

    def with_threads(self, threads: int) -> "Plan":
        """With that many threads for the finest level's coils. Smaller transforms would gain nothing."""
        *coarse, finest = self.levels
        if finest.image is None or finest.image.size < _THREADED_VOXELS:
            return self
        finest = dataclasses.replace(finest, transform=dataclasses.replace(finest.transform, threads=threads))
        return dataclasses.replace(self, levels=(*coarse, finest))

    def spectrum_band(self, grid: Grid) -> tuple[float, ...]:
        """Where `A^T k` can fall: any rotation of the samples, stretched by up to a third."""
        finest = self.levels[-1]
        radius = np.linalg.norm(finest.band if finest.image is None else nyquist(finest.image))
        return tuple(np.minimum(4 / 3 * radius, 0.6 / np.array(grid.spacing)).tolist())

    def frame_bytes(self, grid: Grid, parameters: int, coils: int) -> float:
        """An upper estimate of the working memory that fitting one frame takes."""
        level, platform = self.levels[-1], jax.default_backend()
        columns = parameters if self.optimiser == "levenberg-marquardt" else 1
        single = 300 * parameters + (16 * parameters + 64 * level.count * coils) * columns
        transform, off_lattice, kernels = level.transform, level.count * (level.transform.lattice is None), [0]
        if level.voxels is None:
            single += 24 * math.prod(Spectrum.nodes(grid, self.spectrum_band(grid), self.accuracy))
        else:
            stacked = 4 * columns if transform.runs_on(platform) == "portable" else 1
            single += 300 * level.voxels.size * columns + transform.grid_bytes(platform) * stacked
            # A Jacobian takes all its sums at once, and a gradient two at a time.
            sums = 2 if columns == 1 else (grid.ndim + 1) * columns
            if level.image is None:
                kernels.append(transform.kernel_bytes(platform, max(level.voxels.size, off_lattice), sums))
            elif not transform.gridded:
                kernels.append(transform.kernel_bytes(platform, level.voxels.size, sums))
        if level.image is not None:
            single += level.image.size * (400 + 100 * coils) * columns
            kernels.append(transform.kernel_bytes(platform, off_lattice, coils * columns))
        return (single + max(kernels)) * real_dtype().itemsize / 4


def make_plan(
    reference: Image,
    kspace: KSpace,
    model: Model,
    sensitivities: AnyArray | None,
    *,
    conserve: str,
    edges: str,
    ramp: bool,
    levels: int | None,
    resolution: float | None,
    refine: bool,
    optimiser: str,
    iterations: int,
    tolerance: float | None,
    backend: str,
    accuracy: float | None,
) -> Plan:
    choice(conserve, "conserve", CONSERVED)
    choice(edges, "edges", EDGES)
    choice(optimiser, "optimiser", OPTIMISERS)
    choice(backend, "backend", BACKENDS)
    grid, faces = reference.grid, open_faces(np.asarray(reference.array), edges)
    affine = is_affine(model)
    spectrum = affine and backend == "auto" and not np.any(faces)

    footprints = frame_footprints(kspace, grid)
    finest = np.max([band for band, _ in footprints], axis=0)
    if resolution is not None:
        finest = np.minimum(finest, 0.5 / positive_number(resolution, "resolution"))
    elif not spectrum or sensitivities is not None:
        finest = np.minimum(finest, 0.5 / finest_resolution(model, grid))
    coarsest = grid.fov.max() / 4 if affine else _COARSEST * anatomical_length(grid)
    bands = level_bands(finest, coarsest, None if levels is None else whole_number(levels, "levels"))
    # Sparse samples resolve less than their band does.
    volume_per_sample = grid.fov.prod() / max(count for _, count in footprints)
    supported = float(max(0.5 / finest.max(), volume_per_sample ** (1 / grid.ndim)))

    few = np.size(rest_parameters(model, grid)) <= _FEW_PARAMETERS
    usual_optimiser = "levenberg-marquardt" if few else HOST_LBFGS if bounds_of(model, grid) is None else "lbfgs"
    large = np.prod(2 * finest * grid.fov) > _MANY_VOXELS
    usual_tolerance, usual_accuracy = (1e-5, 1e-4) if few else (2e-3, 1e-2) if large else (2e-4, 1e-3)
    accuracy = transform_accuracy(accuracy, usual_accuracy)
    stages = plan_levels(
        grid,
        *used_samples(kspace),
        bands,
        faces=faces,
        spectrum=spectrum,
        refine=refine,
        accuracy=accuracy,
        backend=backend,
        map_band=None if sensitivities is None else map_band(sensitivities, grid, accuracy),
        sharp_edges=affine,
    )
    return Plan(
        stages,
        supported,
        faces,
        conserve,
        bool(ramp),
        usual_optimiser if optimiser == "auto" else optimiser,
        whole_number(iterations, "iterations", 0),
        usual_tolerance if tolerance is None else positive_number(tolerance, "tolerance"),
        accuracy,
    )
