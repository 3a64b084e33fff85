"""The non-uniform Fourier sum behind one interface."""

from .lattice import Lattice, find_lattice
from .real_strengths import real_fourier_sum
from .spectrum import Spectrum
from .transform import BACKENDS, Transform, fourier_sum, grid_sum

__all__ = [
    "BACKENDS",
    "Lattice",
    "Spectrum",
    "Transform",
    "find_lattice",
    "fourier_sum",
    "grid_sum",
    "real_fourier_sum",
]
