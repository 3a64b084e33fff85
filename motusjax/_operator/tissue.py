"""The first stage of the operator: from the reference and a motion to the body as it is now.

The voxel at `r` goes to `T(r)` with the strength `q(r)`, times `det grad T(r)` if brightness is conserved. Its signal
is `sum_n strength[n] exp(-2 pi i k . T(r_n))`, which is Eq. 15 of the paper (docs/theory.md).
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from .._core.arrays import AnyArray, complex_dtype, determinant
from .._core.grid import Grid, grid_points
from .._models.model import Model, Parameters, affine_map_of, field_of
from .fourier.spectrum import Spectrum
from .fourier.transform import Transform, fourier_sum, real_fourier_sum

Visibility = Callable[[Float[Array, "d N"]], Float[Array, " N"]]


class PointBody(NamedTuple):
    """Voxels wherever the motion has put them, in mm."""

    strengths: Inexact[Array, " N"]
    points: Float[Array, "d N"]

    def spectrum(
        self, transform: Transform, trajectory: Float[Array, "M d"], visible: Visibility | None
    ) -> Complex[Array, " M"]:
        seen = self.strengths if visible is None else self.strengths * visible(self.points)
        if transform.type3_only:
            seen = seen.astype(complex_dtype())
        if jnp.iscomplexobj(seen) or (transform.gridded and transform.lattice is not None):
            return fourier_sum(transform, seen[None], self.points, trajectory)[0]
        return real_fourier_sum(transform, seen, self.points, trajectory)

    def excess(self, transform: Transform) -> Float[Array, ""]:
        """Beyond its extent the transform clips the points and goes flat; this slope leads a line search back."""
        extent = np.asarray(transform.extent, self.points.dtype)[:, None]
        beyond = jnp.where(jnp.abs(self.points) > extent, jnp.abs(self.points) - extent, 0)
        mass = jax.lax.stop_gradient(jnp.abs(self.strengths))
        return ((beyond**2).sum(0) * mass).sum() / jnp.maximum(mass.sum(), 1e-30)


class AffineBody(NamedTuple):
    """A reference whose spectrum `Q` is known, under `T(r) = A r + v`: `s(k) = exp(-2 pi i k . v) Q(A^T k)`."""

    reference: Spectrum
    strain: Float[Array, "d d"]
    translation: Float[Array, " d"]
    factor: Float[Array, ""] | float

    def spectrum(
        self, transform: Transform, trajectory: Float[Array, "M d"], visible: Visibility | None
    ) -> Complex[Array, " M"]:
        assert visible is None, "A spectrum has no voxels to hide."
        phase = 2 * jnp.pi * jnp.matmul(trajectory, self.translation, precision="highest")
        values = self.reference(trajectory + jnp.matmul(trajectory, self.strain, precision="highest"))[0]
        return values * jax.lax.complex(jnp.cos(phase), -jnp.sin(phase)) * self.factor

    def excess(self, transform: Transform) -> Float[Array, ""]:
        return jnp.zeros((), self.strain.dtype)


Body = PointBody | AffineBody


class TissueVoxels(eqx.Module):
    """For any motion: the reference resampled onto `voxels`, split by the mask. `grid` is the model's."""

    moving: Inexact[AnyArray, "*voxels"]
    still: Inexact[AnyArray, "*voxels"] | None
    voxels: Grid = eqx.field(static=True)
    grid: Grid = eqx.field(static=True)
    conserve: str = eqx.field(static=True)

    def moved(self, model: Model, parameters: Parameters) -> Body:
        field = field_of(model, parameters, self.grid, self.voxels)
        points = grid_points(self.voxels) + jnp.moveaxis(field.displacement, -1, 0)
        strengths = self.moving * field.determinant if self.conserve == "brightness" else self.moving
        return PointBody(jnp.ravel(strengths), points.reshape(self.grid.ndim, -1))

    def unmoved(self) -> Body:
        assert self.still is not None
        return PointBody(jnp.ravel(self.still), grid_points(self.voxels).reshape(self.grid.ndim, -1))


class TissueSpectrum(eqx.Module):
    """For affine motion: the reference's spectrum, whose cost does not grow with its voxels."""

    moving: Spectrum
    still: Spectrum | None
    grid: Grid = eqx.field(static=True)
    conserve: str = eqx.field(static=True)

    def moved(self, model: Model, parameters: Parameters) -> Body:
        strain, translation = affine_map_of(model, parameters, self.grid)
        growth = determinant(strain + np.eye(len(strain), dtype=strain.dtype)) if self.conserve == "brightness" else 1.0
        return AffineBody(self.moving, strain, translation, growth)

    def unmoved(self) -> Body:
        assert self.still is not None
        nothing = jnp.zeros((len(self.still.step),) * 2, self.still.table.real.dtype)
        return AffineBody(self.still, nothing, nothing[0], 1.0)


Tissue = TissueVoxels | TissueSpectrum
