"""The static choices of a fit."""

import dataclasses
import math
from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import Bool, Float

from .._core.arrays import AnyArray, choice, positive_number, real_dtype, whole_number
from .._core.grid import Grid, anatomical_length, nyquist, with_margin, within
from .._core.image import Image
from .._core.kspace import KSpace, used_samples
from .._models.detail import finest_resolution
from .._models.field import CONSERVED
from .._models.model import Model, bounds_of, is_affine, is_free_form, rest_parameters
from .._operator.combination import cartesian_block, makes_image
from .._operator.fourier.gridding import BEST_ACCURACY
from .._operator.fourier.lattice import Lattice, find_lattice
from .._operator.fourier.spectrum import Spectrum
from .._operator.fourier.transform import BACKENDS, Transform
from .._operator.resampling import EDGES, Faces, FoundFaces, image_grid, map_band, open_faces, tissue_grid
from .._operator.signal import lattice_slack, transform_accuracy

# Planning the coarse-to-fine levels: which samples each uses, and on which voxels.


# A coarse level must be this much coarser than the finest to be worth its compilation.
_LEAST_GAP = 1.4
_FEWEST_SAMPLES = 16
# The widest band that sharp edges ask for, in cycles per field of view.
_EDGE_CYCLES = 21


@dataclass(frozen=True)
class Level:
    """One stage of the fit.

    Attributes:
        band: It uses the samples within this many cycles/mm of zero on each axis.
        count: Room for that many samples in each frame; the rest is padded with zero weight.
        voxels: The grid of the resampled reference, or None on the spectrum path.
        image: The grid on which coil maps multiply the body, or None without maps.
        combined: If the level's coils are combined into one, the level that is fitted in its place.
    """

    band: tuple[float, ...]
    count: int
    voxels: Grid | None
    image: Grid | None
    transform: Transform
    combined: "Level | None" = None

    @property
    def resolution(self) -> float:
        return 0.5 / max(self.band)


def frame_footprints(kspace: KSpace, grid: Grid) -> list[tuple[tuple[float, ...], int]]:
    """All that a plan takes from each frame of `used_samples`: its band, and its sample count rounded up."""
    return [
        (_band(k[used] if used.any() else k, grid), 2 ** (int(used.sum()) - 1).bit_length())
        for k, used in zip(*used_samples(kspace), strict=True)
    ]


def _band(trajectory: Float[np.ndarray, "M d"], grid: Grid) -> tuple[float, ...]:
    """A box in cycles/mm that holds one frame's samples, rounded so that like frames share it and its program."""
    highest = np.abs(trajectory).max(0).astype(float)
    is_block = math.prod(len(np.unique(values)) for values in trajectory.T) <= 2 * len(trajectory)
    if not is_block and highest.any():
        widest = grid.fov.max()
        radius = 2 ** (np.ceil(8 * np.log2(np.linalg.norm(trajectory, axis=1).max() * widest) - 1e-3) / 8) / widest
        highest = radius * 2 ** (np.ceil(2 * np.log2(np.clip(highest / radius, 1e-3, 1))) / 2)
    steps = np.maximum(np.ceil(2 * highest * grid.fov - 1e-2), 1)
    return tuple(np.minimum(steps / (2 * grid.fov), nyquist(grid)).tolist())


def level_bands(
    finest: Float[np.ndarray, " d"], coarsest_resolution: float, most: int | None
) -> list[Float[np.ndarray, " d"]]:
    """Octaves on a ladder fixed in mm, so that more data add finer levels and leave the coarse ones as they were."""
    bands, rung = [], 0.5 / coarsest_resolution
    while _LEAST_GAP * rung <= finest.max():
        bands.append(np.minimum(finest, rung))
        rung *= 2
    return [*bands, finest][-(most or 0) :]


