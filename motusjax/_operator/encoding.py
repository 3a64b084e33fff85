"""The signal model as a linear map of the reference, for motion that is given."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .._core.arrays import AnyArray, complex_dtype, real_dtype
from .._core.devices import quick_jit
from .._core.grid import Grid, bounded_grid, nyquist
from .._core.pooling import Pool
from .._core.resources import cpu_cores, memory_limit, require_memory, run_on_threads
from .._models.model import Model
from .._motion.motion import Motion, flat_parameters
from .fourier.lattice import find_lattice
from .fourier.transform import Transform
from .operator import Operator
from .resampling import Faces, image_grid, map_band, maps_on, tissue_grid
from .scanner import Scanner
from .signal import lattice_slack, transform_accuracy
from .tissue import TissueVoxels

ComplexImage = Complex[np.ndarray, "*shape"]


class SignalModel(NamedTuple):
    """What the signal depends on, besides the reference and its motion."""

    grid: Grid
    maps: Complex[AnyArray, "C *shape"] | None
    mask: Float[AnyArray, "*shape"] | None
    faces: Faces
    conserve: str
    backend: str


class Encoding:
    """The weighted normal equations of pools of samples, each seen in one frame of `motion`."""

    def __init__(self, signal_model: SignalModel, motion: Motion, pools: Sequence[Pool]) -> None:
        grid, coils = signal_model.grid, len(pools[0].samples)
        voxels = tissue_grid(grid, nyquist(grid), signal_model.faces, refine=False)
        scanner = _scanner(signal_model, voxels, motion, np.concatenate([pool.trajectory for pool in pools]))
        longest = max(len(pool.weights) for pool in pools)
        needed = 140 * voxels.size + 40 * coils * longest + scanner.transform.grid_bytes(jax.default_backend())
        needed += 0 if scanner.image_grid is None else scanner.image_grid.size * (100 + 40 * coils)
        needed += scanner.transform.kernel_bytes(jax.default_backend(), max(voxels.size, coils * longest))
        require_memory(needed, "The image", "use fewer virtual coils or a coarser field of view")
        self._workers = int(np.clip(memory_limit() / 2 / needed, 1, cpu_cores()))
        mask = None if signal_model.mask is None else jnp.asarray(signal_model.mask)
        self._shared = (jax.device_put(scanner), mask, voxels, signal_model.conserve, motion.model, motion.grid)
        self._items = []
        for frame, pool in enumerate(pools):
            parameters = np.asarray(flat_parameters(motion)[frame], real_dtype())
            shift = None if motion.shift is None else np.asarray(motion.shift[frame], real_dtype())
            # A few lengths, so a few compilations. Samples cost little while they are far fewer than the voxels.
            count = max(1 << (len(pool.weights) - 1).bit_length(), voxels.size // 4)
            samples, k, weights = pool.padded(min(count, longest))
            arrays = (samples.astype(complex_dtype()), k.astype(real_dtype()), weights.astype(real_dtype()))
            self._items.append(jax.device_put((parameters, shift, Pool(*arrays))))

    def normal(self, image: ComplexImage, data: float = 0.0) -> ComplexImage:
        """`A^H W (A image - data * samples)`."""
        arguments = jax.device_put((image.astype(complex_dtype()), np.asarray(data, real_dtype())))
        total = np.zeros(image.shape, complex_dtype())

        def one(item: tuple) -> ComplexImage:
            return np.asarray(_backprojected(*(arguments + item + self._shared)))

        # A few at a time, so that memory never holds an image for each pool.
        for first in range(0, len(self._items), 2 * self._workers):
            total += sum(run_on_threads(one, self._items[first : first + 2 * self._workers], self._workers))
        return total


def _scanner(signal_model: SignalModel, voxels: Grid, motion: Motion, trajectory: Float[np.ndarray, "M d"]) -> Scanner:
    grid, accuracy = signal_model.grid, transform_accuracy(None, 1e-3)
    probes = bounded_grid(grid, 12).points.reshape(-1, grid.ndim)
    farthest = float(np.abs(np.asarray(motion.transform(probes)) - probes).max())
    if farthest > grid.fov.max():
        raise ValueError(f"The motion reaches {farthest:.4g} mm, beyond the field of view: check that it is in mm.")
    step = 0.25 * grid.fov.max()
    extent = np.abs(voxels.low) + step * np.ceil(1.5 * farthest / step + 0.01)
    lattice = find_lattice(trajectory, voxels.size, lattice_slack(grid, accuracy))
    band = tuple((1.01 * nyquist(grid)).tolist())
    transform = Transform(tuple(extent.tolist()), band, accuracy, signal_model.backend, lattice, 1)
    maps, image = None, None
    if signal_model.maps is not None:
        reach = 0.1 * grid.fov.max() * np.ceil(farthest / (0.1 * grid.fov.max()) + 0.01)
        image = image_grid(grid, nyquist(grid) + map_band(signal_model.maps, grid, accuracy), signal_model.faces, reach)
        maps = maps_on(signal_model.maps, grid, image)
    return Scanner(maps, image, grid, signal_model.faces, voxels.spacing, transform)


@quick_jit
def _backprojected(
    image: Complex[Array, "*shape"],
    data: Float[Array, ""],
    parameters: Array,
    shift: Float[Array, " d"] | None,
    pool: Pool,
    scanner: Scanner,
    mask: Float[Array, "*shape"] | None,
    voxels: Grid,
    conserve: str,
    model: Model,
    model_grid: Grid,
) -> Complex[Array, "*shape"]:
    def predict(values: Array) -> Array:
        parts = (values, None) if mask is None else (values * mask, values * (1 - mask))
        moving, still = (None if part is None else _continued(part, scanner.grid, voxels) for part in parts)
        tissue = TissueVoxels(moving, still, voxels, model_grid, conserve)  # type: ignore[arg-type]
        if shift is None:
            return Operator(tissue, scanner).at(jnp.asarray(pool.trajectory))(model, parameters)[0]
        ramp = jnp.exp(-2j * np.pi * jnp.matmul(pool.trajectory, shift, precision="highest"))
        return Operator(tissue, scanner).shifted(shift).at(jnp.asarray(pool.trajectory))(model, parameters)[0] * ramp

    predicted, transposed = jax.vjp(predict, image)
    return transposed((pool.weights[None] * (predicted - data * pool.samples)).conj())[0].conj()


def _continued(image: Array, grid: Grid, voxels: Grid) -> Array:
    """`image` with its outermost voxels repeated beyond the open faces, as the fit has it."""
    before = np.rint(np.subtract(grid.origin, voxels.origin) / grid.spacing).astype(int)
    return jnp.pad(image, list(zip(before, np.subtract(voxels.shape, grid.shape) - before, strict=True)), "edge")
