"""From a reference and its motion to k-space."""

from .signal import CONSERVED, signal
from .sources import Source, SpectrumSource, VoxelSource

__all__ = ["CONSERVED", "Source", "SpectrumSource", "VoxelSource", "signal"]
