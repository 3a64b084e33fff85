"""The tracker: a few Gauss-Newton steps for each new frame."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike, Float

from .._corrections import Coils
from .._forward.data_term import Samples
from .._inputs.grid import anatomical_length
from .._inputs.image import Image, require_image
from .._low_rank.weights import Local, Weights, fit_weights
from .._models import LowRank, Rigid
from .._motion import Motion
from .._solve.summary import POOR_FIT
from .._support.arrays import numeric, real_dtype
from .covariance import covariance
from .estimate import Estimate
from .monitor import Monitor
from .sampling import Sampler, Sampling
from .setup import set_up

_STEPS = 8
# The signal is linear over a step of this share of the resolution.
_SHORT_STEP = 0.01
# In anatomical lengths: the resolutions through which a lost tracker searches, and the least unexplained motion that
# is worth a flag.
_SEARCH, _LEAST_FLAGGED = (3.0, 1.2, 0.5), 1 / 18


class _Fit(NamedTuple):
    weights: Weights
    local: Local
    cost: float
    unit: float
    explained: bool


class Tracker:
    """Estimates the motion of new frames from their samples alone, as they arrive.

    Building it does the heavy work and compiles. `update` then takes any number of samples on any trajectory.

    Args:
        reference: The image that moves.
        motion: Low-rank motion, whose components are kept and whose weights say what to expect. Or rigid motion,
            from whose last frame tracking begins.
        trajectory: The `(M, d)` or `(frames, M, d)` samples to come, or some like them. A narrow band builds and
            tracks faster.
        resolution: The finest detail to use, in mm; samples beyond it are left out. By default it follows the model.
        coils: The calibration, `result.coils`. It holds the coils and the corrections for the scanner's flaws.
        model_error: The share of a point's displacement by which the model itself may be wrong along each axis,
            for `Estimate.uncertainty`. By default 0.05 for low-rank motion and 0 for rigid.
        mask: As for the fit, like `conserve`, `edges`, `ramp` and `backend`. See `Problem`.
    """

    def __init__(
        self,
        reference: Image,
        motion: Motion,
        *,
        trajectory: ArrayLike | None = None,
        resolution: float | None = None,
        coils: Coils | None = None,
        model_error: float | None = None,
        mask: ArrayLike | Image | None = None,
        conserve: str = "brightness",
        edges: str = "auto",
        ramp: bool = True,
        backend: str = "auto",
    ) -> None:
        grid = require_image(reference).grid
        _check_motion(motion, reference)
        if coils is not None and not isinstance(coils, Coils):
            raise TypeError(f"coils must be a motusjax.Coils, such as result.coils, not {type(coils).__name__}.")
        usual_error = 0.05 * isinstance(motion.model, LowRank)
        share = numeric(usual_error if model_error is None else model_error, "model_error", real=True)
        if share.ndim or share < 0:
            raise ValueError(f"model_error must be one number that is not negative, not {model_error!r}.")
        k = None if trajectory is None else np.asarray(numeric(trajectory, "trajectory", real=True))
        if k is not None and (k.ndim not in (2, 3) or not k.size):
            raise ValueError(f"trajectory must have shape (M, {grid.ndim}) or (frames, M, {grid.ndim}), not {k.shape}.")
        options = {"mask": mask, "conserve": conserve, "edges": edges, "backend": backend}
        planned = None if k is None else k.reshape(-1, k.shape[-1])
        self._setup = set_up(reference, motion, planned, resolution, coils, options)
        self._sampler = Sampler(self._setup, grid, coils or Coils(np.eye(1)), bool(ramp))
        self._grid, self._length, self._model_error = grid, anatomical_length(grid), float(share)
        self._leaves, self._structure = jax.tree.flatten(Motion(motion.model, motion.parameters[:1], grid))
        self.reset()

    def reset(self) -> None:
        """Forget the frames so far: where the body was, and what residual is usual."""
        self._last: Weights | None = None
        self._monitor = Monitor((_LEAST_FLAGGED * self._length) ** 2)

    def update(
        self,
        samples: ArrayLike,
        trajectory: ArrayLike,
        *,
        weights: ArrayLike | None = None,
        readouts: ArrayLike | None = None,
    ) -> Estimate:
        """The motion of one new frame. A frame that is empty or holds NaN is flagged, and raises no error.

        Args:
            samples: `(M,)`, or `(coils, M)`.
            trajectory: `(M, d)`, in cycles/mm. One that was seen lately costs less.
            weights: `(M,)` factors on each sample's squared residual, as in `KSpace`.
            readouts: As in `KSpace`. Only corrections need them.
        """
        values, k = self._checked(samples, trajectory)
        sampling, prior = self._sampler.of(k, readouts), self._setup.prior
        frame = self._sampler.samples(values, sampling, weights)
        if frame is None:
            return self._estimate(prior.mean[None], partial(np.linalg.inv, prior.precision), 1.0, flagged=True)

        fit = None if self._last is None else self._refine(sampling, frame, self._last)
        if fit is None or not fit.explained:
            anew = self._refine(sampling, frame, self._search(sampling, frame))
            fit = anew if fit is None or anew.cost < fit.cost else fit
        fit = self._beyond_table(sampling, frame, fit)
        if fit.explained:
            self._last = fit.weights
            self._monitor.accept(fit.cost, fit.unit)
        spread = partial(covariance, fit.local, frame, self._grid, prior)
        measured = frame.measured
        residual = (fit.cost / np.vdot(measured, measured).real) ** 0.5
        return self._estimate(fit.weights, spread, float(residual), flagged=not fit.explained)

    def _checked(self, samples: ArrayLike, trajectory: ArrayLike) -> tuple[np.ndarray, Float[np.ndarray, "M d"]]:
        values, k, coils = np.asarray(samples), np.asarray(trajectory), self._sampler.channels
        if values.dtype.kind not in "iufc" or k.dtype.kind not in "iuf":
            raise TypeError(f"samples must be numbers and trajectory real numbers, not {values.dtype} and {k.dtype}.")
        k = k[0] if k.ndim == 3 and len(k) == 1 else k
        if k.ndim != 2 or not k.size or values.shape[-1:] != k.shape[:1]:
            raise ValueError(f"One frame has samples (M,) and a trajectory (M, d), not {values.shape} and {k.shape}.")
        if values.size != coils * len(k):
            raise ValueError(
                f"samples has shape {values.shape}, but the tracker expects {(coils, len(k))}: give one frame at a "
                "time, and for several coils build the tracker with coils=result.coils."
            )
        return values.reshape(coils, -1), k

    def _refine(self, sampling: Sampling, frame: Samples, start: Weights, exact: bool = False) -> _Fit:
        response = self._setup.exact if exact else self._setup.fast
        expansion = response.at(sampling.trajectory) if exact else sampling.expansion
        bounds, short = (response.low, response.high), _SHORT_STEP * 0.5 / max(self._setup.band)
        weights, local = fit_weights(expansion, frame, start, self._setup.prior, bounds, _STEPS, short)
        cost, unit = (
            float(local.cost[0]),
            float(frame.values.shape[1] * (frame.root_weights**2).sum() * abs(local.gain[0]) ** 2),
        )
        explained = unit > 0 and self._monitor.allows(cost, unit) and _shows_organs(sampling, frame, local)
        return _Fit(weights, local, cost, unit, explained)

    def _search(self, sampling: Sampling, frame: Samples) -> Weights:
        """From the middle of the prior, through blurred samples, which capture large motion."""
        fast, prior = self._setup.fast, self._setup.prior
        weights = prior.mean[None]
        for resolution in _SEARCH:
            blur = 1 / (1 + (sampling.square * (2 * resolution * self._length) ** 2) ** 2)
            blurred = frame._replace(root_weights=frame.root_weights * blur)
            weights = fit_weights(sampling.expansion, blurred, weights, prior, (fast.low, fast.high), _STEPS // 2)[0]
        return weights

    def _beyond_table(self, sampling: Sampling, frame: Samples, fit: _Fit) -> _Fit:
        """Weights that press on the table's edge go on with the exact model, unless the frame is beyond hope."""
        fast = self._setup.fast
        if ((fit.weights > fast.low) & (fit.weights < fast.high)).all() or not _shows_organs(
            sampling, frame, fit.local
        ):
            return fit
        return self._refine(sampling, frame, fit.weights, exact=True)

    def _estimate(self, weights: Weights, spread: Callable[[], np.ndarray], residual: float, flagged: bool) -> Estimate:
        # Motion's constructor would spend as long on its checks as the fit takes.
        motion = jax.tree.unflatten(self._structure, [*self._leaves[:-1], weights.astype(real_dtype())])
        return Estimate(motion, residual, flagged, spread, self._model_error)


