"""The forward operator as a linear map of the image, for motion that is given, and its adjoint."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Inexact

from .._core.arrays import (
    AnyArray,
    choice,
    complex_dtype,
    is_traced,
    known_true,
    namespace,
    numeric,
    on_host,
    positive_number,
    real_dtype,
)
from .._core.devices import varying_alike
from .._core.grid import Grid, check_band, check_dimensions, make_grid, nyquist, with_margin
from .._core.image import Image
from .._models.affine import Rigid
from .._models.field import CONSERVED
from .._models.model import Model
from .._motion.motion import Motion, flat_parameters, has_field_of_view, require_motion
from .fourier.lattice import find_lattice
from .fourier.transform import BACKENDS, Transform
from .operator import Operator
from .resampling import Faces, image_grid, map_band, maps_on, tissue_grid
from .scanner import Scanner
from .signal import lattice_slack, transform_accuracy
from .tissue import TissueVoxels

# In fields of view: how far tissue may leave under a traced motion. Any turn of a square stays within 0.21.
_USUAL_REACH = 0.25
# A traced trajectory may pass the grid's band by this factor, which leaves room for gradient delays.
_TRACED_BAND = 1.25
# The finest accuracy that is asked of a product with the maps on a grid, which leaves out their faint fine detail.
_COIL_GRID_ACCURACY = 1e-4
# Frames are taken together under `vmap` up to this many voxels in all, which bounds the memory.
_BATCH_VOXELS = 2**20


class Encoding(eqx.Module):
    """The forward operator `E`, from an image and its motion to the samples of each frame and coil.

    It computes `s_c(k) = sum_n q[n] J(r_n) S_c(T(r_n)) exp(-2 pi i k . T(r_n))`, with `J = det grad T`: the operator
    that every fit runs, at the grid's full resolution and unit gain. A motion's mask and shift are honoured.

    It works under `jit`, `vmap`, `grad` and `jvp` in the image, the motion, the maps and the trajectory. Traced values
    cannot raise an error, so a frame that exceeds `reach`, or 1.25 times the grid's band, gives NaN.

    Args:
        grid: The image's grid, `image.grid`.
        trajectory: `(M, d)` if all frames share it, or `(frames, M, d)`, in cycles/mm.
        sensitivities: `(coils, *shape)` maps that are fixed to the scanner. By default one uniform coil.
        conserve: `"brightness"`, or `"mass"` to leave out `J` as the paper does.
        edges: `"closed"` takes the image to be the whole body. `"open"` continues it beyond the field of view, and
            sees only what lies inside after the motion.
        backend: Who computes the transforms, as in `signal`.
        accuracy: Their relative error. By default 1e-4, or 1e-10 in double precision.
        reach: How far tissue may leave the field of view, in mm. By default a quarter of its greatest width, or as far
            as a motion that is not traced needs.
    """

    grid: Grid = eqx.field(static=True)
    trajectory: Float[AnyArray, "*frames M d"]
    sensitivities: Inexact[AnyArray, "coils *shape"] | None
    _options: "EncodingOptions" = eqx.field(static=True, repr=False)
    _reach: float | None = eqx.field(static=True, repr=False)

    def __init__(
        self,
        grid: Grid,
        trajectory: ArrayLike,
        sensitivities: ArrayLike | None = None,
        *,
        conserve: str = "brightness",
        edges: str = "closed",
        backend: str = "auto",
        accuracy: float | None = None,
        reach: float | None = None,
    ) -> None:
        if not isinstance(grid, Grid):
            raise TypeError(f"grid must be the image's grid (image.grid), not {type(grid).__name__}.")
        choice(conserve, "conserve", CONSERVED)
        choice(edges, "edges", ("closed", "open"))
        choice(backend, "backend", BACKENDS)
        self.grid, self.trajectory = grid, numeric(trajectory, "trajectory", real=True)
        if self.trajectory.ndim not in (2, 3) or not self.trajectory.size:
            raise ValueError(f"trajectory must have shape (M, d) or (frames, M, d), not {self.trajectory.shape}.")
        check_dimensions(self.trajectory.shape[-1], grid)
        if not is_traced(self.trajectory):
            check_band(float(np.abs(self.trajectory).max()), grid)
        self.sensitivities = None if sensitivities is None else numeric(sensitivities, "sensitivities")
        if self.sensitivities is not None and self.sensitivities.shape[1:] != grid.shape:
            raise ValueError(f"sensitivities has shape {self.sensitivities.shape}, not coils followed by {grid.shape}.")
        faces = ((edges == "open",) * 2,) * grid.ndim
        self._options = EncodingOptions(faces, conserve, backend, transform_accuracy(accuracy, 1e-4))
        self._reach = None if reach is None else positive_number(reach, "reach")

    def __call__(self, image: ArrayLike | Image, motion: Motion | None = None) -> Complex[Array, "frames coils M"]:
        """The samples of `image`, an array or an `Image` on the grid, under `motion`. By default it is at rest.

        A motion of one frame serves for all frames of the trajectory.
        """
        values = numeric(image.array if isinstance(image, Image) else image, "image")
        if values.shape != self.grid.shape or (isinstance(image, Image) and image.grid != self.grid):
            raise ValueError(f"The image must have {self.grid.shape} voxels of {self.grid.spacing} mm: resample it.")
        return _encoded(*self._planned(motion), values)

    def adjoint(self, samples: ArrayLike, motion: Motion | None = None) -> Complex[Array, "*shape"]:
        """`Eᴴ samples`, summed over frames and coils. It is no inverse: see `reconstruct_image` for that."""
        encoder, frames, factors = self._planned(motion)
        values, expected = numeric(samples, "samples"), (len(factors), encoder.scanner.coils, self.trajectory.shape[-2])
        if values.shape != expected:
            raise ValueError(f"samples has shape {values.shape}, but the frames, coils and trajectory need {expected}.")
        return _adjoint(encoder, frames, factors, values)

    def _planned(self, motion: Motion | None) -> tuple["Encoder", "Frame", Float[Any, " frames"]]:
        """With a factor for each frame, which is NaN if it is out of bounds, so that the gradient is NaN as well."""
        grid, k = self.grid, self.trajectory
        motion = at_rest(grid) if motion is None else require_motion(motion)
        count = len(k) if k.ndim == 3 else len(motion)
        if not count or len(motion) not in (1, count):
            raise ValueError(f"motion has {len(motion)} frames: give one, or as many as the trajectory has.")
        if not has_field_of_view(motion, grid):
            raise ValueError("motion has another field of view than the image: use a motion on this grid.")
        if motion.mask is not None and motion.mask.shape != grid.shape:
            raise ValueError("The motion's mask lies on another grid than the image: give a motion with one on this.")
        beyond, reach = distance_outside(motion, grid), self._reach or _USUAL_REACH * grid.fov.max()
        if known_true(beyond.max() > reach):
            if self._reach:
                raise ValueError(f"The motion carries tissue {beyond.max():.4g} mm outside the grid: raise reach.")
            reach = reach_for(motion, grid)
        band = _TRACED_BAND * nyquist(grid) if is_traced(k) else band_for(np.asarray(k), grid)
        encoder = Encoder.planned(grid, k, self.sensitivities, motion, motion.mask, self._options, reach, band)
        xp, frames = namespace(k, beyond), Frame.of(motion, k, count)
        valid = (beyond <= reach) & (abs(frames.trajectory) <= band).all((1, 2))
        return encoder, frames, xp.where(valid, 1, np.nan).astype(real_dtype())


class EncodingOptions(NamedTuple):
    faces: Faces
    conserve: str
    backend: str
    accuracy: float


class Frame(NamedTuple):
    """All that differs between frames, for one of them or with a leading axis."""

    parameters: Float[Any, "*frames_and_parameters"]
    shift: Float[Any, "*frames d"] | None
    trajectory: Float[Any, "*frames M d"]

    @classmethod
    def of(cls, motion: Motion, trajectory: Float[AnyArray, "*frames M d"], count: int) -> "Frame":
        def for_all(array: AnyArray) -> AnyArray:
            return namespace(array).broadcast_to(array, (count, *array.shape[1:])).astype(real_dtype())

        k = trajectory.reshape(-1, *trajectory.shape[-2:])
        return jax.tree.map(for_all, cls(flat_parameters(motion), motion.shift, k))


class Encoder(eqx.Module):
    """What all frames share: an `Operator` but for its image."""

    scanner: Scanner
    model: Model
    mask: Float[AnyArray, "*shape"] | None
    voxels: Grid = eqx.field(static=True)
    model_grid: Grid = eqx.field(static=True)
    conserve: str = eqx.field(static=True)

    @classmethod
    def planned(
        cls,
        grid: Grid,
        trajectory: Float[AnyArray, "... d"],
        maps: Inexact[AnyArray, "C *shape"] | None,
        motion: Motion,
        mask: Float[AnyArray, "*shape"] | None,
        options: EncodingOptions,
        reach: float,
        band: Float[np.ndarray, " d"],
    ) -> "Encoder":
        """For tissue up to `reach` mm outside the field of view, and samples within `band` cycles/mm."""
        faces, conserve, backend, accuracy = options
        voxels, lattice = tissue_grid(grid, nyquist(grid), faces, refine=False), None
        if not is_traced(trajectory):
            samples = np.asarray(trajectory).reshape(-1, grid.ndim)
            lattice = find_lattice(samples, voxels.size, lattice_slack(grid, accuracy))
        extent = tuple((np.abs(voxels.low) + reach).tolist())
        transform, image = Transform(extent, tuple(band.tolist()), accuracy, backend, lattice, 1), None
        if maps is not None:
            # The coil grid needs the maps' band. Without it, they are taken at each moved voxel.
            pointwise = is_traced(maps) or accuracy < _COIL_GRID_ACCURACY
            image = image_grid(
                grid, nyquist(grid) if pointwise else band + map_band(maps, grid, accuracy), faces, reach
            )
            transform = dataclasses.replace(transform, type3_only=pointwise)
            maps = maps_on(maps, grid, image)
        scanner = Scanner(maps, image, grid, faces, voxels.spacing, transform)
        return cls(scanner, motion.model, mask, voxels, motion.grid, conserve)

    def __call__(self, image: Complex[Array, "*shape"], frame: Frame) -> Complex[Array, "C M"]:
        parts = (image, None) if self.mask is None else (image * self.mask, image * (1 - self.mask))
        moving, still = (None if part is None else self._continued(part) for part in parts)
        operator = Operator(TissueVoxels(moving, still, self.voxels, self.model_grid, self.conserve), self.scanner)  # type: ignore[arg-type]
        k = jnp.asarray(frame.trajectory)
        if frame.shift is None:
            return operator.at(k)(self.model, frame.parameters)[0]
        ramp = jnp.exp(-2j * np.pi * jnp.matmul(k, frame.shift, precision="highest"))
        return operator.shifted(frame.shift).at(k)(self.model, frame.parameters)[0] * ramp[None]

    def with_adjoint(self, image: Complex[Array, "*shape"], frame: Frame) -> tuple[Complex[Array, "C M"], Callable]:
        """The samples, and the map from any samples back to an image."""
        samples, transposed = jax.vjp(lambda values: self(values, frame), varying_alike(image, frame, self))
        return samples, lambda values: transposed(values.conj().astype(samples.dtype))[0].conj()

    def frame_bytes(self, samples: int) -> int:
        """An upper estimate of the memory for one frame and its adjoint."""
        scanner, platform, values = self.scanner, jax.default_backend(), self.scanner.coils * samples
        needed = 140 * self.voxels.size + 40 * values + scanner.transform.grid_bytes(platform)
        needed += 0 if scanner.image_grid is None else scanner.image_grid.size * (100 + 40 * scanner.coils)
        return needed + scanner.transform.kernel_bytes(platform, max(self.voxels.size, values))

    def _continued(self, image: Array) -> Array:
        """`image` with its outermost voxels repeated beyond the open faces, as the fit has it."""
        return jnp.pad(image, margins(self.scanner.grid, self.voxels), "edge")


def margins(grid: Grid, voxels: Grid) -> list[tuple[int, int]]:
    """How many of `voxels`, which continue `grid` beyond its open faces, lie before and after it on each axis."""
    before = np.rint(np.subtract(grid.origin, voxels.origin) / grid.spacing).astype(int)
    return list(zip(before, np.subtract(voxels.shape, grid.shape) - before, strict=True))


def at_rest(grid: Grid) -> Motion:
    return Motion(Rigid(), Rigid().initial(grid)[None], grid)


def distance_outside(motion: Motion, grid: Grid) -> Float[Any, " frames"]:
    """How far each frame carries any of the field of view beyond its faces, in mm."""
    counts = np.minimum(grid.shape, 12)
    probes = make_grid(counts, np.subtract(grid.fov, grid.spacing) / (counts - 1), np.array(grid.origin))
    moved: Any = motion.transform(probes.points.reshape(-1, grid.ndim))
    return (abs(on_host(jax.lax.stop_gradient(moved))) - np.abs(grid.low)).max((1, 2))


def reach_for(motion: Motion, grid: Grid) -> float:
    """In mm, rounded up so that like motions share a compiled program."""
    if is_traced(beyond := distance_outside(motion, grid)):
        return _USUAL_REACH * grid.fov.max()
    check_reach(farthest := float(beyond.max()), grid)
    step = 0.1 * grid.fov.max()
    # With room for what the probes miss.
    return step * np.ceil(1.2 * max(farthest, 0) / step + 0.01)


def check_reach(farthest: float, grid: Grid) -> None:
    if not farthest <= grid.fov.max():
        raise ValueError(f"The motion reaches {farthest:.4g} mm beyond the field of view: check that it is in mm.")


def band_for(trajectory: Float[np.ndarray, "... d"], grid: Grid) -> Float[np.ndarray, " d"]:
    """The grid's band in cycles/mm, widened by quarter octaves until it holds the samples."""
    excess = np.abs(trajectory).reshape(-1, grid.ndim).max(0) / with_margin(tuple(nyquist(grid)))
    return with_margin(tuple(nyquist(grid))) * 2 ** (np.ceil(4 * np.log2(np.maximum(excess, 1))) / 4)


