"""Where the data can see motion: at the reference's edges, as sharp as they were sampled.

A small displacement `e` changes the image `q` by `e . grad q`. By Parseval's theorem the data term then rises by the
sum of `|S|² |e . grad q|²`, with `q` filtered by the root of the samples' weights. That is the structure tensor of
optical flow.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._calibration.corrections import Coils, fitted_maps, fitted_reference
from .._core.arrays import AnyArray, along_axes, squared_modulus
from .._core.grid import Grid, tiling_grid
from .._core.image import Image
from .._core.pooling import shell_edges
from .._operator.resampling import resample
from .evidence import Evidence

_MOST_VOXELS = {2: 256, 3: 64}  # along one side


class Contrast(NamedTuple):
    """A small displacement `e` raises the data term by the sum over `voxels` of `e @ tensors @ e`.

    That takes k-space to be filled evenly within each shell, so that distant voxels do not alias.
    """

    tensors: Float[np.ndarray, "*shape d d"]
    voxels: Grid

    def sampled(self, count: int) -> tuple[Float[np.ndarray, "count d d"], Float[np.ndarray, "count d"]]:
        """Tensors and their places in mm that stand for all, drawn in proportion to their size."""
        tensors = self.tensors.reshape(self.voxels.size, *self.tensors.shape[-2:])
        sizes = np.trace(tensors, 0, 1, 2) + 1e-30
        chosen = np.searchsorted(sizes.cumsum(), (np.arange(count) + 0.5) / count * sizes.sum())
        places = np.stack(np.unravel_index(chosen, self.voxels.shape), -1) * self.voxels.spacing + self.voxels.origin
        return tensors[chosen] * (sizes.sum() / count / sizes[chosen])[:, None, None], places


def calibrated_contrast(reference: Image, coils: Coils | None, mask: AnyArray | None, evidence: Evidence) -> Contrast:
    if coils is None:
        return contrast_of(reference, None, mask, evidence)
    return contrast_of(fitted_reference(coils, reference), fitted_maps(coils), mask, evidence)


def contrast_of(reference: Image, maps: AnyArray | None, mask: AnyArray | None, evidence: Evidence) -> Contrast:
    """For the frames of `evidence` on average. The tensors add up to one along each axis."""
    from scipy.fft import dctn

    grid, edges = reference.grid, shell_edges(reference.grid)
    weight = (evidence.weight / (evidence.weight.sum(1, keepdims=True) + 1e-30)).sum(0)
    band = edges[np.flatnonzero(weight).max(initial=0) + 1]
    shape = np.clip(np.ceil(2 * band * grid.fov), 4, np.minimum(np.maximum(grid.shape, 4), _MOST_VOXELS[grid.ndim]))
    voxels = tiling_grid(grid, shape)

    def coarse(array: AnyArray) -> np.ndarray:
        return (
            np.asarray(resample(np.asarray(array), grid, voxels, ((True, True),) * grid.ndim)) * voxels.size / grid.size
        )

    image = coarse(reference.array)
    radius = np.sqrt(
        sum(np.ix_(*((np.arange(n) / 2 / fov) ** 2 for n, fov in zip(voxels.shape, grid.fov, strict=True))))
    )
    density = np.interp(radius, (edges[1:] + edges[:-1]) / 2, weight / np.diff(edges**grid.ndim))
    spectrum = dctn(image / np.abs(image).max(), norm="ortho") * np.sqrt(density / (density.max() or 1))
    slopes = np.stack([along_axes(spectrum, _cosines(voxels, axis)) for axis in range(grid.ndim)], -1)
    seen = np.ones(voxels.shape)
    if mask is not None:
        seen *= coarse(mask) ** 2
    if maps is not None:
        squares = squared_modulus(maps / np.abs(maps).max())
        power = np.maximum(coarse(squares.sum(0)), 0)
        fitted = evidence.evenness is not None and evidence.fitted.any()
        seen *= power / (1 + (np.median(evidence.evenness[evidence.fitted]) if fitted else 0) * power)  # type: ignore[index]
    tensors = (slopes[..., None].conj() * slopes[..., None, :]).real * seen[..., None, None]
    total = tensors.reshape(-1, grid.ndim, grid.ndim).sum(0)
    return Contrast(scaled(tensors, matrix_power(total, -0.5)), voxels)


def _cosines(voxels: Grid, derivative: int) -> list[Float[np.ndarray, "n n"]]:
    """The inverse cosine transform, differentiated along one axis. Differences would turn the edges' directions."""
    matrices = []
    for axis, (count, fov) in enumerate(zip(voxels.shape, voxels.fov, strict=True)):
        orders = np.arange(count)
        angles, norms = np.pi * np.outer(orders + 0.5, orders) / count, np.sqrt((1 + (orders > 0)) / count)
        matrices.append(norms * (-np.pi * orders / fov * np.sin(angles) if axis == derivative else np.cos(angles)))
    return matrices


def scaled(tensors: Float[np.ndarray, "... d d"], root: Float[np.ndarray, "d d"]) -> Float[np.ndarray, "... d d"]:
    """`root @ tensors @ root`, as one product: many small ones take ten times as long."""
    return (tensors.reshape(-1, root.size) @ np.kron(root.T, root)).reshape(tensors.shape)


def matrix_power(matrices: Float[np.ndarray, "... d d"], power: float) -> Float[np.ndarray, "... d d"]:
    """Of symmetric matrices, whose eigenvalues are kept above a billionth of the largest."""
    values, vectors = np.linalg.eigh(np.asarray(matrices, float))
    values = np.maximum(values, 1e-9 * values[..., -1:] + 1e-100)
    return (vectors * values[..., None, :] ** power) @ vectors.swapaxes(-1, -2)


def lumped(contrast: Contrast, nodes: Grid) -> Float[np.ndarray, "nodes d d"]:
    """Each voxel's tensor shared between the nodes around it."""
    axes = zip(nodes.axes, contrast.voxels.axes, nodes.spacing, strict=True)
    hats = [np.maximum(1 - np.abs(at[:, None] - voxels) / step, 0) for at, voxels, step in axes]
    return np.moveaxis(along_axes(contrast.tensors, hats).reshape(nodes.ndim, nodes.ndim, -1), -1, 0)
