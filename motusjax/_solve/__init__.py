"""Fitting a model to k-space: the problem, its levels, the objective and the optimisers."""

from .problem import Problem
from .solve import objective, solve

__all__ = ["Problem", "objective", "solve"]
