"""An image from k-space, with or without compensation for a known motion."""

import contextlib
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Inexact

from .._calibration.calibrate import calibrate, calibrate_one_channel
from .._calibration.corrections import Coils
from .._core.arrays import (
    AnyArray,
    choice,
    complex_dtype,
    is_traced,
    known_true,
    namespace,
    non_negative_number,
    real_dtype,
    require_concrete,
    squared_modulus,
    whole_number,
)
from .._core.checks import checked_mask, checked_sensitivities
from .._core.devices import on_device, outermost, quick_jit
from .._core.grid import Grid, bounded_grid, check_band, check_dimensions, nyquist, within
from .._core.image import Image, require_image, same_axes
from .._core.kspace import KSpace, require_kspace
from .._core.pooling import Frames, Pool, bin_frames, density_weights, pooled
from .._core.resources import cpu_cores, memory_limit, progress_bar, require_memory, run_on_threads
from .._models.field import CONSERVED
from .._motion.motion import Motion, flat_parameters, has_field_of_view, require_motion
from .._operator.encoding import (
    Encoder,
    EncodingOptions,
    Frame,
    at_rest,
    band_for,
    distance_outside,
    reach_for,
    summed_over_frames,
)
from .._operator.fourier.transform import BACKENDS
from .._operator.resampling import EDGES, open_faces, resample
from .._operator.sense import Backprojection, ComplexImage, sense, sense_preconditioner
from .._operator.signal import transform_accuracy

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

    It works under `jit`, `grad` and `jvp` in the motion and in `start`, and with given `coils` and `edges` in the
    samples and the maps too. The derivative is that of the iterations taken. Frames of a traced motion are not grouped,
    and tissue that it carries over a quarter of the field of view outside gives NaN.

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
    if is_traced(kspace, coils) and motion is not None and edges == "auto":
        raise TypeError("Traced samples or maps cannot show where the body is cut: give edges='open' or 'closed'.")

    # What is not traced is worked out at once, even under a caller's `jit`.
    with contextlib.nullcontext() if outermost() else jax.ensure_compile_time_eval():
        scan = _Scan.normalised(*_virtual_coils(blank, kspace, coils, correct), grid)
        image = np.zeros(grid.shape, complex_dtype())
        image = image if start is None else (start.array / scan.unit).astype(complex_dtype())
        options = EncodingOptions(open_faces(image, "closed"), conserve, backend, transform_accuracy(None, 1e-3))
        if motion is None:
            backproject = _backprojection(scan, at_rest(grid), [np.arange(len(kspace))], None, options)
        else:
            rough = _rough_image(scan, image, weight, options)
            alone = is_traced(motion, rough)
            sets = list(np.arange(len(motion))[:, None]) if alone else similar_frames(motion, rough, grid, groups)
            backproject = _backprojection(scan, motion, sets, moving, options._replace(faces=open_faces(rough, edges)))

    with progress_bar(iterations + 1, "iteration", progress, "Image") as bar:

        def counted(values: ComplexImage, share: float) -> ComplexImage:
            bar.update()
            return backproject(values, share)

        image = sense(counted, image, iterations, weight, power=scan.power, tolerance=_TOLERANCE)
        bar.update(bar.total - bar.n)
    return Image(image * scan.unit, blank.spacing, blank.geometry)


class _Scan(NamedTuple):
    """Samples and maps, scaled so that the normal operator is of about unit size. `unit` scales the image back."""

    kspace: KSpace
    maps: Complex[AnyArray, "C *shape"] | None
    power: Float[AnyArray, "*shape"] | float
    unit: Float[Any, ""]
    grid: Grid

    @classmethod
    def normalised(cls, kspace: KSpace, maps: Complex[AnyArray, "C *shape"] | None, grid: Grid) -> "_Scan":
        sample_scale, map_scale, power = namespace(kspace.samples).abs(kspace.samples).max(), 1.0, 1.0
        if maps is not None:
            xp = namespace(maps)
            largest = xp.abs(maps).max()
            power = squared_modulus(maps / largest).sum(0)
            typical = xp.nanmedian(xp.where(power > 0, power, np.nan))
            power, map_scale = power / typical, largest * typical**0.5
            maps = (maps / map_scale).astype(complex_dtype())
        unit = sample_scale / map_scale / grid.size
        scaled = KSpace(kspace.samples / sample_scale * grid.size, kspace.trajectory, weights=kspace.weights)
        return cls(scaled, maps, power, unit, grid)


def _rough_image(scan: _Scan, start: ComplexImage, smoothness: float, options: EncodingOptions) -> ComplexImage:
    """Enough to see where the body is."""
    if known_true(start.any()):
        return start
    backproject = _backprojection(scan, at_rest(scan.grid), [np.arange(len(scan.kspace))], None, options)
    gridded = backproject(np.zeros(scan.grid.shape, complex_dtype()), 1.0)
    return sense_preconditioner(scan.power, smoothness, scan.grid.ndim) * gridded


