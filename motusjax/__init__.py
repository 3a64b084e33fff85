"""3D body motion straight from a sliver of MRI k-space and one reference image."""

from . import coils, io, phantoms, trajectories
from ._app.report.page import report
from ._app.warping import accumulate, warp
from ._calibration.corrections import Coils, Corrections
from ._calibration.navigator import breathing_signal
from ._core.gradient_check import GradientCheck, check_gradient
from ._core.grid import Grid
from ._core.image import Geometry, Image
from ._core.kspace import KSpace
from ._fit.cramer_rao import cramer_rao, design_trajectory
from ._fit.image import reconstruct_image
from ._fit.problem import Problem
from ._fit.raw import reconstruct_raw
from ._fit.reconstruct import choose_penalties, reconstruct
from ._fit.result import Result, load
from ._fit.solve import objective, solve
from ._fit.tracker.tracker import Estimate, Tracker
from ._models.affine import Affine, Rigid
from ._models.bspline import BSpline
from ._models.field import Field
from ._models.low_rank import LowRank
from ._models.model import Model
from ._models.penalties import Bending, Curvature, Folding, Penalty, Sliding, TotalVariation, VolumeChange
from ._motion.inversion import Inversion
from ._motion.motion import Motion
from ._operator.encoding import Encoding
from ._operator.signal import signal
from ._posterior.verdicts import Status
from .phantoms._simulate import simulate

__all__ = [
    "Affine",
    "BSpline",
    "Bending",
    "Coils",
    "Corrections",
    "Curvature",
    "Encoding",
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
    "accumulate",
    "breathing_signal",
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
    "reconstruct_image",
    "reconstruct_raw",
    "report",
    "signal",
    "simulate",
    "solve",
    "trajectories",
    "warp",
]
