"""An image from k-space, with or without compensation for a known motion."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Inexact

from .._calibration.calibrate import calibrate, calibrate_one_channel
from .._calibration.corrections import Coils
from .._core.arrays import (
    AnyArray,
    changed,
    choice,
    complex_dtype,
    is_traced,
    known_true,
    namespace,
    non_negative_number,
    real_dtype,
    require_concrete,
    whole_number,
)
from .._core.checks import checked_mask, checked_sensitivities
from .._core.devices import has_accelerator, on_device, outermost, quick_jit
from .._core.grid import Grid, bounded_grid, check_band, check_dimensions
from .._core.image import Image, require_image, same_axes
from .._core.kspace import KSpace, require_kspace
from .._core.pooling import Frames, Pool, bin_frames
from .._core.resources import cpu_cores, memory_limit, one_blas_thread, progress_bar, require_memory, run_on_threads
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
from .._operator.normal import NormalOperator
from .._operator.resampling import EDGES, open_faces, resample
from .._operator.sense import Backprojection, ComplexImage, sense, sense_preconditioner
from .._operator.signal import transform_accuracy
from .image_scan import Scan

# The samples of each coil that share one transform, which bounds the memory.
_PIECE_SAMPLES = 2**20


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

    with _at_once():
        coils = _calibration(blank, kspace, coils, correct)
        scan = Scan.of(kspace, coils, None if coils is None else coils.sensitivities, grid)
    with progress_bar(iterations + 1, "iteration", progress, "Image") as bar:
        options = ImageOptions(moving, conserve, edges, backend, weight, iterations, groups)

        def counted(backproject: Callable[[], ComplexImage]) -> ComplexImage:
            bar.update()
            return backproject()

        image = solve_image(scan, motion, None if start is None else start.array, options, counted)
        bar.update(bar.total - bar.n)
    return Image(image, blank.spacing, blank.geometry)


class ImageOptions(NamedTuple):
    """Those of `reconstruct_image`. Iterations end once a step would change the image by the share `tolerance`."""

    mask: Float[AnyArray, "*shape"] | None = None
    conserve: str = "brightness"
    edges: str = "auto"
    backend: str = "auto"
    smoothness: float = 0.01
    iterations: int = 12
    groups: int | None = None
    most_groups: int = 48
    tolerance: float = 2e-3
    accuracy: float = 1e-3


@one_blas_thread()
def solve_image(
    scan: Scan,
    motion: Motion | None,
    start: ComplexImage | None,
    options: ImageOptions,
    each_pass: Callable[[Callable[[], ComplexImage]], ComplexImage] = lambda backproject: backproject(),
) -> ComplexImage:
    """CG-SENSE with the motion in the encoding. `each_pass` runs one pass over the samples, or recalls its result."""
    grid, frames = scan.grid, scan.with_weight(np.arange(len(scan.kspace)))
    image = np.zeros(grid.shape, complex_dtype()) if start is None else (start / scan.unit).astype(complex_dtype())
    accuracy, closed = transform_accuracy(None, options.accuracy), ((False, False),) * grid.ndim
    encoding = EncodingOptions(closed, options.conserve, options.backend, accuracy)
    with _at_once():
        if motion is None:
            backproject = _backprojection(scan, None, [frames], None, encoding)
        else:
            rough = image if known_true(image.any()) else _gridded(scan, frames, options.smoothness, encoding)
            if is_traced(motion, rough):
                sets = list(frames[:, None])
            else:
                alike = similar_frames(motion[frames], rough, grid, options.groups, options.most_groups)
                sets = [frames[members] for members in alike]
            encoding = encoding._replace(faces=open_faces(rough, options.edges))
            backproject = _backprojection(scan, motion, sets, options.mask, encoding)

    def counted(values: ComplexImage, share: float) -> ComplexImage:
        return each_pass(lambda: backproject(values, share))

    image = sense(counted, image, options.iterations, options.smoothness, power=scan.power, tolerance=options.tolerance)
    return image * scan.unit


def _at_once() -> contextlib.AbstractContextManager:
    """What is not traced is worked out at once, even under a caller's `jit`."""
    return contextlib.nullcontext() if outermost() else jax.ensure_compile_time_eval()


