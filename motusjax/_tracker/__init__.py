"""Following motion in real time, one frame after another."""

from .estimate import Estimate
from .tracker import Tracker

__all__ = ["Estimate", "Tracker"]
