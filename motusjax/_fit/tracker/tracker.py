"""The tracker: a few Gauss-Newton steps for each new frame, with the components held.

A frame's parameters `p` are its weights and the patient's shift. They minimise

    |y - gain s(p)|² / noise + (p - mean)ᵀ precision (p - mean),

where the prior of the weights comes from the training frames, and that of the shift from a Kalman filter. After
real-time MR-MOTUS: Huttinga et al., IEEE TMI 41:332, 2022.
"""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..._calibration.corrections import Coils
from ..._core.arrays import changed, numeric, real_dtype, squared_modulus
from ..._core.devices import on_device
from ..._core.grid import anatomical_length
from ..._core.image import Image
from ..._core.pooling import shell_of
from ..._motion.motion import Motion, checked_points, point_maps
from ..._operator.data_term import Samples
from ..._posterior.evidence import residual_scatter, shell_sums
from ..._posterior.uncertainty import ModelError, deviations
from ..._posterior.verdicts import POOR_FIT
from ..low_rank.weights import Linearisation, Prior, Weights, fit_weights
from ..result import Result
from .drift import Drift
from .monitor import Monitor, Residual
from .prediction import Predictor
from .sampling import Sampler, Sampling
from .setup import (
    DEFAULT_CONSERVE,
    DEFAULT_EDGES,
    DEFAULT_RAMP,
    DEFAULT_RELEARN,
    checked_training,
    expansion_of,
    model_error_of,
    set_up,
    training_evidence,
)

_STEPS = 8
# The signal is linear over a step of this share of the resolution.
_SHORT_STEP = 0.01
# In anatomical lengths: the resolutions through which a lost tracker searches, and the least unexplained motion that
# is worth a flag.
_SEARCH, _LEAST_FLAGGED = (3.0, 1.2, 0.5), 1 / 18
# A sudden shift is believed if it leaves at most this share of the cost.
_SHIFT_COST_RATIO = 0.8


@dataclass(frozen=True, eq=False)
class Estimate:
    """One tracked frame. `Tracker.update` and `Tracker.predict` make it.

    Attributes:
        motion: The most probable motion, with one frame. Its `times` hold the frame's, if that was given.
        residual: The weighted residual, relative to the weighted samples.
        flagged: The model does not explain this frame, so neither its motion nor its uncertainty can be trusted.
    """

    motion: Motion
    residual: float
    flagged: bool
    _covariance: Float[np.ndarray, "n n"] = field(repr=False)
    _model_error: ModelError = field(repr=False)

    @property
    def shift(self) -> Float[np.ndarray, " d"]:
        """How far the whole patient has drifted or shifted since training, in mm. `motion` includes it.

        It is zero for rigid motion, whose parameters hold the shift.
        """
        return np.zeros(self.motion.grid.ndim) if self.motion.shift is None else np.asarray(self.motion.shift[0])

    @property
    def covariance(self) -> Float[np.ndarray, "R R"]:
        """The covariance of the motion's parameters."""
        return self._covariance[(slice(self.motion.parameters.size),) * 2]

    def uncertainty(self, points: ArrayLike) -> Float[Array, "P d"]:
        """The standard deviation in mm, along each axis, of where the reference's `(P, d)` points are.

        It joins the noise in this frame's parameters and shift, and the error of the model.
        """
        covariance, at = self._covariance.astype(real_dtype()), checked_points(self.motion, points)
        return deviations(point_maps(self.motion), covariance, self._model_error, at)


class _FrameFit(NamedTuple):
    """`parameters` are the model's, followed by any shift. `scatter` turns inverse curvature into covariance.

    `explains_coarse` is true if the centre of k-space fits, and `explained` if the whole residual is as usual too.
    """

    parameters: Weights
    linear: Linearisation
    prior: Prior
    residual: Residual
    scatter: float
    explains_coarse: bool
    explained: bool

    @property
    def cost(self) -> float:
        return float(self.linear.cost[0])


class _Posterior(NamedTuple):
    """What an estimate is made of."""

    parameters: Weights
    covariance: Float[np.ndarray, "n n"]
    residual: float
    flagged: bool
    time: float | None


