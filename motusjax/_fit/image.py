"""An image from k-space, with or without compensation for a known motion."""

import jax
import numpy as np
from jaxtyping import ArrayLike, Complex, Float, Inexact

from .._calibration.calibrate import calibrate, calibrate_one_channel
from .._calibration.corrections import Coils
from .._core.arrays import choice, complex_dtype, is_traced, non_negative_number, real_dtype, whole_number
from .._core.checks import checked_mask, checked_sensitivities
from .._core.conjugate_gradients import conjugate_gradients
from .._core.grid import Grid, bounded_grid, check_band, check_dimensions, nyquist, within
from .._core.image import Image, require_image, same_axes
from .._core.kspace import KSpace, require_kspace
from .._core.pooling import Frames, Pool, bin_frames, density_weights, pooled
from .._core.resources import progress_bar
from .._models.affine import Rigid
from .._models.field import CONSERVED
from .._motion.motion import Motion, has_field_of_view, require_motion
from .._operator.encoding import ComplexImage, Encoding, SignalModel
from .._operator.fourier.transform import BACKENDS
from .._operator.resampling import EDGES, open_faces, resample

# Iterations end once a step would change the image by less than this share.
_TOLERANCE = 2e-3


def reconstruct_image(
    field_of_view: Image,
    kspace: KSpace,
    *,
    motion: Motion | None = None,
    coils: Coils | None = None,
    correct: bool = True,
    smoothness: float = 0.01,
    iterations: int = 12,
    groups: int | None = None,
    start: Image | None = None,
    mask: ArrayLike | Image | None = None,
    conserve: str = "brightness",
    edges: str = "auto",
    backend: str = "auto",
    progress: bool | None = None,
) -> Image:
    """The complex image that best explains all frames, by conjugate gradients on the signal model.

    Samples are weighted by the inverse of their density, and those beyond the grid's band are left out.

    Args:
        field_of_view: An image whose shape, spacing and geometry the result takes. Its values are not used.
        kspace: The samples of each frame.
        motion: The motion of each frame. The image then shows the position that the motion starts from.
        coils: A calibration from `motusjax.coils.calibrate`, or `result.coils`. By default the scan is calibrated here.
        correct: Whether that calibration looks for gradient delays and the other flaws of `Corrections`.
        smoothness: The weight on squared differences between neighbouring voxels. Full sampling has weight 1.
        iterations: The most iterations.
        groups: How many transforms the frames share, each at the mean motion of similar frames. By default enough
            to blur tissue by less than 0.07 voxels, and at most 48.
        start: An image on the same grid to begin from.
        mask: As in `Problem`. By default that of `motion`.
        conserve: As in `Problem`. This and `edges` should be those that `motion` was fitted with.
        edges: As in `Problem`.
        backend: Who computes the transforms, as in `signal`.
        progress: Whether to show a progress bar. By default, on a terminal.
    """
    blank = blank_like(field_of_view)
    grid, weight = blank.grid, non_negative_number(smoothness, "smoothness")
    _check_inputs(grid, require_kspace(kspace), motion, start)
    if motion is not None and not same_axes(motion.geometry, blank.geometry):
        raise ValueError("motion belongs to an image of another orientation: use the motion of this scan.")
    for value, name, allowed in (
        (conserve, "conserve", CONSERVED),
        (edges, "edges", EDGES),
        (backend, "backend", BACKENDS),
    ):
        choice(value, name, allowed)
    whole_number(iterations, "iterations")
    groups = None if groups is None else whole_number(groups, "groups")
    everywhere = Image(np.ones(grid.shape, np.float32), grid.spacing, blank.geometry)
    mask = motion.mask if mask is None and motion is not None else mask
    moving = None if mask is None else checked_mask(mask, everywhere)
    kspace, maps = _virtual_coils(blank, kspace, coils, correct)

    # Scaled so that samples, maps and the normal operator are all of about unit size.
    sample_scale, map_scale = float(np.abs(kspace.samples).max()), 1.0
    power = np.ones(grid.shape, np.float32)
    if maps is not None:
        largest = float(np.abs(maps).max())
        power = (np.abs(maps / largest) ** 2).sum(0)
        typical = float(np.median(power[power > 0]))
        power, map_scale = power / typical, largest * typical**0.5
        maps = (maps / map_scale).astype(complex_dtype())
    unit = sample_scale / map_scale / grid.size
    kspace = KSpace(kspace.samples / sample_scale * grid.size, kspace.trajectory, weights=kspace.weights)
    scale = (1 / (power + 0.05 + 2 * grid.ndim * weight)).astype(np.float32)

    image = np.zeros(grid.shape, complex_dtype()) if start is None else np.asarray(start.array / unit, complex_dtype())
    signal_model = SignalModel(grid, maps, None, ((False, False),) * grid.ndim, conserve, backend)
    if motion is None or not image.any():
        still = Motion(Rigid(), Rigid().initial(grid)[None], grid)
        encoding = Encoding(signal_model, still, _pools(kspace, [np.arange(len(kspace))], grid)[1])
    if motion is not None:
        rough = image if image.any() else scale * encoding.normal(image, 1.0)
        sets, pools = _pools(kspace, similar_frames(motion, rough, grid, groups), grid)
        parameters, shift = jax.tree.map(
            lambda values: np.stack([values[frames].mean(0) for frames in sets]), (motion.parameters, motion.shift)
        )
        means = Motion(motion.model, parameters, motion.grid, shift=shift)
        encoding = Encoding(signal_model._replace(mask=moving, faces=open_faces(rough, edges)), means, pools)

    with progress_bar(iterations + 1, "iteration", progress, "Image") as bar:

        def normal(values: ComplexImage, data: float = 0.0) -> ComplexImage:
            response = encoding.normal(values, data) + weight * _roughness(values)
            bar.update()
            return response

        residual = -normal(image, 1.0)
        enough = _TOLERANCE * float(np.linalg.norm(image if image.any() else scale * residual))
        image = image + conjugate_gradients(normal, residual, iterations, scale=scale, enough=enough)
        bar.update(bar.total - bar.n)
    return Image(image * unit, blank.spacing, blank.geometry)


