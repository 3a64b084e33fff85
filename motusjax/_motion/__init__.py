"""Using a motion: transform, invert, warp."""

from .inversion import Inversion
from .motion import Motion

__all__ = ["Inversion", "Motion"]
