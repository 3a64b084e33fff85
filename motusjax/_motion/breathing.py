"""The breaths in a motion: their period and drift, and its frames sorted into respiratory bins as in 4D-CT.

The wave is the displacement along its first principal direction. A frame at time `t` between the end-inhales `t0` and
`t1` has the phase `(t - t0) / (t1 - t0)`, and of `N` bins, bin `n` holds the phases within `1 / 2N` of `n / N`.
"""

import logging
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._core.arrays import AnyArray, changed, real_dtype
from .._core.image import Image
from .._models.affine import Affine
from .._models.bspline import is_spline
from .._models.low_rank import is_low_rank
from .._models.model import is_affine
from .motion import Motion, flat_parameters, point_maps
from .stand_in import stand_in

Series = Float[np.ndarray, " frames"]

_log = logging.getLogger("motusjax")

# The period and the drift of a path.


# In standard deviations: a cycle must pass this far below and above its middle, so that noise counts for none.
_SWING = 0.4
# The most by which the middle half of the cycles differ in length, as a share of the median; and the fewest frames.
_IRREGULAR, _SHORTEST = 0.5, 3
_STILL = 1e-3  # mm


class Rhythm(NamedTuple):
    """In the unit of the clock. `period` is None without two regular cycles, and `drift` with fewer than three frames.

    Attributes:
        cycles: The whole cycles that the period is the mean of.
        drift: The slope of the position at exhale, or with no cycles of the path, in mm for each unit of time.
    """

    period: float | None
    cycles: int
    drift: Float[np.ndarray, " d"] | None


def rhythm_of(clock: Series, path: Float[np.ndarray, "frames d"]) -> Rhythm:
    """`clock` rises, and need not be even."""
    if len(clock) < 3:
        return Rhythm(None, 0, None)
    clock = clock - clock[0]
    wave, _, slope = _wave(clock, path)
    starts = _cycle_starts(clock, wave)
    if not (whole := _whole_cycles(clock, starts)).any():
        return Rhythm(None, 0, slope)
    # A line through all frames would tilt with the depths of the breaths. One through the exhales does not.
    moments = np.linspace(starts[:-1], starts[1:], 64, endpoint=False)[:, whole]
    moments = np.take_along_axis(moments, np.interp(moments, clock, wave).argsort(0)[:16], 0)
    means = np.stack([np.interp(moments, clock, along).mean(0) for along in path.T], 1)
    return Rhythm(float(np.diff(starts)[whole].mean()), int(whole.sum()), np.polyfit(moments.mean(0), means, 1)[0])


def _wave(clock: Series, path: Float[np.ndarray, "frames n"]) -> tuple[Series, np.ndarray, np.ndarray]:
    """The swing about a straight line along its main direction, that direction, and the line's slope."""
    slope, start = np.polyfit(clock, path, 1)
    swing = path - start - clock[:, None] * slope
    direction = np.linalg.eigh(swing.T @ swing)[1][:, -1]
    # Exhale is the end at which a breath lingers, and is made the low one.
    direction = -direction if ((swing @ direction) ** 3).sum() < 0 else direction
    return swing @ direction * (np.abs(swing).max() >= _STILL), direction, slope


def _cycle_starts(clock: Series, wave: Series) -> Float[np.ndarray, " n"]:
    """When the wave rises through the upper threshold, having been under the lower one."""
    level = _SWING * wave.std()
    beyond = np.flatnonzero(np.abs(wave) > level)
    after = beyond[1:][np.diff(np.sign(wave[beyond])) > 0]
    share = (wave[after] - level) / (wave[after] - wave[after - 1])
    return clock[after] - share * (clock[after] - clock[after - 1])


def _whole_cycles(clock: Series, starts: Float[np.ndarray, " n"]) -> Bool[np.ndarray, " n-1"]:
    """The others are coughs, or span a pause. None is whole unless two are, and the rhythm is regular."""
    if len(lengths := np.diff(starts)) < 2:
        return np.zeros(len(lengths), bool)
    low, usual, high = np.percentile(lengths, [25, 50, 75])
    whole = np.abs(lengths - usual) <= usual / 2
    return whole & (
        high - low <= _IRREGULAR * usual and usual >= _SHORTEST * np.median(np.diff(clock)) and whole.sum() >= 2
    )


# Respiratory bins.


_PROBES = 128  # points of tissue whose paths make the wave
_TISSUE = 0.1  # of the brightest voxels
# Of the wave's root mean square: a mean motion along head-foot from which it tells inhale from exhale.
_DESCENT = 0.25
# The least skewness by which a wave lingers at one end. That of sin⁴ is 0.49.
_LINGERING = 0.1
# The top of a breath, whose centre in time is end-inhale, as a share of its height above the wave's mean.
_TOP = 0.25


class Bins(NamedTuple):
    """For each of a motion's frames. Those that were left out have the bin -1, and NaN for what is not known.

    Attributes:
        phase: From 0 at one end-inhale to 1 at the next.
        amplitude: The tissue's root-mean-square displacement from the reference towards inhale, in mm.
    """

    number: Int[np.ndarray, " frames"]
    phase: Series
    amplitude: Series


