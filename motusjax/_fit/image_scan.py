"""A scan as an image needs it: scaled, weighted by the inverse of its density, and mixed a few frames at a time."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Inexact

from .._calibration.corrections import Coils
from .._core.arrays import (
    AnyArray,
    changed,
    complex_dtype,
    is_traced,
    known_true,
    namespace,
    squared_modulus,
)
from .._core.grid import Grid, nyquist, within
from .._core.kspace import KSpace
from .._core.pooling import Frames, Pool, density_weights, pooled
from .._operator.fourier.grid_transform import find_planes

# The samples of each coil that are mixed at once, which bounds the memory.
_BLOCK_SAMPLES = 2**17


class Scan(NamedTuple):
    """The samples and maps of an image on `grid`, scaled so that the normal operator is of about unit size.

    The channels of `kspace` are mixed by `coils` for a few frames at a time, so the scan is never held twice. Its
    weights are the inverse of the samples' density. The samples are scaled by `gain`, and `unit` scales the image back.
    """

    kspace: KSpace
    coils: Coils | None
    maps: Inexact[AnyArray, "C *shape"] | None
    power: Float[AnyArray, "*shape"] | float
    gain: Float[Any, ""]
    unit: Float[Any, ""]
    grid: Grid

    @classmethod
    def of(
        cls,
        kspace: KSpace,
        coils: Coils | None,
        maps: Inexact[AnyArray, "C *shape"] | None,
        grid: Grid,
        trust: Float[np.ndarray, " frames"] | float = 1.0,
    ) -> "Scan":
        """Where frames sample the same part of k-space they count by their `trust`, which is zero to leave one out."""
        sample_scale, map_scale, power = _largest(kspace.samples), 1.0, 1.0
        if coils is not None:
            sample_scale = sample_scale * _largest(coils.mixing)
        if maps is not None:
            xp, largest = namespace(maps), _largest(maps)
            power = sum(squared_modulus(one / largest) for one in maps)
            typical = xp.nanmedian(xp.where(power > 0, power, np.nan))
            power, map_scale = power / typical, largest * typical**0.5
            # Maps are as large as a dozen images, so those that are near enough to unit size are not copied.
            if is_traced(maps) or not 0.99 < map_scale < 1.01:
                maps = maps / map_scale
            else:
                map_scale = 1.0
            maps = maps.astype(complex_dtype(), copy=False)
        weights = _density(kspace, grid, trust)
        gain = grid.size / sample_scale
        return cls(changed(kspace, weights=weights), coils, maps, power, gain, 1 / (gain * map_scale), grid)

    def pool(self, frames: Frames) -> Pool:
        """The virtual coils' weighted samples of those frames, within the band."""

        def weighted(block: Frames) -> Pool:
            part = pooled(self.kspace[block] if self.coils is None else self.coils.mix(self.kspace[block]))
            return part._replace(samples=(part.samples * self.gain).astype(complex_dtype(), copy=False))

        blocks = self.split(frames, _BLOCK_SAMPLES)
        if len(blocks) == 1 or is_traced(self):
            pool = weighted(frames)
        else:
            pool = _joined(map(weighted, blocks), self.size(frames))
        inside = within(pool.trajectory, tuple(nyquist(self.grid)))
        return pool if inside.all() else pool.where(inside)

    def size(self, frames: Frames) -> int:
        """At most so many samples are in the pool of those frames."""
        return self.kspace.samples.shape[-1] * (1 if self.kspace.trajectory.ndim == 2 else len(frames))

    def split(self, frames: Frames, most: int) -> list[Frames]:
        """Into parts whose pools have about `most` samples or fewer. Frames that share a trajectory stay together."""
        parts = 1 if self.kspace.trajectory.ndim == 2 else -(-self.size(frames) // most)
        return np.array_split(frames, min(len(frames), parts))

    def with_weight(self, frames: Frames) -> Frames:
        return np.intersect1d(frames, np.flatnonzero(np.asarray(self.kspace.weights).any(1)))


def _joined(parts: Iterator[Pool], most: int) -> Pool:
    """Of at most so many samples, without holding them twice."""
    samples, sampling, count = None, [], 0
    for part in parts:
        samples = np.empty((len(part.samples), most), part.samples.dtype) if samples is None else samples
        samples[:, count : (count := count + len(part.weights))] = part.samples
        sampling.append(part[1:])
    assert samples is not None
    return Pool(samples[:, :count], *map(np.concatenate, zip(*sampling, strict=True)))


def _largest(values: Inexact[AnyArray, "n *rest"]) -> Float[Any, ""]:
    """The largest magnitude, without a copy of a whole scan."""
    return jnp.abs(values).max() if is_traced(values) else max(float(np.abs(part).max()) for part in values)


def _density(kspace: KSpace, grid: Grid, trust: Float[np.ndarray, " frames"] | float) -> Float[np.ndarray, "frames M"]:
    """The share of the image's k-space that each sample stands for. It is zero outside the band.

    It is found for each partition of a stack on its own, and once for partitions that are sampled alike.
    """
    k, weights = np.asarray(kspace.trajectory), np.ones(kspace.samples[:, 0].shape, np.float32)
    if kspace.weights is not None:
        weights[:] = np.asarray(kspace.weights) / (np.max(kspace.weights) or 1)
    weights *= np.reshape(trust, (-1, 1))
    weights *= within(k, tuple(nyquist(grid)))
    if not weights.any() or known_true(~_has_signal(kspace.samples, weights)):
        raise ValueError("No sample with signal and weight lies in the image's band: check the weights and the units.")
    # Frames that share a trajectory share each sample's cell.
    total = weights.sum(0) if k.ndim == 2 else weights.reshape(-1)
    kept, shares = total > 0, np.zeros_like(total)
    angles = k.reshape(-1, grid.ndim)[kept].astype(np.float32, copy=False).T
    angles *= 2 * np.pi * np.array(grid.spacing)[:, None]
    to_cycles, own = (np.array(grid.shape) / (2 * np.pi)).astype(np.float32), total[kept]
    if (planes := find_planes(angles, grid.shape, 1e-3)) is None:
        found = density_weights(angles.T * to_cycles, own)
    else:
        found, last = np.empty_like(own), None
        across = density_weights(planes.angles[:, None] * to_cycles[planes.axis], np.ones(len(planes.angles)))
        others = np.delete(np.arange(grid.ndim), planes.axis)
        for members, thickness in zip(planes.members, across, strict=True):
            plane = (angles[np.ix_(others, members)].T * to_cycles[others], own[members])
            if last is None or not all(map(np.array_equal, plane, last)):
                last, in_plane = plane, density_weights(*plane)
            found[members] = thickness * in_plane
    shares[kept] = found / own / grid.size
    return weights * shares.reshape(k.shape[:-1])


def _has_signal(samples: Inexact[AnyArray, "frames C M"], weights: Float[np.ndarray, "frames M"]) -> Any:
    if is_traced(samples):
        return np.True_
    return np.bool_(any(np.any(frame, where=own > 0) for frame, own in zip(np.asarray(samples), weights, strict=True)))
