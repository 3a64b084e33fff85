"""What calibration found out about a scanner, and how it is applied to k-space. `motusjax.coils` estimates it."""

from .coils import Coils
from .corrections import Corrections
from .outside import OutsideSignal

__all__ = ["Coils", "Corrections", "OutsideSignal"]