def _gridded(scan: Scan, frames: Frames, smoothness: float, options: EncodingOptions) -> ComplexImage:
    """Enough to see where the body is."""
    gridded = _backprojection(scan, None, [frames], None, options)(np.zeros(scan.grid.shape, complex_dtype()), 1.0)
    return sense_preconditioner(scan.power, smoothness, scan.grid.ndim) * gridded


def _backprojection(
    scan: Scan,
    motion: Motion | None,
    sets: list[Frames],
    mask: Float[AnyArray, "*shape"] | None,
    options: EncodingOptions,
) -> Backprojection:
    """The samples of each set of frames are seen at its mean motion."""
    if motion is not None:
        parameters, shift = jax.tree.map(
            lambda values: namespace(values).stack([values[frames].mean(0) for frames in sets]),
            (flat_parameters(motion), motion.shift),
        )
        motion = Motion(motion.model, parameters, motion.grid, shift=shift)
    compiled = functools.cache(lambda: _compiled_backprojection(scan, motion, sets, mask, options))
    shortcut = options.backend == "auto" and real_dtype() == np.float32 and not has_accelerator()
    if not shortcut or is_traced(scan, motion, mask):
        return compiled()
    on_host = _host_backprojection(scan, motion, sets, mask, options)

    def backproject(image: ComplexImage, share: float) -> ComplexImage:
        if not is_traced(image):
            with _at_once():
                return on_host(np.asarray(image), share)
        with _at_once():
            traceable = compiled()
        return traceable(image, share)

    return backproject


