"""Receive arrays: whitening, compression and sensitivities."""

from ._calibration.calibrate import calibrate

__all__ = ["calibrate"]
