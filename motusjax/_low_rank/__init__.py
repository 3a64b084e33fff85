"""The joint fit of low-rank motion, and the signal as a function of a few weights, which the tracker shares."""

from .fit import fit_low_rank
from .plan import plan_series, schedule
from .summary import without_empty_components
from .workers import Workers

__all__ = ["Workers", "fit_low_rank", "plan_series", "schedule", "without_empty_components"]