def blank_like(field_of_view: Image) -> Image:
    shape = require_image(field_of_view, "field_of_view").shape
    return Image(np.zeros(shape, np.float32), field_of_view.spacing, field_of_view.geometry)


def _check_inputs(grid: Grid, kspace: KSpace, motion: Motion | None, start: Image | None) -> None:
    if is_traced(kspace, motion, start):
        raise TypeError("reconstruct_image takes concrete arrays: call it outside jit and grad.")
    check_dimensions(kspace.trajectory.shape[-1], grid)
    check_band(float(np.abs(kspace.trajectory).max()), grid)
    if not kspace.samples.any():
        raise ValueError("The samples are zero everywhere: check how they were read.")
    if start is not None and require_image(start, "start").grid != grid:
        raise ValueError("start has another shape or spacing than field_of_view: resample it.")
    if motion is None:
        return
    if len(require_motion(motion)) != len(kspace):
        raise ValueError(f"motion has {len(motion)} frames, but the k-space has {len(kspace)}: select the same frames.")
    if not has_field_of_view(motion, grid):
        raise ValueError("motion has another field of view than the image: use the motion of this scan.")


def _virtual_coils(
    blank: Image, kspace: KSpace, coils: Coils | None, correct: bool
) -> tuple[KSpace, Complex[np.ndarray, "C *shape"] | None]:
    if coils is None and kspace.coils > 1:
        coils = calibrate(blank, kspace, correct=correct)
    elif coils is None and correct:
        coils = calibrate_one_channel(blank, kspace)
    if coils is None:
        return kspace, None
    if not isinstance(coils, Coils):
        raise TypeError(
            f"coils must come from motusjax.coils.calibrate, which also takes maps, not {type(coils).__name__}."
        )
    mixed = coils.mix(kspace)
    maps = checked_sensitivities(coils.sensitivities, blank, mixed)
    return mixed, None if maps is None else np.asarray(maps)


def _pools(kspace: KSpace, sets: list[Frames], grid: Grid) -> tuple[list[Frames], list[Pool]]:
    """The sets of frames that have samples in the band, and those samples, weighted by the density of them all."""
    pools = [pooled(kspace[frames]) for frames in sets]
    pools = [pool.where(within(pool.trajectory, tuple(nyquist(grid)))) for pool in pools]
    if not any(pool.samples.any() for pool in pools):
        raise ValueError("No sample with signal and weight lies in the image's band: check the weights and the units.")
    cycles = np.concatenate([pool.trajectory for pool in pools]) * grid.fov
    density = density_weights(cycles, np.concatenate([pool.weights for pool in pools])) / grid.size
    shares = np.split(density, np.cumsum([len(pool.weights) for pool in pools]))
    kept = [index for index, pool in enumerate(pools) if len(pool.weights)]
    return [sets[index] for index in kept], [pools[index]._replace(weights=shares[index]) for index in kept]


def _roughness(image: ComplexImage) -> Float[np.ndarray, "*shape"]:
    """Half the gradient of the sum of squared differences between neighbours."""
    total = np.zeros_like(image)
    for axis in range(image.ndim):
        zero = np.zeros((), image.dtype)
        total -= np.diff(np.diff(image, axis=axis), axis=axis, prepend=zero, append=zero)
    return total


# Frames whose motion is alike enough to share one transform.


# The root-mean-square distance of tissue from its group's mean position that is accepted, in voxels.
_BLUR = 0.07
_MOST_GROUPS, _MOST_POINTS = 48, 400


def similar_frames(
    motion: Motion, image: Inexact[np.ndarray, "*shape"], grid: Grid, groups: int | None
) -> list[Frames]:
    """`groups` bins of frames that move the tissue alike, or by default as many as make the blur negligible."""
    if groups is not None and groups >= len(motion):
        return list(np.arange(len(motion))[:, None])
    points = _tissue(image, grid)
    moves = (np.asarray(motion.transform(points)) - points).astype(float) / grid.spacing
    moves = moves.reshape(len(motion), -1) / np.sqrt(len(points))
    labels = bin_frames(moves, groups or _MOST_GROUPS, np.ones(len(motion)), 1e-4 if groups else _BLUR)
    return [np.flatnonzero(labels == label) for label in np.unique(labels)]


def _tissue(image: Inexact[np.ndarray, "*shape"], grid: Grid) -> Float[np.ndarray, "P d"]:
    """Points drawn in proportion to the image's brightness."""
    coarse = bounded_grid(grid, 24)
    small = resample(np.abs(image / np.abs(image).max()), grid, coarse, ((False, False),) * grid.ndim)
    shares = np.maximum(small, 0).astype(float).ravel()
    chosen = np.random.default_rng(0).choice(coarse.size, _MOST_POINTS, p=shares / shares.sum())
    return coarse.points.reshape(-1, grid.ndim)[chosen].astype(real_dtype())
