"""Gradient delays, and the phase that follows a readout's direction.

Each coil's k-space is one smooth function, whichever way a readout crosses it. Delays and phase are whatever lets such
a function fit best. The function itself is linear in its coefficients, which are eliminated at every step.
"""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from .._corrections import Corrections
from .._inputs.readouts import delayed
from ._central_readouts import CentralReadouts, echo_delay
from ._kspace_bases import KSpaceBasis, product

_STEPS = 12
# Smaller flaws than these, in samples and radians, are not worth correcting.
_LEAST_DELAY, _LEAST_PHASE = 0.03, 0.02
# The least mean square of a flaw's components, in standard errors, that counts as evidence.
_EVIDENCE = 8.0
# A delay is determined once its standard error is below this many samples.
_DETERMINED = 0.1


class Timing(NamedTuple):
    """`found` holds what the data support. If the delay is not `determined`, they say little about it either way."""

    found: Corrections
    determined: bool


def fit_timing(lines: CentralReadouts, basis: KSpaceBasis, start: Corrections | None = None) -> Timing:
    """Gauss-Newton steps from `start`, or else from no flaw and from the delay that centres the echoes."""
    fit = _TimingFit(lines, basis)
    starts = [fit.packed(start or Corrections())]
    if start is None and abs(echo := echo_delay(lines)) > 0.5:
        starts.append(fit.packed(Corrections(echo * np.eye(lines.steps.shape[1]))))
    values = min(starts, key=lambda values: fit.step(values, 1e-2).cost) if len(starts) > 1 else starts[0]
    ridge = 1e-2
    for _ in range(_STEPS):
        step = fit.step(values, ridge)
        values = values + step.change / max(np.abs(step.change).max() / 0.4, 1)
        previous, ridge = ridge, float(np.clip(step.unexplained, 1e-6, 1e-2))
        fit.reweigh(step)
        if np.abs(step.change).max() < 0.004 and ridge > previous / 4:
            break

    def supported(part: slice, least: float) -> bool:
        size = values[part] @ np.linalg.pinv(step.covariance[part, part]) @ values[part] / len(values[part])
        return bool(size > _EVIDENCE and np.abs(values[part]).max() > least)

    settled, (delay, phase) = np.abs(step.change).max() < 0.05, fit.unpacked(values)
    delays, phases = slice(len(fit.tensors)), slice(len(fit.tensors), None)
    found = Corrections(
        delay if settled and supported(delays, _LEAST_DELAY) else None,
        phase=phase if settled and supported(phases, _LEAST_PHASE) else None,
    )
    return Timing(found, bool(settled and step.covariance.diagonal()[delays].max() < _DETERMINED**2))


class _Step(NamedTuple):
    change: Float[np.ndarray, " p"]
    covariance: Float[np.ndarray, "p p"]
    cost: float
    unexplained: float
    measured: Complex[np.ndarray, "n C"]
    residual: Complex[np.ndarray, "n C"]


