"""Research tools on top of the solver: gradient checks, error bars and trajectory design."""

from .covariance import cramer_rao
from .design import design_trajectory
from .gradient_check import check_gradient
from .verdict import GradientCheck

__all__ = ["GradientCheck", "check_gradient", "cramer_rao", "design_trajectory"]
