"""Motion models: from parameters to displacement."""

from .affine import Affine, AffineFamily, Rigid
from .base import Model
from .bspline import BSpline
from .low_rank import LowRank

# The models that a result file can name. Each one's fields are also its constructor's arguments.
BUILT_IN: dict[str, type[Model]] = {model.__name__: model for model in (Rigid, Affine, BSpline, LowRank)}

__all__ = ["BUILT_IN", "Affine", "AffineFamily", "BSpline", "LowRank", "Model", "Rigid"]
