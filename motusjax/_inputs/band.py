"""The band of frequencies that a reference can explain, and what a trajectory outside it probably means."""

import numpy as np
from jaxtyping import Float

from .grid import Grid

# A reference at half the data's resolution is ordinary; a mistake of units is usually a factor of 6 or more.
FAR_BEYOND = 3.0


def nyquist(grid: Grid) -> Float[np.ndarray, " d"]:
    """The highest frequency along each axis, in cycles/mm."""
    return 0.5 / np.array(grid.spacing)


def check_dimensions(components: int, grid: Grid) -> None:
    if components != grid.ndim:
        raise ValueError(
            f"The trajectory has {components} components but the reference is {grid.ndim}D: "
            "give one component for each axis of the reference."
        )


def check_band(highest: float, grid: Grid) -> None:
    """Refuse a trajectory whose largest coordinate, `highest`, is far beyond the reference's band."""
    if highest > FAR_BEYOND * nyquist(grid).max():
        raise ValueError(
            f"The trajectory reaches {highest:.4g}, far beyond the reference's band of {nyquist(grid).max():.4g} "
            f"cycles/mm. {units_hint(highest, grid)}"
        )


def units_hint(highest: float, grid: Grid) -> str:
    band = nyquist(grid).max()
    edges = {
        "cycles/voxel, from -0.5 to 0.5 (divide by the spacing)": 0.5,
        "radians/mm (divide by 2 pi)": 2 * np.pi * band,
        "radians/voxel, from -pi to pi (divide by 2 pi times the spacing)": np.pi,
        "cycles per field of view, as in BART (divide by the field of view in mm)": max(grid.shape) / 2,
        "cycles/m (divide by 1000)": 1e3 * band,
        "radians/m (divide by 2000 pi)": 2e3 * np.pi * band,
    }
    fitting = sorted((edge, name) for name, edge in edges.items() if edge / 16 <= highest <= 1.05 * edge)
    if not fitting:
        return "Convert it to cycles/mm, and check that the spacing is in mm."
    return "Its units look like " + ", or ".join(name for _, name in fitting[:3]) + "."
