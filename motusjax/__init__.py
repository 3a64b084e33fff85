"""3D body motion straight from a sliver of MRI k-space and one reference image."""

from . import coils, io, phantoms, trajectories
from ._analysis import GradientCheck, check_gradient, cramer_rao, design_trajectory
from ._choose import choose_penalties
from ._coil_mixing import Coils
from ._field import Field
from ._forward import signal
from ._grid import Grid
from ._image import Geometry, Image
from ._kspace import KSpace
from ._models import Affine, BSpline, LowRank, Model, Rigid
from ._motion import Inversion, Motion
from ._penalties import Bending, Curvature, Folding, Penalty, Sliding, TotalVariation, VolumeChange
from ._reconstruct import reconstruct
from ._report import report
from ._result import Result, load
from ._simulate import simulate
from ._solve import Problem, objective, solve
from ._status import Status

__all__ = [
    "Affine",
    "BSpline",
    "Bending",
    "Coils",
    "Curvature",
    "Field",
    "Folding",
    "Geometry",
    "GradientCheck",
    "Grid",
    "Image",
    "Inversion",
    "KSpace",
    "LowRank",
    "Model",
    "Motion",
    "Penalty",
    "Problem",
    "Result",
    "Rigid",
    "Sliding",
    "Status",
    "TotalVariation",
    "VolumeChange",
    "check_gradient",
    "choose_penalties",
    "coils",
    "cramer_rao",
    "design_trajectory",
    "io",
    "load",
    "objective",
    "phantoms",
    "reconstruct",
    "report",
    "signal",
    "simulate",
    "solve",
    "trajectories",
]