class _TimingFit:
    """The unknowns are the delays and the phase along the axes that the readouts span."""

    def __init__(self, lines: CentralReadouts, basis: KSpaceBasis) -> None:
        self.lines, self.basis = lines, basis
        powers, vectors = np.linalg.eigh(lines.directions.T @ lines.directions)
        self.axes = vectors.T[powers > 1e-3 * powers.max()]
        pairs = itertools.combinations_with_replacement(self.axes, 2)
        tensors = np.array([np.outer(a, b) + np.outer(b, a) for a, b in pairs])
        self.tensors = tensors / np.linalg.norm(tensors, axis=(1, 2), keepdims=True)
        self._frame_of = np.zeros(lines.readout.max() + 1, int)
        self._frame_of[lines.readout] = lines.frame
        self._gains = np.ones(lines.frame.max() + 1, complex)
        self._robust_weights = np.ones(len(self._frame_of))

    def packed(self, found: Corrections) -> Float[np.ndarray, " p"]:
        delay, phase = (0.0 if value is None else np.asarray(value) for value in (found.delay, found.phase))
        return np.r_[(self.tensors * delay).sum((1, 2)), (self.axes * phase).sum(1)]

    def unpacked(self, values: Float[np.ndarray, " p"]) -> tuple[Float[np.ndarray, "d d"], Float[np.ndarray, " d"]]:
        return np.tensordot(values[: len(self.tensors)], self.tensors, 1), values[len(self.tensors) :] @ self.axes

    def step(self, values: Float[np.ndarray, " p"], ridge: float) -> _Step:
        from scipy.linalg import cho_factor, cho_solve

        lines, (delay, phase) = self.lines, self.unpacked(values)
        k = delayed(lines.trajectory, lines.steps, lines.bends, delay)
        root_weights = lines.root_weights * self._robust_weights[lines.readout]
        factors = root_weights * np.exp(-1j * lines.directions @ phase) / self._gains[lines.frame]
        measured = lines.samples * factors[:, None]
        plain = self.basis.columns(k)
        columns = plain * root_weights[:, None]
        gram = columns.conj().T @ columns
        factor = cho_factor(gram + ridge * np.trace(gram).real / len(k) * np.eye(len(gram)), check_finite=False)

        def fitted(targets: np.ndarray) -> np.ndarray:
            return cho_solve(factor, product(columns.conj().T, targets), check_finite=False)

        coefficients = fitted(measured)
        residual = measured - product(columns, coefficients)
        changes = self.basis.changes(k, plain, coefficients) * root_weights[:, None]
        slopes, others = changes[: k.shape[1]], changes[k.shape[1] :]
        by_delay = np.einsum("pnd,dnc->pnc", lines.steps @ self.tensors, slopes)
        by_phase = 1j * (self.axes @ lines.directions.T)[..., None] * (measured - residual)
        jacobian = np.concatenate([by_delay, by_phase, others]).transpose(1, 2, 0)
        flat = jacobian.reshape(len(k), -1)
        distinct = (flat - product(columns, fitted(flat))).reshape(jacobian.shape)
        curvature = np.tensordot(jacobian.conj(), distinct, ((0, 1), (0, 1))).real
        cost = np.vdot(measured, residual).real
        # A flaw that the samples do not show stays near zero, and keeps a standard error of about one.
        prior = cost / (2 * measured.size) * (np.arange(len(curvature)) < len(values)) + 1e-6 * curvature.diagonal()
        inverse = np.linalg.pinv(curvature + np.diag(prior), hermitian=True)[: len(values)]
        gradient = np.tensordot(jacobian.conj(), residual, ((0, 1), (0, 1))).real
        change = inverse @ (gradient - prior * np.r_[values, np.zeros(len(others))])

        # Errors are alike within a readout, and within a frame if the body moves, so they are summed there first.
        terms = np.einsum("ncp,nc->np", distinct.conj(), residual).real @ inverse.T
        groups = lines.frame if len(self._gains) >= 4 * len(values) else lines.readout
        sums = np.stack([np.bincount(groups, term) for term in terms.T])
        few = 1 + (3 * len(values) / sums.shape[1]) ** 2
        covariance = few * sums @ sums.T + cost / (2 * measured.size) * inverse[:, : len(values)]
        unexplained = np.vdot(residual, residual).real / np.vdot(measured, measured).real
        return _Step(change, covariance, cost, unexplained, measured, residual)

    def reweigh(self, step: _Step) -> None:
        """Let each frame with enough readouts have a gain of its own, and discount readouts that fit far worse."""
        lines, model = self.lines, step.measured - step.residual
        products, powers = np.vecdot(model, step.measured), np.vecdot(model, model).real
        sums = np.bincount(lines.frame, products.real) + 1j * np.bincount(lines.frame, products.imag)
        free = (np.bincount(self._frame_of) >= 5) & (sums != 0)
        if free.sum() > 1:
            factors = sums[free] / np.bincount(lines.frame, powers)[free]
            self._gains[free] *= factors / np.abs(factors).mean()
        misfits = np.bincount(lines.readout, np.vecdot(step.residual, step.residual).real) / self._robust_weights**2
        misfits /= np.bincount(lines.readout)
        self._robust_weights = (1 + misfits / (10 * np.median(misfits) + 1e-30)) ** -0.5