class Tracker:
    """Estimates the motion of new frames from their samples alone, as they arrive.

    Building it does the heavy work and compiles. `update` then takes any number of samples on any trajectory.

    Args:
        reference: A low-rank or rigid `Result`, which holds all else that a tracker needs. Or the image that moves.
        motion: With an image: low-rank motion, whose components are kept and whose weights say what to expect, or
            rigid motion, from whose last frame tracking begins.
        trajectory: The `(M, d)` or `(frames, M, d)` samples to come, or some like them. A narrow band builds and
            tracks faster.
        resolution: The finest detail to use, in mm; samples beyond it are left out. By default it follows the model.
        coils: The calibration, which holds the coils and the corrections for the scanner's flaws. By default the
            result's.
        model_error: The share of a point's displacement by which the model itself may be wrong along each axis,
            for `Estimate.uncertainty`. By default the error is learned from held-out training frames.
        mask: As in `Problem`. By default the motion's.
        conserve: As in `Problem`, like `edges`, `ramp` and `backend`. A result's own replace the defaults.
    """

    def __init__(
        self,
        reference: Image | Result,
        motion: Motion | None = None,
        *,
        trajectory: ArrayLike | None = None,
        resolution: float | None = None,
        coils: Coils | None = None,
        model_error: float | None = None,
        mask: ArrayLike | Image | None = None,
        conserve: str = DEFAULT_CONSERVE,
        edges: str = DEFAULT_EDGES,
        ramp: bool = DEFAULT_RAMP,
        backend: str = "auto",
    ) -> None:
        given = {"mask": mask, "conserve": conserve, "edges": edges, "ramp": ramp, "backend": backend}
        image, motion, coils, options = checked_training(reference, motion, coils, given)
        grid = image.grid
        k = None if trajectory is None else np.asarray(numeric(trajectory, "trajectory", real=True))
        if k is not None and (k.ndim not in (2, 3) or not k.size):
            raise ValueError(f"trajectory must have shape (M, {grid.ndim}) or (frames, M, {grid.ndim}), not {k.shape}.")
        self._model_error = on_device(model_error_of(image, motion, coils, model_error))
        self._setup = set_up(
            image, motion, None if k is None else k.reshape(-1, k.shape[-1]), resolution, coils, options
        )
        self._sampler = Sampler(self._setup, grid, coils or Coils(np.eye(1)), bool(options["ramp"]))
        self._training, self._length = training_evidence(motion, coils), anatomical_length(grid)
        self._shells = int(shell_of(np.array([self._setup.band]), grid)[0])
        self._motion = changed(motion, model=on_device(motion.model), mask=on_device(motion.mask), _training=None)
        self._from_result = isinstance(reference, Result)
        self.reset(relearn=False)

    def reset(self, *, relearn: bool = DEFAULT_RELEARN) -> None:
        """Forget the frames so far: where the body was, how far it had drifted, and their times.

        Args:
            relearn: From now on, judge frames against the next 64 and not against the training frames. That suits a
                change of sequence, but a fault that those frames share goes unflagged. If it is left out, a tracker
                built from an image and a motion relearns only if its next eight frames are unlike the training.
        """
        self._last: Weights | None = None
        undecided = relearn is DEFAULT_RELEARN
        self._training = None if relearn and not undecided else self._training
        self._drift = Drift.at_start(self._setup.drifting * self._motion.grid.ndim, self._length)
        self._latest: _Posterior | None = None
        self._latest_unflagged: _Posterior | None = None
        self._predictor = Predictor(self._motion, np.linalg.inv(self._setup.prior.precision))
        least_excess = (_LEAST_FLAGGED * self._length) ** 2
        self._monitor = Monitor(self._training, self._shells, least_excess, undecided and not self._from_result)

    def update(
        self,
        samples: ArrayLike,
        trajectory: ArrayLike,
        *,
        weights: ArrayLike | None = None,
        readouts: ArrayLike | None = None,
        time: float | None = None,
    ) -> Estimate:
        """The motion of one new frame. A frame that is empty or holds NaN is flagged, and raises no error.

        Args:
            samples: `(M,)`, or `(coils, M)`.
            trajectory: `(M, d)`, in cycles/mm. One that was seen lately costs less.
            weights: `(M,)` factors on each sample's squared residual, as in `KSpace`.
            readouts: As in `KSpace`. Only corrections need them.
            time: When the middle of the frame was measured, in seconds on any clock. Only `predict` needs it.
        """
        (values, k), time = self._checked_frame(samples, trajectory), self._checked_time(time)
        sampling, prior = self._sampler.of(k, readouts), self._drift.joint_prior(self._setup.prior)
        frame = self._sampler.samples(values, sampling, weights)
        if frame is None:
            return self._record(_Posterior(prior.mean[None], np.linalg.inv(prior.precision), 1.0, True, time))

        fit = self._fit_frame(sampling, frame, prior)
        covariance = np.linalg.inv(fit.linear.curvature[0] / fit.scatter + fit.prior.precision)
        if fit.explained:
            self._last, self._drift = fit.parameters, self._drift.after(fit.parameters, covariance)
        if fit.explains_coarse and fit.residual.weight.any():
            self._monitor.observe(fit.residual, fit.explained)
        measured = frame.measured
        residual = (fit.cost / np.vdot(measured, measured).real) ** 0.5
        return self._record(_Posterior(fit.parameters, covariance, float(residual), not fit.explained, time))

    def predict(self, seconds: float) -> Estimate:
        """The motion expected `seconds` after the last frame's `time`. Its uncertainty grows with `seconds`.

        It is learned from the training frames, which need `times`, and from the frames tracked since. After a flagged
        frame it is flagged too, and goes on from the last one that was not.
        """
        if (seconds := _seconds(seconds, "seconds")) < 0:
            raise ValueError(f"seconds must not be negative, but is {seconds}: it counts ahead from the last frame.")
        step, latest, unflagged = self._predictor.forecast().step, self._latest, self._latest_unflagged
        if latest is None or latest.time is None:
            raise ValueError("A prediction starts from a frame with a time: call update(..., time=) first.")
        time = latest.time + seconds
        if unflagged is None or unflagged.time is None:
            return self._estimate(latest._replace(time=time))
        change, error = self._predictor.ahead(time - unflagged.time)
        parameters, covariance, rank = unflagged.parameters.copy(), unflagged.covariance.copy(), len(change)
        parameters[0, :rank] += change
        covariance[:rank, :rank] += error
        covariance[rank:, rank:] += self._drift.random_walk((time - unflagged.time) / step)
        return self._estimate(_Posterior(parameters, covariance, latest.residual, latest.flagged, time))

    def _checked_time(self, time: float | None) -> float | None:
        if time is None:
            return None
        time = _seconds(time, "time")
        for earlier in (self._latest, self._latest_unflagged):
            if earlier is not None and earlier.time is not None and time <= earlier.time:
                raise ValueError(
                    f"time is {time:.10g} s, but an earlier frame's was {earlier.time:.10g} s: give frames in the "
                    "order measured, and call reset() before a new scan."
                )
        return time

    def _record(self, state: _Posterior) -> Estimate:
        self._latest = state
        if state.time is not None and not state.flagged:
            self._latest_unflagged = state
            self._predictor.add(state.time, state.parameters[0, : len(self._setup.prior.mean)])
        return self._estimate(state)

    def _checked_frame(self, samples: ArrayLike, trajectory: ArrayLike) -> tuple[np.ndarray, Float[np.ndarray, "M d"]]:
        values, k, coils = np.asarray(samples), np.asarray(trajectory), self._sampler.channels
        if values.dtype.kind not in "iufc" or k.dtype.kind not in "iuf":
            raise TypeError(f"samples must be numbers and trajectory real numbers, not {values.dtype} and {k.dtype}.")
        k = k[0] if k.ndim == 3 and len(k) == 1 else k
        if k.ndim != 2 or not k.size or values.shape[-1:] != k.shape[:1]:
            raise ValueError(f"One frame has samples (M,) and a trajectory (M, d), not {values.shape} and {k.shape}.")
        if values.size != coils * len(k):
            raise ValueError(
                f"samples has shape {values.shape}, but the tracker expects {(coils, len(k))}: give one frame at a "
                "time, and for several coils build the tracker from the result, or with coils=result.coils."
            )
        return values.reshape(coils, -1), k

    def _fit_frame(self, sampling: Sampling, frame: Samples, prior: Prior) -> _FrameFit:
        """From the last frame if that explains this one, or else afresh, and at last with the patient anywhere."""
        fit = None if self._last is None else self._refine(sampling, frame, self._last, prior)
        if fit is None or not fit.explained:
            searched = self._refine(sampling, frame, self._search(sampling, frame, prior), prior)
            fit = searched if fit is None or searched.cost < fit.cost else fit
        jumped = self._drift.has_jumped(self._setup.prior, fit.parameters, fit.linear, fit.scatter)
        if self._setup.drifting and (jumped or not fit.explained):
            free = self._drift.unknown().joint_prior(self._setup.prior)
            moved = self._refine(
                sampling, frame, fit.parameters if fit.explained else self._search(sampling, frame, free), free
            )
            fit = moved if moved.cost < _SHIFT_COST_RATIO * fit.cost else fit
        fast = self._setup.fast
        # Weights at the edge of the table are refined with the exact model, unless not even the coarse samples fit.
        if fit.explains_coarse and ((fit.parameters <= fast.low) | (fit.parameters >= fast.high)).any():
            return self._refine(sampling, frame, fit.parameters, fit.prior, exact=True)
        return fit

    def _refine(
        self, sampling: Sampling, frame: Samples, start: Weights, prior: Prior, exact: bool = False
    ) -> _FrameFit:
        response = self._setup.exact if exact else self._setup.fast
        expansion = expansion_of(self._setup, response, sampling.trajectory) if exact else sampling.expansion
        bounds, short = (response.low, response.high), _SHORT_STEP * 0.5 / max(self._setup.band)
        parameters, linear = fit_weights(expansion, frame, start, prior, bounds, _STEPS, short)
        columns, measured = linear.gain[0].astype(linear.columns.dtype) * linear.columns[0], frame.measured[0]
        misfit, coils = measured - columns[0], frame.values.shape[1]
        cost, power = (squared_modulus(values).reshape(coils, -1).sum(0) for values in (misfit, measured))
        distance = float(np.linalg.norm(parameters[0, : len(self._setup.prior.mean)])) if self._setup.drifting else 0.0
        residual = Residual(*shell_sums(sampling.shells, cost, frame.root_weights[0], coils, linear.gain[0]), distance)
        # As `reconstruct` asks of a frame, the model must explain most of the coarse samples.
        explains_coarse = bool(cost @ sampling.coarse <= POOR_FIT**2 * (power @ sampling.coarse))
        explained = explains_coarse and residual.weight.any() and self._monitor.allows(residual)
        scatter = residual_scatter(columns[1:], misfit, sampling.cells) + 1e-30
        return _FrameFit(parameters, linear, prior, residual, scatter, explains_coarse, bool(explained))

    def _search(self, sampling: Sampling, frame: Samples, prior: Prior) -> Weights:
        """From the middle of the prior, through blurred samples, which capture large motion."""
        fast, weights = self._setup.fast, prior.mean[None]
        for resolution in _SEARCH:
            blur = 1 / (1 + (sampling.k_squared * (2 * resolution * self._length) ** 2) ** 2)
            blurred = frame._replace(root_weights=frame.root_weights * blur)
            weights = fit_weights(sampling.expansion, blurred, weights, prior, (fast.low, fast.high), _STEPS // 2)[0]
        return weights

    def _estimate(self, state: _Posterior) -> Estimate:
        times = None if state.time is None else np.array([state.time])
        own, shift = np.hsplit(state.parameters.astype(real_dtype()), [len(self._setup.prior.mean)])
        # Motion's constructor would spend as long on its checks as the fit takes.
        motion = changed(self._motion, parameters=own, shift=shift if self._setup.drifting else None, times=times)
        return Estimate(motion, state.residual, state.flagged, state.covariance, self._model_error)


def _seconds(value: Any, name: str) -> float:
    """Also from an array of one number, as the `times` of one frame are."""
    number = np.asarray(value)
    if number.size != 1 or number.dtype.kind not in "iuf" or not math.isfinite(number.item()):
        raise ValueError(f"{name} must be one finite number of seconds, not {value!r}.")
    return float(number.item())
