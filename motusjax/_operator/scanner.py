"""The second stage of the operator: from the body as it is now to each coil's samples."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .._core import splines
from .._core.arrays import AnyArray, along_axes
from .._core.grid import Grid, centred_grid, grid_points
from .fourier.lattice import Lattice
from .fourier.spectrum import roll_off
from .fourier.transform import Transform, fourier_sum, grid_sum
from .resampling import Faces
from .tissue import Body, PointBody, Visibility

# The points whose spline coefficients are held at once: 64 for each coil in 3D.
_BLOCK_POINTS = 8192


class Scanner(eqx.Module):
    """All that stays in place while tissue moves.

        s_c(k) = sum_n strength[n] W(x_n) S_c(x_n) exp(-2 pi i k . x_n)

    `x_n` are the moved voxels, `W` is the `window` and `S_c` a coil's map, as in SENSE (Pruessmann et al., Magn. Reson.
    Med. 42, 1999). With `transform.type3_only` the sum is taken as written. Otherwise the body is transformed once, to
    an image on `image_grid`. The maps multiply it there, so a further coil costs one transform from a regular grid and
    no interpolation.

    Attributes:
        maps: The coils' sensitivities on `image_grid`, or None for one uniform coil.
        grid: The reference's grid, whose open `faces` are as sharp as voxels of `sharpness` mm can carry.
        kernel: The width of an interpolation kernel on the transform's lattice, whose roll-off is to be divided out.
        shift: How far the whole patient has moved against the edges and the maps, in mm. The samples stay in the
            patient's frame: they lack the shift's phase ramp, and so change slowly with it.
    """

    maps: Complex[AnyArray, "C *image"] | None
    image_grid: Grid | None = eqx.field(static=True)
    grid: Grid = eqx.field(static=True)
    faces: Faces = eqx.field(static=True)
    sharpness: tuple[float, ...] = eqx.field(static=True)
    transform: Transform = eqx.field(static=True)
    kernel: int | None = eqx.field(static=True, default=None)
    shift: Float[AnyArray, " d"] | None = None

    @property
    def coils(self) -> int:
        return 1 if self.maps is None else len(self.maps)

    def encode(self, body: Body, trajectory: Float[Array, "M d"]) -> Complex[Array, "C M"]:
        visible = self._visibility
        if self.maps is None or self.image_grid is None:
            return body.spectrum(self.transform, trajectory, visible)[None]
        if self.transform.type3_only:
            assert isinstance(body, PointBody), "A spectrum has no voxels."
            maps = _maps_at(self.maps, self.image_grid, self._in_scanner(body.points))
            strengths = body.strengths if visible is None else body.strengths * visible(body.points)
            return fourier_sum(self.transform, maps * strengths[None], body.points, trajectory)
        return self.coil_samples(self.image(body), trajectory)

    def image(self, body: Body) -> Complex[Array, "*image"]:
        """The body on `image_grid`, as far as the edges show it."""
        assert self.image_grid is not None
        nodes = centred_grid(self.image_grid.shape, 1 / self.image_grid.fov)
        lattice = Lattice(nodes.shape, nodes.spacing, (0.0,) * nodes.ndim)
        whole = dataclasses.replace(self.transform, band=tuple(nodes.fov.tolist()), lattice=lattice)
        k = grid_points(nodes).reshape(nodes.ndim, -1).T
        spectrum = self._shifted(body.spectrum(whole, k, self._visibility)[None], k, 1).reshape(nodes.shape)
        return jnp.fft.fftshift(jnp.fft.ifftn(jnp.fft.ifftshift(spectrum)))

    def coil_samples(self, image: Complex[Array, "*image"], trajectory: Float[Array, "M d"]) -> Complex[Array, "C M"]:
        assert self.maps is not None and self.image_grid is not None
        return self._shifted(
            grid_sum(self.transform, image[None] * self.maps, self.image_grid, trajectory), trajectory, -1
        )

    @property
    def _visibility(self) -> Visibility | None:
        return self._visible if self.kernel or np.any(self.faces) else None

    def _shifted(
        self, samples: Complex[Array, "C M"], trajectory: Float[Array, "M d"], sign: int
    ) -> Complex[Array, "C M"]:
        if self.shift is None:
            return samples
        return samples * jnp.exp(-2j * np.pi * sign * jnp.matmul(trajectory, self.shift, precision="highest"))[None]

    def _in_scanner(self, points: Float[Array, "d N"]) -> Float[Array, "d N"]:
        return points if self.shift is None else points + self.shift[:, None]

    def _visible(self, points: Float[Array, "d N"]) -> Float[Array, " N"]:
        seen = window(self._in_scanner(points), self.grid, self.faces, self.sharpness)
        if self.kernel is not None:
            assert self.transform.lattice is not None
            for along, step in zip(points, self.transform.lattice.step, strict=True):
                seen = seen / roll_off(jnp.clip(along * step, -0.45, 0.45), self.kernel)
        return seen


def _maps_at(maps: Complex[AnyArray, "C *shape"], grid: Grid, points: Float[Array, "d N"]) -> Complex[Array, "C N"]:
    """The periodic cubic spline through the maps, whose coefficients `c` solve `(c[n-1] + 4 c[n] + c[n+1]) / 6 = S[n]`.

    See Unser, IEEE Signal Process. Mag. 16, 1999.
    """
    prefilters = []
    for count in grid.shape:
        sampling = sum(np.roll(np.eye(count), tap, 0) * share / 6 for tap, share in ((-1, 1), (0, 4), (1, 1)))
        prefilters.append(np.linalg.inv(sampling)[np.arange(-1, count + 2) % count].astype(points.dtype))
    coefficients = jnp.moveaxis(along_axes(jnp.moveaxis(maps, 0, -1), prefilters), 0, -1)
    origin, spacing = (np.asarray(values, points.dtype)[:, None] for values in (grid.origin, grid.spacing))
    one = jax.checkpoint(lambda position: splines.evaluate(coefficients, position))
    return jax.lax.map(one, ((points - origin) / spacing).T, batch_size=_BLOCK_POINTS).T


# Tissue that enters and leaves the field of view.
# Where the body is cut by a face of the field of view, the face is *open*: the reference is continued beyond it, and
# the scanner sees whatever lies inside after the motion, through a window that does not move.


def window(points: Float[Array, "d N"], grid: Grid, faces: Faces, spacing: tuple[float, ...]) -> Float[Array, " N"]:
    """One inside the field of view and zero beyond its open faces, as sharp as voxels of `spacing` can carry."""
    seen = jnp.ones_like(points[0])
    for along, (lower, upper), low, fov, step in zip(points, faces, grid.low, grid.fov, spacing, strict=True):
        if lower or upper:
            # The direction into the field of view from the nearer open face.
            inward = jnp.where(along < float(low + fov / 2), 1.0, -1.0) if lower and upper else 1.0 if lower else -1.0
            seen *= _step((inward * (along - float(low + fov / 2)) + float(fov / 2)) * (1 / (0.55 * step)))
    return seen


@jax.custom_jvp
def _step(u: Array) -> Array:
    """A Gaussian edge, sharpened so that its blur vanishes to second order in frequency."""
    u = jnp.clip(u, -6, 6)
    return 0.5 + 0.5 * jax.lax.erf(u * 0.5**0.5) + u * jnp.exp(-0.5 * u**2) * (8 * np.pi) ** -0.5


@_step.defjvp
def _step_change(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """The slope in closed form, which is far cheaper than differentiating the clip and each term."""
    u = jnp.clip(primals[0], -6, 6)
    return _step(primals[0]), tangents[0] * (jnp.exp(-0.5 * u**2) * (3 - u**2) * (8 * np.pi) ** -0.5)