def respiratory_bins(motion: Motion, reference: Image, frames: list[int], count: int, by: str) -> Bins:
    """`frames` in `count` bins. By "amplitude" they have equal numbers of frames, and the first is the deepest."""
    times = np.arange(len(motion)) if motion.times is None else np.asarray(motion.times, float)
    clock = times[frames] if (np.diff(times[frames]) > 0).all() else np.array(frames)
    clock, points = clock - float(clock[0]), _tissue_points(motion, reference)
    refusal = f"The motion of these {len(frames)} frames shows no breaths to sort by {by}: "
    if len(frames) < 2 * _SHORTEST:
        raise ValueError(refusal + "give a series that spans several, or write each frame.")
    path = (np.asarray(motion[frames].transform(points)) - points).reshape(len(frames), -1) / len(points) ** 0.5
    wave, direction, _ = _wave(clock, path)
    sign = _towards_inhale(wave, path @ direction, direction.reshape(points.shape), reference)
    wave, amplitude = sign * wave, sign * path @ direction
    if len(starts := _cycle_starts(clock, wave)) < 2:
        raise ValueError(refusal + "give a series that spans several, or write each frame.")
    phase = _phases(clock, wave, starts)
    if by == "amplitude":
        number = (-amplitude).argsort().argsort() * count // len(frames)
    elif np.isnan(phase).all():
        raise ValueError(
            refusal
            + "that takes two whole breaths of like length. Sort irregular breathing by amplitude (--amplitudes)."
        )
    else:
        number = np.where(np.isnan(phase), -1, np.floor(np.nan_to_num(phase) * count + 0.5) % count).astype(int)
    if empty := count - len(np.unique(number[number >= 0])):
        raise ValueError(f"{empty} of the {count} {by} bins would hold no frame: ask for fewer.")
    bins = Bins(np.full(len(motion), -1), *np.full((2, len(motion)), np.nan))
    for column, values in zip(bins, (number, phase, amplitude), strict=True):
        column[frames] = values
    return bins


def _tissue_points(motion: Motion, reference: Image) -> Float[np.ndarray, "P d"]:
    """In the air and beyond a mask, a fitted field is a guess."""
    brightness = np.abs(np.asarray(reference.array))
    tissue = brightness >= _TISSUE * np.percentile(brightness, 99)
    if motion.mask is not None and (moving := tissue & (np.asarray(motion.mask) >= 0.5)).any():
        tissue = moving
    voxels = np.unravel_index(np.random.default_rng(0).choice(np.flatnonzero(tissue), _PROBES), tissue.shape)
    return motion.grid.origin + np.transpose(voxels) * motion.grid.spacing


def _towards_inhale(wave: Series, amplitude: Series, direction: Float[np.ndarray, "P d"], reference: Image) -> float:
    """1 if the high end of the wave is inhale, and else -1."""
    if reference.geometry is not None:
        rise = direction.sum(0) / len(direction) ** 0.5 @ np.array(reference.geometry.axes)[: direction.shape[1], 2]
        if abs(rise) >= _DESCENT:
            _log.info("Inhale is taken to be the end of the breath at which tissue is nearest the feet.")
            return -np.sign(rise)
    if (wave**3).mean() > _LINGERING * wave.std() ** 3:
        _log.info("Exhale is taken to be the end of the breath at which the motion lingers.")
        return 1
    _log.info("Exhale is taken to be the end of the breath that is nearest the reference.")
    return 1 if amplitude.mean() >= 0 else -1


def _phases(clock: Series, wave: Series, starts: Float[np.ndarray, " n"]) -> Series:
    """NaN before the first end-inhale, after the last, and within a cycle that is not whole."""
    ends = np.r_[starts[1:], clock[-1]]
    moments = np.linspace(starts, ends, 256)
    heights = np.interp(moments, clock, wave)
    top = np.maximum(heights - (1 - _TOP) * heights.max(0), 0)
    peaks = (moments * top).sum(0) / top.sum(0)
    # The last breath may not have reached its end-inhale.
    peaks = peaks[:-1] if top[-1, -1] else peaks
    # A breath that is held at inhale starts on time, but peaks late.
    whole = np.r_[False, _whole_cycles(clock, starts)[: len(peaks) - 1] & _whole_cycles(clock, peaks), False]
    cycle = np.searchsorted(peaks, clock, "right")
    return np.where(whole[cycle], np.interp(clock, peaks, np.arange(len(peaks))) % 1, np.nan)


def mean_motions(motion: Motion, number: Int[np.ndarray, " frames"]) -> Motion:
    """For each bin, the mean of its frames' displacement fields."""
    motion, number = motion[number >= 0], number[number >= 0]
    model, parameters, shift = motion.model, flat_parameters(motion), motion.shift
    # The mean field is that of the mean parameters only where it is linear in them.
    if is_affine(model):
        unshifted = changed(motion, shift=None)
        strain = np.asarray(unshifted.matrix) - np.eye(motion.grid.ndim)
        model, parameters = Affine(), np.concatenate([strain, np.asarray(unshifted.translation)[..., None]], -1)
    elif not (is_low_rank(model) or is_spline(model)):
        (model, parameters, *_), error = stand_in(point_maps(motion)._replace(shift=None, mask=None))
        _log.info("The bins are means of splines that follow %s to %.2g mm.", type(motion.model).__name__, error)

    def means(values: Float[AnyArray, "frames ..."]) -> Float[np.ndarray, "bins ..."]:
        return np.stack([np.asarray(values)[number == n].mean(0, float) for n in range(number.max() + 1)]).astype(
            real_dtype()
        )

    return Motion(
        model,
        means(parameters),
        motion.grid,
        mask=motion.mask,
        shift=None if shift is None else means(shift),
        geometry=motion.geometry,
    )
