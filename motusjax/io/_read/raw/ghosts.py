"""The Nyquist ghost of EPI: the projections of forward and reversed lines differ by a constant and a linear phase."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from .source import Readout

_FEWEST_LINES, _PHASES = 16, 256
_WIDEST_SHIFT = 8  # samples
# A mismatch that is found from the image must lower the sum of its magnitudes by this share.
_LEAST_GAIN = 0.01


class OddEvenMismatch(NamedTuple):
    """Reversed lines lie `shift` further along the readout than forward ones, and are turned by `phase` radians."""

    shift: float
    phase: float

    def removed(self, samples: Complex[np.ndarray, "coils n"], points: Float[np.ndarray, "n d"]) -> Readout:
        """Each direction takes half, as a gradient delay acts on both alike. On the ramps it shifts less."""
        if len(points) < 2 or not (steps := np.gradient(points[:, 0])).any():
            return samples, points
        points = points.copy()
        points[:, 0] -= self.shift / 2 * steps / np.abs(steps).max()
        return samples * np.complex64(np.exp(0.5j * self.phase * np.sign(steps.sum()))), points


def from_navigators(lines: Sequence[Readout]) -> OddEvenMismatch | None:
    """From phase-correction lines, which all run through one line of k-space."""
    if not _are_epi(lines):
        return None
    x, sums = _positions(lines), [0.0, 0.0]
    for line in lines:
        sums[_is_reversed(line)] += _projection(line, x)
    product = np.sum(sums[1] * np.conj(sums[0]), 0)
    if not (np.isfinite(product).all() and product.any()):
        return None
    product /= np.abs(product).max()
    # Neighbours give the slope without unwrapping, and a fit to what is left refines it.
    slope = np.angle(np.vdot(product[:-1], product[1:])) / (x[1] - x[0])
    phase = np.angle(product @ np.exp(-1j * slope * x))
    left, weights = np.angle(product * np.exp(-1j * (phase + slope * x))), np.abs(product)
    more = np.linalg.lstsq(np.c_[weights, weights * x], weights * left)[0]
    return OddEvenMismatch(-(slope + more[1]) / (2 * np.pi), phase + more[0])


def from_image(lines: Sequence[Readout], step: float) -> OddEvenMismatch | None:
    """The mismatch that makes the image most compact, which is where its magnitudes have the least sum.

    Lines must lie about `step` apart, or closer: in an aliased image a wrong mismatch can be the most compact.
    """
    if len(lines) < _FEWEST_LINES or not _are_epi(lines):
        return None
    middles = np.array([points[len(points) // 2] for _, points in lines], float)
    depth = np.abs(middles[:, 2:]).sum(1)
    chosen = np.flatnonzero(depth <= depth.min() + 1e-3 * np.ptp(depth))  # of a volume, the central partition
    ky = middles[chosen, 1]
    count = len(np.unique(np.round(ky / (np.ptp(ky) + 1e-30), 3)))
    if (
        count < _FEWEST_LINES
        or np.ptp(ky) > 1.5 * step * count
        or not _are_epi(lines := [lines[index] for index in chosen.tolist()])
    ):
        return None
    x, y = _positions(lines), np.arange(count) / count * (count - 1) / np.ptp(ky)
    projections, reverse = np.array([_projection(line, x) for line in lines]), np.array([*map(_is_reversed, lines)])
    if not (np.isfinite(projections).all() and projections.any()):
        return None
    waves = np.exp(2j * np.pi * np.outer(ky, y)) / np.abs(projections).max()
    forward, backward = (np.tensordot(projections[own], waves[own], (0, 0)) for own in (~reverse, reverse))
    power, cross = (np.abs(forward) ** 2 + np.abs(backward) ** 2).sum(0), 2 * (backward * forward.conj()).sum(0)
    # Each column's sum depends on its own phase alone, so one table serves for all lines through x and phase.
    turns = np.exp(-2j * np.pi * np.arange(_PHASES) / _PHASES)
    table = np.stack([np.sqrt(np.maximum(power + (cross * turn).real, 0)).sum(1) for turn in turns], 1)
    # A further half turn would only exchange the image and its ghost.
    phases, samples = np.arange(-_PHASES // 4, _PHASES // 4), np.arange(-50 * _WIDEST_SHIFT, 50 * _WIDEST_SHIFT) / 50
    shifts, columns = samples / (len(x) * (x[1] - x[0])), np.arange(len(x))
    costs = np.array(
        [table[columns, np.rint(phases[:, None] - _PHASES * s * x).astype(int) % _PHASES].sum(1) for s in shifts]
    )
    shift, phase = np.unravel_index(costs.argmin(), costs.shape)
    if costs.min() > (1 - _LEAST_GAIN) * table[:, 0].sum():
        return None
    return OddEvenMismatch(float(shifts[shift]), 2 * np.pi * phases[phase] / _PHASES)


def _are_epi(lines: Sequence[Readout]) -> bool:
    """Whether all run along the first axis, some each way."""
    return len({*map(_is_reversed, lines)}) == 2 and all(
        len(points) > 3 and np.ptp(points[:, 1:], axis=0).max() < 0.05 * np.ptp(points[:, 0]) for _, points in lines
    )


def _is_reversed(line: Readout) -> bool:
    return bool(line[1][-1, 0] < line[1][0, 0])


def _positions(lines: Sequence[Readout]) -> Float[np.ndarray, " n"]:
    """Along the readout, across the field of view that its widest step leaves."""
    k = lines[0][1][:, 0].astype(float)
    return (np.arange(len(k)) - len(k) // 2) / (len(k) * np.abs(np.diff(k)).max())


def _projection(line: Readout, x: Float[np.ndarray, " n"]) -> Complex[np.ndarray, "coils n"]:
    k = line[1][:, 0].astype(float)
    return (line[0] * np.abs(np.gradient(k))) @ np.exp(2j * np.pi * np.outer(k, x))
