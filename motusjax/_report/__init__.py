"""Results to look at."""

from .page import report

__all__ = ["report"]