def plan_levels(
    grid: Grid,
    trajectory: Float[np.ndarray, "frames M d"],
    used: Bool[np.ndarray, "frames M"],
    bands: list[Float[np.ndarray, " d"]],
    *,
    faces: Faces,
    spectrum: bool,
    refine: bool,
    accuracy: float,
    backend: str,
    map_band: Float[np.ndarray, " d"] | None,
    sharp_edges: bool,
    type3_only: bool = False,
    combine: bool = False,
) -> tuple[Level, ...]:
    """One level for each band that holds enough samples. `map_band` is in cycles/mm, and None without coil maps.

    With `sharp_edges`, the finest level has finer voxels across its open faces. The window there is as blurred as the
    voxels, which biases a model that moves as a whole far more than its noise does.
    With `combine`, the coils are combined if the samples of the finest level make an image.
    """
    # XLA compiles the loop of `gridding` into one kernel only for a CPU, and only while its blocks are small.
    suited = jax.default_backend() == "cpu" and real_dtype() == np.float32
    levels, gridded = [], suited and backend == "auto" and accuracy >= BEST_ACCURACY
    finest = within(trajectory, tuple(bands[-1].tolist())) & used
    # Frames that share a plan have like samples, so a few speak for all.
    few = slice(None, None, -(-len(finest) // 8))
    combine = combine and all(makes_image(k[own], grid) for k, own in zip(trajectory[few], finest[few], strict=True))
    for limits in bands:
        band = tuple(limits.tolist())
        chosen = within(trajectory, band) & used
        count = int(chosen.sum(1).max())
        if count < _FEWEST_SAMPLES and limits is not bands[-1]:
            continue
        count = min(_rounded_up(count), trajectory.shape[1])
        # Coarse levels only guide, so they need not follow a map's finest detail.
        spread = 0.0 if map_band is None else map_band if limits is bands[-1] else np.minimum(map_band, limits)
        sharp = np.any(faces, 1) * np.minimum(np.minimum(3 * limits, _EDGE_CYCLES / grid.fov), nyquist(grid) / 1.5)
        modelled = np.maximum(limits, sharp) if sharp_edges and limits is bands[-1] else limits
        voxels = tissue_grid(grid, modelled, faces, refine, spread)
        reach = max(0.2 * grid.fov.max(), 2 * anatomical_length(grid))
        # A body that moves as a whole leaves a closed face further than one that deforms.
        beyond = (2 if sharp_edges else 1) * anatomical_length(grid)
        image = None if map_band is None else image_grid(grid, limits + spread, faces, beyond)
        samples = trajectory[chosen]
        wanted = len(samples) and not (type3_only or (spectrum and image is None))
        lattice = find_lattice(samples, voxels.size, lattice_slack(grid, accuracy)) if wanted else None
        extent = tuple((np.abs(voxels.low) + reach).tolist())
        transform = Transform(
            extent, tuple(with_margin(band).tolist()), accuracy, backend, lattice, 1, gridded, type3_only
        )
        combined = None
        if combine:
            block = cartesian_block(grid, band)
            whole = dataclasses.replace(transform, lattice=Lattice(block.shape, block.spacing, (0.0,) * grid.ndim))
            combined = Level(band, block.size, tissue_grid(grid, limits, faces, refine), None, whole)
        levels.append(Level(band, count, None if spectrum else voxels, image, transform, combined))
    if len(levels) > 2:
        # Compiling a program for the coarsest level would take longer than running it on the next one's.
        levels[0] = dataclasses.replace(levels[1], band=levels[0].band)
    return tuple(levels)


def _rounded_up(count: int) -> int:
    """To three significant bits, so that a slightly different trajectory reuses the compiled program."""
    unit = 2 ** max(count.bit_length() - 3, 0)
    return max(-(-count // unit) * unit, 1)


# What "auto" takes for many parameters without bounds. Where it cannot run, jaxopt takes the same steps.
HOST_LBFGS = "host-lbfgs"
OPTIMISERS = ("auto", "lbfgs", HOST_LBFGS, "levenberg-marquardt")


# The static choices of a fit: its levels, path, optimiser and tolerances.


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
    With `binned`, the components of a low-rank series are fitted to bins of like frames. With `component_prior`, the
    penalties are the prior of such components, which the weights are fitted without.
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
    binned: bool = False
    component_prior: bool = False

    @property
    def type3_only(self) -> bool:
        """Whether the fit takes no shortcut: type-3 transforms by jax-finufft, `vmap` over frames, and jaxopt."""
        return self.levels[-1].transform.type3_only

    def shortcuts(self) -> list[str]:
        """What stands in for the type-3 model of every frame, at any level. docs/devices.md explains the names."""
        coil_grid = self.levels[-1].image is not None and not self.type3_only
        on_lattice = [level.transform for level in self.levels if coil_grid or level.transform.lattice]
        taken = {
            "spectrum": self.levels[-1].voxels is None,
            "lattice": any(level.transform.lattice for level in self.levels),
            "gridding": self.levels[-1].voxels is not None and any(transform.gridded for transform in on_lattice),
            "coil-grid": coil_grid,
            "combined-coils": self.levels[-1].combined is not None,
            "bins": self.binned,
            "table": self.binned,
        }
        return [name for name, used in taken.items() if used]

    def worth_refitting(self, done: int) -> float:
        """By what factor the evidence must ask to change the stiffness, after `done` changes, to earn another fit."""
        finest = self.levels[-1]
        dear = len(finest.band) == 3 or (finest.combined or finest).image is not None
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
            if self.type3_only:
                # Each coil's strengths and maps, and their derivatives along each axis.
                single += 32 * (grid.ndim + 1) * coils * level.voxels.size
            elif level.image is None:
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
    combine_coils: bool,
) -> Plan:
    choice(conserve, "conserve", CONSERVED)
    if not isinstance(edges, FoundFaces):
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
    type3_only = (optimiser, backend) == ("lbfgs", "finufft")
    if optimiser == "auto":
        optimiser = "levenberg-marquardt" if few else HOST_LBFGS
    if optimiser == HOST_LBFGS and bounds_of(model, grid) is not None:
        optimiser = "lbfgs"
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
        type3_only=type3_only,
        # A few parameters take few iterations, and any part of the body shows them.
        combine=bool(combine_coils) and kspace.coils > 1 and is_free_form(model, grid) and not (type3_only or affine),
    )
    return Plan(
        stages,
        supported,
        faces,
        conserve,
        bool(ramp),
        optimiser,
        whole_number(iterations, "iterations", 0),
        usual_tolerance if tolerance is None else positive_number(tolerance, "tolerance"),
        accuracy,
    )
