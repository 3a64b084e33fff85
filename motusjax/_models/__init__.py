"""Motion models: from parameters to displacement."""

from .affine import Affine, Rigid, is_rigid
from .base import Model, is_affine
from .bspline import BSpline
from .low_rank import LowRank, is_low_rank

# The models that a result file can name. Each one's fields are also its constructor's arguments.
BUILT_IN: dict[str, type[Model]] = {model.__name__: model for model in (Rigid, Affine, BSpline, LowRank)}

__all__ = ["BUILT_IN", "Affine", "BSpline", "LowRank", "Model", "Rigid", "is_affine", "is_low_rank", "is_rigid"]