def _shows_organs(sampling: Sampling, frame: Samples, local: Local) -> bool:
    """Whether the model explains most of the coarse samples, as `reconstruct` asks of a frame."""
    coarse = np.tile(sampling.coarse, frame.values.shape[1])
    measured = frame.measured[0, coarse]
    left = measured - local.gain[0] * local.columns[0, 0, coarse]
    return bool(np.vdot(left, left).real <= POOR_FIT**2 * np.vdot(measured, measured).real)


def _check_motion(motion: Motion, reference: Image) -> None:
    if not isinstance(motion, Motion):
        raise TypeError(f"motion must be a motusjax.Motion, such as result.motion, not {type(motion).__name__}.")
    if not isinstance(motion.model, LowRank | Rigid):
        raise ValueError(
            f"{type(motion.model).__name__} motion cannot be tracked: fit LowRank or Rigid (--model lowrank or rigid)."
        )
    if isinstance(motion.model, LowRank) and motion.model.components is None:
        raise ValueError("The motion has no components: give the motion that reconstruct fitted.")
    if not len(motion):
        raise ValueError("The motion has no frames: give at least one.")
    # Knots are laid out from the grid, so components would shift on another one.
    alike = motion.grid.shape == reference.shape and np.allclose(motion.grid.spacing, reference.spacing, 1e-4)
    if not (alike or (isinstance(motion.model, Rigid) and motion._covers(reference.grid))):
        raise ValueError("The motion belongs to another grid than the reference: give the one that it was fitted to.")