def summed_over_frames(function: Callable[[Any], Array], frames: Any, like: Array) -> Array:
    """One frame at a time, so that memory never holds an image for each."""
    zeros = varying_alike(jnp.zeros_like(like), jax.eval_shape(function, jax.tree.map(lambda x: x[0], frames)))
    return jax.lax.scan(lambda total, frame: (total + function(frame), None), zeros, frames)[0]


@eqx.filter_jit
def _encoded(encoder: Encoder, frames: Frame, factors: Array, image: AnyArray) -> Complex[Array, "frames C M"]:
    values = jnp.asarray(image, complex_dtype())
    # A divisor of the number of frames, as a remainder would be compiled a second time.
    most = max(_BATCH_VOXELS // (encoder.voxels.size * encoder.scanner.coils), 1)
    batch = max(size for size in range(1, min(most, len(factors)) + 1) if not len(factors) % size)
    return jax.lax.map(lambda frame: encoder(values, frame), frames, batch_size=batch) * factors[:, None, None]


@eqx.filter_jit
def _adjoint(encoder: Encoder, frames: Frame, factors: Array, samples: AnyArray) -> Complex[Array, "*shape"]:
    blank = varying_alike(jnp.zeros(encoder.scanner.grid.shape, complex_dtype()), samples)
    items = (frames, samples * factors[:, None, None])
    return summed_over_frames(lambda item: encoder.with_adjoint(blank, item[0])[1](item[1]), items, blank)
