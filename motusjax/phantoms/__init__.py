"""Objects with known motion, whose k-space is made independently of the solver."""

from ._base import Phantom
from ._coils import coil_array
from ._gaussians import gaussians
from ._head import head
from ._torso import breathing, torso

__all__ = ["Phantom", "breathing", "coil_array", "gaussians", "head", "torso"]
