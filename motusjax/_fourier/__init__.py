"""The non-uniform Fourier sum behind one interface."""

from .lattice import Lattice, find_lattice
from .spectrum import Spectrum
from .transform import BACKENDS, Transform, backend_on, fourier_sum

__all__ = ["BACKENDS", "Lattice", "Spectrum", "Transform", "backend_on", "find_lattice", "fourier_sum"]
