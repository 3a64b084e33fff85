"""The second stage of the operator: from the body as it is now to each coil's samples."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .._fourier import Lattice, Transform, grid_sum
from .._fourier.spectrum import roll_off
from .._inputs.grid import Grid, centred_grid
from .._models.base import grid_points
from .._support.arrays import AnyArray
from .edges import Faces, window
from .tissue import Body


class Scanner(eqx.Module):
    """All that stays in place while tissue moves.

    With coils the body is transformed once, to an image on `image_grid`. The maps multiply it there, so a further coil
    costs one transform from a regular grid and no interpolation.

    Attributes:
        maps: The coils' sensitivities on `image_grid`, or None for one uniform coil.
        grid: The reference's grid, whose open `faces` are as sharp as voxels of `sharpness` mm can carry.
        kernel: The width of an interpolation kernel on the transform's lattice, whose roll-off is to be divided out.
    """

    maps: Complex[AnyArray, "C *image"] | None
    image_grid: Grid | None = eqx.field(static=True)
    grid: Grid = eqx.field(static=True)
    faces: Faces = eqx.field(static=True)
    sharpness: tuple[float, ...] = eqx.field(static=True)
    transform: Transform = eqx.field(static=True)
    kernel: int | None = eqx.field(static=True, default=None)

    @property
    def coils(self) -> int:
        return 1 if self.maps is None else len(self.maps)

    def encode(self, body: Body, trajectory: Float[Array, "M d"]) -> Complex[Array, "C M"]:
        visible = self._visible if self.kernel or np.any(self.faces) else None
        if self.maps is None or self.image_grid is None:
            return body.spectrum(self.transform, trajectory, visible)[None]
        nodes = centred_grid(self.image_grid.shape, 1 / self.image_grid.fov)
        lattice = Lattice(nodes.shape, nodes.spacing, (0.0,) * nodes.ndim)
        whole = dataclasses.replace(self.transform, band=tuple(nodes.fov.tolist()), lattice=lattice)
        spectrum = body.spectrum(whole, grid_points(nodes).reshape(nodes.ndim, -1).T, visible).reshape(nodes.shape)
        image = jnp.fft.fftshift(jnp.fft.ifftn(jnp.fft.ifftshift(spectrum)))
        return grid_sum(self.transform, image[None] * self.maps, self.image_grid, trajectory)

    def _visible(self, points: Float[Array, "d N"]) -> Float[Array, " N"]:
        seen = window(points, self.grid, self.faces, self.sharpness)
        if self.kernel is not None:
            assert self.transform.lattice is not None
            for along, step in zip(points, self.transform.lattice.step, strict=True):
                seen = seen / roll_off(jnp.clip(along * step, -0.45, 0.45), self.kernel)
        return seen
