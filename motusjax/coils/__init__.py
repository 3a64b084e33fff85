"""Receive arrays: whitening, compression and sensitivities."""

from ._calibrate import calibrate

__all__ = ["calibrate"]
