"""From a reference and its motion to k-space: tissue moves, the scanner encodes it, and the data term compares."""

from .operator import Operator, Sampled
from .scanner import Scanner
from .signal import CONSERVED, signal
from .tissue import TissueSpectrum, TissueVoxels

__all__ = ["CONSERVED", "Operator", "Sampled", "Scanner", "TissueSpectrum", "TissueVoxels", "signal"]
