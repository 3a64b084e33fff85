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
from ._reference import breathing_signal, reconstruct_image, reconstruct_raw
from ._report import report
from ._result import Result, load
from ._simulate import simulate
from ._solve import Problem, objective, solve
from ._status import Status
from ._tracker import Estimate, Tracker

__all__ = [
    "Affine",
    "BSpline",
    "Bending",
    "Coils",
    "Curvature",
    "Estimate",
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
    "Tracker",
    "VolumeChange",
    "check_gradient",
    "breathing_signal",
    "choose_penalties",
    "coils",
    "cramer_rao",
    "design_trajectory",
    "io",
    "load",
    "objective",
    "phantoms",
    "reconstruct",
    "reconstruct_image",
    "reconstruct_raw",
    "report",
    "signal",
    "simulate",
    "solve",
    "trajectories",
]