def _host_backprojection(
    scan: Scan,
    motion: Motion | None,
    sets: list[Frames],
    mask: Float[AnyArray, "*shape"] | None,
    options: EncodingOptions,
) -> Backprojection:
    """Samples are read in the one pass that needs them. The other passes keep only their positions and weights."""
    maps, moving = (None if array is None else np.asarray(array) for array in (scan.maps, mask))
    normal = NormalOperator(scan.grid, maps, motion, moving, options)
    # Large sets are cut, so that memory is bounded and every core has work. A piece costs a transform of the image.
    most = max(min(_PIECE_SAMPLES, sum(map(scan.size, sets)) // cpu_cores() + 1), scan.grid.size)
    pieces = [(state, part) for state, frames in enumerate(sets) for part in scan.split(frames, most)]
    pieces.sort(key=lambda piece: -len(piece[1]))
    workers = _workers(normal.bytes_needed(1 if maps is None else len(maps), scan.size(pieces[0][1])))
    sampling: dict[int, Pool] = {}

    def backproject(image: ComplexImage, share: float) -> ComplexImage:
        def one(index: int) -> ComplexImage:
            state, frames = pieces[index]
            pool = scan.pool(frames) if share or index not in sampling else sampling[index]
            sampling[index] = pool._replace(samples=np.empty((0, len(pool.weights)), np.complex64))
            return normal(image, state, pool, share) if len(pool.weights) else 0

        return _summed(one, len(pieces), workers) + np.zeros_like(image)

    return backproject


def _compiled_backprojection(
    scan: Scan,
    motion: Motion | None,
    sets: list[Frames],
    mask: Float[AnyArray, "*shape"] | None,
    options: EncodingOptions,
) -> Backprojection:
    """By the `Encoder`, on any device and under any transformation."""
    grid, pools, states = scan.grid, [scan.pool(frames) for frames in sets], motion or at_rest(scan.grid)
    longest, k = max(len(pool.weights) for pool in pools), np.concatenate([pool.trajectory for pool in pools])
    reach, band = reach_for(states, grid), band_for(k, grid)
    encoder = on_device(Encoder.planned(grid, k, scan.maps, states, mask, options, reach, band))
    workers = _workers(encoder.frame_bytes(longest))

    def item(index: int, count: int) -> tuple[Frame, Any, Any]:
        samples, trajectory, weights = pools[index].padded(count)
        frame = jax.tree.map(lambda array: array[0], Frame.of(states[index], trajectory, 1))
        return frame, samples, weights.astype(real_dtype())

    @functools.cache
    def separate() -> list[Any]:
        # A few lengths, so a few compilations. Samples cost little while they are far fewer than the voxels.
        counts = (max(1 << (len(pool.weights) - 1).bit_length(), encoder.voxels.size // 4) for pool in pools)
        return [jax.device_put(item(index, min(count, longest))) for index, count in enumerate(counts)]

    def backproject(image: ComplexImage, share: float) -> ComplexImage:
        values, factor = image.astype(complex_dtype()), np.asarray(share, real_dtype())
        if is_traced(image, scan, states) or not outermost():
            items = jax.tree.map(lambda *arrays: jnp.stack(arrays), *(item(n, longest) for n in range(len(pools))))
            found = summed_over_frames(lambda one: _backprojected(encoder, values, factor, *one), items, values)
            return found * jnp.where((distance_outside(states, grid) <= reach).all(), 1, np.nan)
        placed, items = jax.device_put(values), separate()
        return _summed(lambda n: np.asarray(_backprojected(encoder, placed, factor, *items[n])), len(items), workers)

    return backproject


def _workers(needed: float) -> int:
    """How many sets of frames, each of which needs so many bytes, are taken at once."""
    require_memory(needed, "The image", "use fewer virtual coils or a coarser field of view")
    return int(np.clip(memory_limit() / 2 / needed, 1, cpu_cores()))


def _summed(term: Callable[[int], ComplexImage], count: int, workers: int) -> ComplexImage:
    """In a fixed order, and a few at a time, so that memory never holds an image for each term."""
    batches = (range(first, min(first + 4 * workers, count)) for first in range(0, count, 4 * workers))
    return sum(sum(run_on_threads(term, batch, workers)) for batch in batches)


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


def _calibration(blank: Image, kspace: KSpace, coils: Coils | None, correct: bool) -> Coils | None:
    if coils is None and kspace.coils > 1:
        return calibrate(blank, kspace, correct=correct)
    if coils is None:
        return calibrate_one_channel(blank, kspace) if correct else None
    if not isinstance(coils, Coils):
        raise TypeError(
            f"coils must come from motusjax.coils.calibrate, which also takes maps, not {type(coils).__name__}."
        )
    return changed(coils, sensitivities=checked_sensitivities(coils.sensitivities, blank, coils.mix(kspace[:1])))


# Frames whose motion is alike enough to share one transform.


# The root-mean-square distance of tissue from its group's mean position that is accepted, in voxels.
_BLUR = 0.07
_MOST_POINTS = 400


def similar_frames(
    motion: Motion, image: Inexact[np.ndarray, "*shape"], grid: Grid, groups: int | None, most: int
) -> list[Frames]:
    """`groups` bins of frames that move the tissue alike, or else up to `most` that make the blur negligible."""
    if groups is not None and groups >= len(motion):
        return list(np.arange(len(motion))[:, None])
    points = _tissue(image, grid)
    moves = (np.asarray(motion.transform(points)) - points).astype(float) / grid.spacing
    moves = moves.reshape(len(motion), -1) / np.sqrt(len(points))
    # The same distances, in no more dimensions than the motion has.
    courses, sizes, _ = np.linalg.svd(moves - moves.mean(0), full_matrices=False)
    moves = (courses * sizes)[:, sizes >= 1e-4 * sizes[0]]
    labels = bin_frames(moves, groups or most, np.ones(len(motion)), 1e-4 if groups else _BLUR)
    return [np.flatnonzero(labels == label) for label in np.unique(labels)]


def _tissue(image: Inexact[np.ndarray, "*shape"], grid: Grid) -> Float[np.ndarray, "P d"]:
    """Points drawn in proportion to the image's brightness."""
    coarse = bounded_grid(grid, 24)
    small = resample(np.abs(image / np.abs(image).max()), grid, coarse, ((False, False),) * grid.ndim)
    shares = np.maximum(small, 0).astype(float).ravel()
    chosen = np.random.default_rng(0).choice(coarse.size, _MOST_POINTS, p=shares / shares.sum())
    return coarse.points.reshape(-1, grid.ndim)[chosen].astype(real_dtype())
