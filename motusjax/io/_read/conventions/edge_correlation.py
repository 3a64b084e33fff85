"""How alike the edges of the data's own image and of the reference are.

It needs enough samples for an image. In return it is blind to phase, coils and contrast, and tries all axes at once.
"""

import itertools

import numpy as np
from jaxtyping import Float

from ...._core.edge_directions import edge_directions
from ...._core.grid import Grid, centred_grid
from ...._core.image import Image
from ...._core.pooling import Pool, density_weights
from ...._operator.fourier.grid_transform import GridTransform
from ...._operator.resampling import resample

Axes = tuple[tuple[int, ...], tuple[int, ...]]

# In cycles across the widest field of view, for 2D and 3D: the band of the images, and the least that will do.
_BAND, _LEAST_BAND = {2: 24.0, 3: 12.0}, {2: 10.0, 3: 6.0}
# The largest shift searched, as a share of the widest field of view.
_SHIFT = 0.12
# A ball of k-space is covered if samples fill this share of its cells. Coils make up for the rest.
_COVERED = 0.8


def edge_correlations(pool: Pool, reference: Image) -> dict[Axes, float]:
    """A correlation for each order and direction in which the image's axes could be the reference's, or for none."""
    from scipy import fft

    grid, width = reference.grid, reference.grid.fov.max()
    pool = pool.where(np.linalg.norm(pool.trajectory, axis=1) <= _BAND[grid.ndim] / width)
    if not pool.samples.any():
        return {}
    density = density_weights(pool.trajectory * grid.fov, pool.weights)
    band = min(1.3 * _covered_radius(pool, density, grid), _BAND[grid.ndim] / width)
    if band * width < _LEAST_BAND[grid.ndim]:
        return {}
    # Odd, so that reversing an axis keeps its centre.
    count = 2 * int(1.3 * band * width) + 1
    cube = centred_grid([count] * grid.ndim, [(1 + _SHIFT) * width / count] * grid.ndim)  # type: ignore[arg-type]
    taper = np.maximum(1 - (np.linalg.norm(pool.trajectory, axis=1) / band) ** 4, 0)
    images = GridTransform(cube, pool.trajectory, len(pool.samples), 1e-2).adjoint(
        pool.samples / np.abs(pool.samples).max() * density * taper
    )
    own = np.linalg.norm(images, axis=0)

    # The faces of the field of view look alike whichever way round they are.
    inside = (np.abs(cube.points) < grid.fov / 2 - cube.spacing).all(-1)
    known = np.asarray(
        resample(np.abs(reference.array / np.abs(reference.array).max()), grid, cube, ((True, True),) * grid.ndim)
    )
    if not inside.any():
        return {}
    expected, axes = edge_directions(known) * inside, tuple(range(1, grid.ndim + 1))
    shape = [fft.next_fast_len(count + int(_SHIFT * count), real=True)] * grid.ndim
    spectrum, window = fft.rfftn(expected, shape, axes).conj(), fft.rfftn(inside.astype(np.float32), shape).conj()
    shifts = np.ix_(*[np.arange(-int(_SHIFT * count), int(_SHIFT * count) + 1)] * grid.ndim)
    edges, pairs = edge_directions(own), list(itertools.combinations_with_replacement(range(grid.ndim), 2))
    found = {}
    for order, flips in itertools.product(
        itertools.permutations(range(grid.ndim)), itertools.product((1, -1), repeat=grid.ndim)
    ):
        turned = np.stack(
            [
                flips[i] * flips[j] * edges[pairs.index((min(order[i], order[j]), max(order[i], order[j])))]
                for i, j in pairs
            ]
        )
        turned = turned.transpose(0, *np.add(order, 1))[:, *(slice(None, None, flip) for flip in flips)]
        products = fft.irfftn((fft.rfftn(turned, shape, axes) * spectrum).sum(0), shape)[shifts]
        powers = fft.irfftn(fft.rfftn((turned**2).sum(0), shape) * window, shape)[shifts]
        found[order, flips] = float((products / np.sqrt(np.maximum(powers * (expected**2).sum(), 1e-30))).max())
    return found


def _covered_radius(pool: Pool, density: Float[np.ndarray, " M"], grid: Grid) -> float:
    """In cycles/mm."""
    limits = np.minimum(np.array(grid.shape) // 2, np.ceil(np.abs(pool.trajectory).max() * grid.fov)).astype(int)
    step, nodes = 1 / grid.fov.max(), centred_grid(2 * limits + 1, 1 / grid.fov).points
    cells = np.bincount(np.rint(np.linalg.norm(nodes, axis=-1) / step).astype(int).ravel())
    filled = np.bincount(np.rint(np.linalg.norm(pool.trajectory, axis=1) / step).astype(int), density, len(cells))
    return float(step * np.flatnonzero(filled[: len(cells)].cumsum() >= _COVERED * cells.cumsum()).max(initial=0))
