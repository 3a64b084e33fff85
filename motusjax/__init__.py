"""3D body motion straight from a sliver of MRI k-space and one reference image."""

from ._grid import Grid
from ._image import Geometry, Image
from ._kspace import KSpace

__all__ = ["Geometry", "Grid", "Image", "KSpace"]
