"""The signal model as a linear map of the reference, for motion that is given."""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .._forward import VoxelSource
from .._forward.edges import Faces
from .._forward.resample import source_grid
from .._forward.signal import lattice_slack, transform_accuracy
from .._fourier import Transform, find_lattice
from .._inputs.band import nyquist
from .._inputs.grid import Grid, bounded_grid
from .._inputs.pooling import Pool
from .._models import Model
from .._models.field import Field
from .._motion import Motion
from .._support.arrays import AnyArray, complex_dtype, real_dtype
from .._support.memory import memory_limit, require_memory
from .._support.threads import cpu_cores, run_on_threads

Picture = Complex[np.ndarray, "*shape"]


class Physics(NamedTuple):
    """What the signal depends on, besides the reference and its motion. `maps` has the coils last."""

    grid: Grid
    maps: Complex[AnyArray, "*shape C"] | None
    mask: Float[AnyArray, "*shape"] | None
    faces: Faces
    conserve: str
    backend: str


class Encoding:
    """The weighted normal equations of pools of samples, each seen in one frame of `motion`."""

    def __init__(self, physics: Physics, motion: Motion, pools: Sequence[Pool]) -> None:
        grid, coils = physics.grid, len(pools[0].samples)
        voxels = source_grid(grid, nyquist(grid), physics.faces, refine=False)
        transform = _transform(physics, voxels, motion, np.concatenate([pool.trajectory for pool in pools]))
        longest = max(len(pool.weights) for pool in pools)
        needed = (voxels.size * (100 + 40 * coils) + 40 * coils * longest) + transform.grid_bytes(jax.default_backend())
        require_memory(needed, "The image", "use fewer virtual coils or a coarser field of view")
        self._workers = int(np.clip(memory_limit() / 2 / needed, 1, cpu_cores()))
        maps, mask = (None if array is None else jnp.asarray(array) for array in (physics.maps, physics.mask))
        self._shared = (physics._replace(maps=maps, mask=mask), voxels, transform, motion.model, motion.grid)
        self._items = []
        for parameters, pool in zip(np.asarray(motion.parameters, real_dtype()), pools, strict=True):
            # A few lengths, so a few compilations. Samples cost little while they are far fewer than the voxels.
            count = max(1 << (len(pool.weights) - 1).bit_length(), voxels.size // 4)
            samples, k, weights = pool.padded(min(count, longest))
            arrays = (samples.astype(complex_dtype()), k.astype(real_dtype()), weights.astype(real_dtype()))
            self._items.append(jax.device_put((parameters, Pool(*arrays))))

    def normal(self, image: Picture, data: float = 0.0) -> Picture:
        """`A^H W (A image - data * samples)`."""
        arguments = jax.device_put((image.astype(complex_dtype()), np.asarray(data, real_dtype())))
        total = np.zeros(image.shape, complex_dtype())

        def one(item: tuple) -> Picture:
            return np.asarray(_pulled_back(*(arguments + item + self._shared)))

        # A few at a time, so that memory never holds an image for each pool.
        for first in range(0, len(self._items), 2 * self._workers):
            total += sum(run_on_threads(one, self._items[first : first + 2 * self._workers], self._workers))
        return total


def _transform(physics: Physics, voxels: Grid, motion: Motion, trajectory: Float[np.ndarray, "M d"]) -> Transform:
    grid, accuracy = physics.grid, transform_accuracy(None, 1e-3)
    probes = bounded_grid(grid, 12).points.reshape(-1, grid.ndim)
    farthest = float(np.abs(np.asarray(motion.transform(probes)) - probes).max())
    if farthest > grid.fov.max():
        raise ValueError(f"The motion reaches {farthest:.4g} mm, beyond the field of view: check that it is in mm.")
    step = 0.25 * grid.fov.max()
    extent = np.abs(voxels.low) + step * np.ceil(1.5 * farthest / step + 0.01)
    lattice = find_lattice(trajectory, voxels.size, lattice_slack(grid, accuracy))
    return Transform(
        tuple(extent.tolist()), tuple((1.01 * nyquist(grid)).tolist()), accuracy, physics.backend, lattice, 1
    )


class _Posed(Model):
    """A model tied to the grid of its own motion, which may be coarser than the image's."""

    model: Model
    grid: Grid = eqx.field(static=True)

    def initial(self, grid: Grid) -> AnyArray:
        return self.model.initial(self.grid)

    def displacement(self, parameters: Array, points: Array, grid: Grid) -> Array:
        return self.model.displacement(parameters, points, self.grid)

    def _field(self, parameters: Array, grid: Grid, at: Grid) -> Field:
        return self.model._field(parameters, self.grid, at)


@eqx.filter_jit
def _pulled_back(
    image: Complex[Array, "*shape"],
    data: Float[Array, ""],
    parameters: Array,
    pool: Pool,
    physics: Physics,
    voxels: Grid,
    transform: Transform,
    model: Model,
    model_grid: Grid,
) -> Complex[Array, "*shape"]:
    grid, maps, mask, faces, conserve, _ = physics
    k = jnp.asarray(pool.trajectory)

    def predict(values: Array) -> Array:
        parts = (values, None) if mask is None else (values * mask, values * (1 - mask))
        moving, still = (None if part is None else _continued(part, grid, voxels) for part in parts)
        source = VoxelSource(grid, conserve, moving, still, maps, voxels, faces, transform)  # type: ignore[arg-type]
        samples, rest = source.predict(_Posed(model, model_grid), parameters, k).samples, source.still_samples(k)
        return samples if rest is None else samples + rest

    predicted, transposed = jax.vjp(predict, image)
    return transposed((pool.weights[None] * (predicted - data * pool.samples)).conj())[0].conj()


def _continued(image: Array, grid: Grid, voxels: Grid) -> Array:
    """`image` with its outermost voxels repeated beyond the open faces, as the fit has it."""
    before = np.rint(np.subtract(grid.origin, voxels.origin) / grid.spacing).astype(int)
    return jnp.pad(image, list(zip(before, np.subtract(voxels.shape, grid.shape) - before, strict=True)), "edge")