def _backprojection(
    scan: _Scan, motion: Motion, sets: list[Frames], mask: Float[AnyArray, "*shape"] | None, options: EncodingOptions
) -> Backprojection:
    """The samples of each set of frames are seen at its mean motion. A motion of one frame serves for all."""
    sets, pools = _pools(scan.kspace, sets, scan.grid)
    if len(motion) > 1:
        parameters, shift = jax.tree.map(
            lambda values: namespace(values).stack([values[frames].mean(0) for frames in sets]),
            (flat_parameters(motion), motion.shift),
        )
        motion = Motion(motion.model, parameters, motion.grid, shift=shift)
    grid, longest = scan.grid, max(len(pool.weights) for pool in pools)
    k = np.concatenate([pool.trajectory for pool in pools])
    reach, band = reach_for(motion, grid), band_for(k, grid)
    encoder = on_device(Encoder.planned(grid, k, scan.maps, motion, mask, options, reach, band))
    require_memory(
        needed := encoder.frame_bytes(longest), "The image", "use fewer virtual coils or a coarser field of view"
    )
    workers = int(np.clip(memory_limit() / 2 / needed, 1, cpu_cores()))

    def item(index: int, count: int) -> tuple[Frame, Any, Any]:
        samples, trajectory, weights = pools[index].padded(count)
        frame = jax.tree.map(lambda array: array[0], Frame.of(motion[index], trajectory, 1))
        return frame, samples.astype(complex_dtype()), weights.astype(real_dtype())

    @functools.cache
    def separate() -> list[Any]:
        # A few lengths, so a few compilations. Samples cost little while they are far fewer than the voxels.
        counts = (max(1 << (len(pool.weights) - 1).bit_length(), encoder.voxels.size // 4) for pool in pools)
        return [jax.device_put(item(index, min(count, longest))) for index, count in enumerate(counts)]

    def backproject(image: ComplexImage, share: float) -> ComplexImage:
        values, factor = image.astype(complex_dtype()), np.asarray(share, real_dtype())
        if is_traced(image, scan, motion) or not outermost():
            items = jax.tree.map(lambda *arrays: jnp.stack(arrays), *(item(n, longest) for n in range(len(pools))))
            found = summed_over_frames(lambda one: _backprojected(encoder, values, factor, *one), items, values)
            return found * jnp.where((distance_outside(motion, grid) <= reach).all(), 1, np.nan)
        placed, total = jax.device_put(values), np.zeros(image.shape, complex_dtype())

        def one(item: tuple) -> ComplexImage:
            return np.asarray(_backprojected(encoder, placed, factor, *item))

        # A few at a time, so that memory never holds an image for each pool.
        for first in range(0, len(pools), 2 * workers):
            total += sum(run_on_threads(one, separate()[first : first + 2 * workers], workers))
        return total

    return backproject


@quick_jit
def _backprojected(
    encoder: Encoder,
    image: Complex[Array, "*shape"],
    share: Float[Array, ""],
    frame: Frame,
    samples: Complex[Array, "C M"],
    weights: Float[Array, " M"],
) -> Complex[Array, "*shape"]:
    predicted, adjoint = encoder.with_adjoint(image, frame)
    return adjoint(weights[None] * (predicted - share * samples))


def blank_like(field_of_view: Image) -> Image:
    shape = require_image(field_of_view, "field_of_view").shape
    return Image(np.zeros(shape, np.float32), field_of_view.spacing, field_of_view.geometry)


def _check_inputs(grid: Grid, kspace: KSpace, motion: Motion | None, start: Image | None) -> None:
    require_concrete(
        (kspace.trajectory, kspace.weights),
        "The samples' density needs a concrete trajectory and weights: close over them, or use Encoding.",
    )
    check_dimensions(kspace.trajectory.shape[-1], grid)
    check_band(float(np.abs(kspace.trajectory).max()), grid)
    if known_true(~kspace.samples.any()):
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
) -> tuple[KSpace, Complex[AnyArray, "C *shape"] | None]:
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
    return mixed, maps


def _pools(kspace: KSpace, sets: list[Frames], grid: Grid) -> tuple[list[Frames], list[Pool]]:
    """The sets of frames that have samples in the band, and those samples, weighted by the density of them all."""
    pools = [pooled(kspace[frames]) for frames in sets]
    pools = [pool.where(within(pool.trajectory, tuple(nyquist(grid)))) for pool in pools]
    if all(not pool.samples.size or known_true(~pool.samples.any()) for pool in pools):
        raise ValueError("No sample with signal and weight lies in the image's band: check the weights and the units.")
    cycles = np.concatenate([pool.trajectory for pool in pools]) * grid.fov
    density = density_weights(cycles, np.concatenate([pool.weights for pool in pools])) / grid.size
    shares = np.split(density, np.cumsum([len(pool.weights) for pool in pools]))
    kept = [index for index, pool in enumerate(pools) if len(pool.weights)]
    return [sets[index] for index in kept], [pools[index]._replace(weights=shares[index]) for index in kept]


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
