"""Sampling patterns, as `(M, d)` arrays in cycles/mm.

For a series of radial frames, make all the spokes at once and reshape them to `(frames, -1, d)`.
"""

import numpy as np
from jaxtyping import Float

from ._core.arrays import positive_number, whole_number
from ._core.grid import Grid, centred_grid

__all__ = ["cartesian", "golden_angle", "golden_means", "spiral", "stack_of_stars"]


def cartesian(grid: Grid, undersampling: float = 1) -> Float[np.ndarray, "M d"]:
    """The central block of the k-space of `grid`, equally wide in cycles/mm on each axis where the grid allows.

    Args:
        grid: The image's grid, `image.grid`.
        undersampling: The ratio of voxels to samples, met as closely as whole rows allow.
    """
    if not isinstance(grid, Grid):
        raise TypeError(f"grid must be an image's grid (image.grid), not {type(grid).__name__}.")
    if positive_number(undersampling, "undersampling") < 1:
        raise ValueError(
            f"undersampling is the ratio of voxels to samples and must be at least 1, not {undersampling}."
        )
    shape, full = np.array(grid.shape, float), np.zeros(grid.ndim, bool)
    block = shape
    # An axis that runs out of rows hands its share to the others.
    while not full.all():
        spare = grid.size / undersampling / shape[full].prod()
        block = np.where(full, shape, grid.fov * (spare / grid.fov[~full].prod()) ** (1 / (~full).sum()))
        if (block <= shape).all():
            break
        full |= block > shape
    counts = np.clip(np.round(block), 1, shape).astype(int)
    return centred_grid(counts, 1 / grid.fov).points.reshape(-1, grid.ndim)


def golden_angle(spokes: int, samples: int, resolution: float) -> Float[np.ndarray, "M 2"]:
    """2D spokes through the centre, each turned 111.25 degrees from the last.

    Args:
        spokes: The number of spokes.
        samples: The samples on each.
        resolution: The detail that a spoke resolves, in mm: it reaches `0.5 / resolution` cycles/mm.
    """
    angles = np.arange(whole_number(spokes, "spokes")) * np.pi * (np.sqrt(5) - 1) / 2
    return _spokes(np.stack([np.cos(angles), np.sin(angles)], -1), samples, resolution)


def golden_means(spokes: int, samples: int, resolution: float) -> Float[np.ndarray, "M 3"]:
    """3D spokes of which any consecutive run covers the sphere evenly. The arguments are those of `golden_angle`."""
    # The two golden means are x² and x, for the real root of x³ + x = 1.
    mean = np.cbrt(0.5 + np.sqrt(31 / 108)) + np.cbrt(0.5 - np.sqrt(31 / 108))
    index = np.arange(whole_number(spokes, "spokes"))
    return _spokes(_directions(index * mean**2 % 1, 2 * np.pi * index * mean), samples, resolution)


def stack_of_stars(
    spokes: int, samples: int, resolution: float, *, partitions: int, thickness: float
) -> Float[np.ndarray, "M 3"]:
    """Golden-angle spokes in the first two axes, Cartesian in the third. Each angle takes all partitions in turn.

    Args:
        spokes: The number of angles.
        samples: The samples on each spoke.
        resolution: The detail in the plane, in mm.
        partitions: The number of steps along the third axis.
        thickness: The field of view along the third axis, in mm.
    """
    stars = golden_angle(spokes, samples, resolution).reshape(spokes, 1, samples, 2)
    stack = np.zeros((spokes, whole_number(partitions, "partitions"), samples, 3))
    stack[..., :2] = stars
    stack[..., 2] = (np.arange(partitions)[:, None] - partitions // 2) / positive_number(thickness, "thickness")
    return stack.reshape(-1, 3)


def spiral(samples: int, resolution: float, *, turns: float = 7.0) -> Float[np.ndarray, "M 3"]:
    """One 3D shot that winds outward from the centre while it swings between the poles.

    Args:
        samples: The number of samples.
        resolution: The detail that its end resolves, in mm.
        turns: The turns about the third axis.
    """
    time = np.linspace(0, 1, whole_number(samples, "samples", 2))
    azimuth = 2 * np.pi * positive_number(turns, "turns") * time
    directions = _directions(np.sin(azimuth * (3 - np.sqrt(5)) / 2), azimuth)
    return directions * time[:, None] * 0.5 / positive_number(resolution, "resolution")


def _directions(height: Float[np.ndarray, " n"], azimuth: Float[np.ndarray, " n"]) -> Float[np.ndarray, "n 3"]:
    radius = np.sqrt(1 - height**2)
    return np.stack([radius * np.cos(azimuth), radius * np.sin(azimuth), height], -1)


def _spokes(directions: Float[np.ndarray, "n d"], samples: int, resolution: float) -> Float[np.ndarray, "M d"]:
    count = whole_number(samples, "samples", 2)
    radii = (np.arange(count) - count // 2) / (count * positive_number(resolution, "resolution"))
    return (directions[:, None] * radii[:, None]).reshape(-1, directions.shape[1])
