"""A reference prepared for the solver, from which a model's parameters give the samples."""

import abc
import itertools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from .._fourier import Spectrum, Transform, fourier_sum, real_fourier_sum
from .._inputs.grid import Grid
from .._models import AffineFamily, Model
from .._models.base import Parameters, grid_points
from .._support.arrays import AnyArray
from .._support.small_matrices import determinant
from .edges import Faces, window


class Prediction(NamedTuple):
    """The moving tissue's samples, and the cost in mm² of leaving the transform's bounds."""

    samples: Complex[Array, "C M"]
    excess: Float[Array, ""]


class Source(eqx.Module):
    grid: Grid = eqx.field(static=True)
    conserve: str = eqx.field(static=True)

    @abc.abstractmethod
    def predict(self, model: Model, parameters: Parameters, trajectory: Float[Array, "M d"]) -> Prediction: ...

    @abc.abstractmethod
    def still_samples(self, trajectory: Float[Array, "M d"]) -> Complex[Array, "C M"] | None:
        """The samples of the tissue outside the mask, which does not move."""


class VoxelSource(Source):
    """Any motion: each voxel of a resampled reference is moved and summed."""

    moving: Inexact[AnyArray, "*voxels"]
    still: Inexact[AnyArray, "*voxels"] | None
    sensitivities: Complex[AnyArray, "*shape C"] | None
    voxels: Grid = eqx.field(static=True)
    faces: Faces = eqx.field(static=True)
    transform: Transform = eqx.field(static=True)

    def predict(self, model: Model, parameters: Parameters, trajectory: Float[Array, "M d"]) -> Prediction:
        field = model._field(parameters, self.grid, self.voxels)
        points = (grid_points(self.voxels) + jnp.moveaxis(field.displacement, -1, 0)).reshape(self.grid.ndim, -1)
        strengths = self.moving * field.determinant if self.conserve == "brightness" else jnp.asarray(self.moving)
        # Beyond its extent the transform clips the points and goes flat; this slope leads a line search back.
        beyond = jnp.maximum(jnp.abs(points) - np.asarray(self.transform.extent, points.dtype)[:, None], 0)
        mass = jax.lax.stop_gradient(jnp.abs(self.moving)).ravel()
        excess = ((beyond**2).sum(0) * mass).sum() / mass.sum()
        return Prediction(self._samples(jnp.ravel(strengths), points, trajectory), excess)

    def still_samples(self, trajectory: Float[Array, "M d"]) -> Complex[Array, "C M"] | None:
        if self.still is None:
            return None
        return self._samples(jnp.ravel(self.still), grid_points(self.voxels).reshape(self.grid.ndim, -1), trajectory)

    def _samples(
        self, strengths: Inexact[Array, " N"], points: Float[Array, "d N"], trajectory: Float[Array, "M d"]
    ) -> Complex[Array, "C M"]:
        seen = strengths * window(points, self.grid, self.faces, self.voxels.spacing)
        if self.sensitivities is not None:
            maps = _sensitivities_at(jnp.asarray(self.sensitivities), self.grid, points)
            return fourier_sum(self.transform, seen[None] * maps, points, trajectory)
        if jnp.iscomplexobj(seen):
            return fourier_sum(self.transform, seen[None], points, trajectory)
        return real_fourier_sum(self.transform, seen, points, trajectory)[None]


class SpectrumSource(Source):
    """Affine motion: `s(k) = exp(-2 pi i k . v) Q(A^T k)`, with `Q` the reference's spectrum."""

    moving: Spectrum
    still: Spectrum | None

    def predict(self, model: Model, parameters: Parameters, trajectory: Float[Array, "M d"]) -> Prediction:
        assert isinstance(model, AffineFamily)
        strain, translation = model._affine(parameters)
        phase = 2 * jnp.pi * jnp.matmul(trajectory, translation, precision="highest")
        samples = self.moving(trajectory + jnp.matmul(trajectory, strain, precision="highest"))
        samples *= jax.lax.complex(jnp.cos(phase), -jnp.sin(phase))[None]
        if self.conserve == "brightness":
            samples *= determinant(strain + np.eye(self.grid.ndim, dtype=strain.dtype))
        return Prediction(samples, jnp.zeros((), strain.dtype))

    def still_samples(self, trajectory: Float[Array, "M d"]) -> Complex[Array, "C M"] | None:
        return None if self.still is None else self.still(trajectory)


def _sensitivities_at(
    maps: Complex[Array, "*shape C"], grid: Grid, points: Float[Array, "d N"]
) -> Complex[Array, "C N"]:
    """Coils stay with the scanner, so each voxel is seen with the sensitivity where it now lies."""
    origin, spacing, last = (np.asarray(v, points.dtype)[:, None] for v in (grid.origin, grid.spacing, grid.shape))
    position = jnp.clip((points - origin) / spacing, 0, last - 1)
    below = jnp.minimum(jnp.floor(jax.lax.stop_gradient(position)), last - 2)
    shares = (1 - (position - below), position - below)
    first = jnp.ravel_multi_index(tuple(below.astype(int)), grid.shape, mode="clip")
    flat, total = maps.reshape(grid.size, -1), jnp.zeros((), maps.dtype)
    for corner in itertools.product((0, 1), repeat=grid.ndim):
        share = jnp.stack([shares[side][axis] for axis, side in enumerate(corner)]).prod(0)
        total += share[:, None] * jnp.take(flat, first + int(np.ravel_multi_index(corner, grid.shape)), 0, mode="clip")
    return total.T
