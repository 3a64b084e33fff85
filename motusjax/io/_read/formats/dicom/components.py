"""Magnitude and phase, or real and imaginary parts, as one complex image."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from jaxtyping import Float

from ...common.messages import log
from ...common.stack import Stack
from .files import Slice, find_series
from .volume import volumes

Parts = list[list[Slice]]  # one series, or the two that make a complex image

_PAIRS = (("magnitude", "phase"), ("real", "imaginary"))
# What vendors store for a full turn: radians, degrees, milliradians, and 12 to 16 bits.
_SIGNED_TURNS, _UNSIGNED_TURNS = (
    (2 * np.pi, 360, 2000 * np.pi, 8192, 65536),
    (2 * np.pi, 360, 4096, 2000 * np.pi, 65536),
)
_NAMED_TURNS = {"rad": 2 * np.pi, "deg": 360.0, "mrad": 2000 * np.pi, "millirad": 2000 * np.pi}


def find_images(path: Path) -> list[Parts]:
    """The images in a folder, or that which a file is part of. A file of magnitudes alone means just those."""
    own = find_series(path)
    if path.is_dir():
        return _paired(own)
    if all(series[0].component == "magnitude" for series in own):
        return [[series] for series in own]
    if len(found := _paired(own)) == 1 and len(found[0]) == 2:
        return found
    others = [series for series in find_series(path.parent, "*") if not any(_is_copy(series, one) for one in own)]
    return [parts for parts in _paired(own + others) if any(series is one for series in parts for one in own)] or found


def combined(path: Path, parts: Parts) -> Stack:
    first, (component, *other) = volumes(path, parts[0]), (series[0].component for series in parts)
    if any(item.distortion_corrected for item in parts[0]):
        log.warning(
            "%s was corrected for gradient distortion, and k-space is not: far from the isocentre the difference is "
            "read as motion. Use the uncorrected (ND) series if there is one.",
            path,
        )
    if not other:
        if component in ("phase", "imaginary"):
            raise ValueError(
                f"{path} holds only the {component} part of an image, which shows no anatomy: pass the magnitude "
                "series, or a folder with both parts."
            )
        if component == "real":
            log.warning("%s holds only the real part of an image: add the imaginary part, or pass the magnitude.", path)
        return first
    second = volumes(path, parts[1]).array
    log.info("%s: combining the %s and %s images into one complex image.", path, component, other[0])
    values = (
        first.array + 1j * second
        if component == "real"
        else first.array * np.exp(1j * _radians(path, second, parts[1][0]))
    )
    return replace(first, array=values.astype(np.complex64))


def _paired(found: list[list[Slice]]) -> list[Parts]:
    """Pairs the series that have just one partner. Further components of a paired image are left out."""
    images: list[Parts] = []
    for names in _PAIRS:
        firsts, seconds = ([series for series in found if series[0].component == name] for name in names)
        for second in seconds:
            partners = [series for series in firsts if _covers_the_same(series, second)]
            partners = [series for series in partners if series[0].series[0] == second[0].series[0]] or partners
            if len(partners) == 1 and not any(_is_part(partners[0], parts) for parts in images):
                images.append([partners[0], second])
    return images + [[series] for series in found if not any(_is_part(series, parts) for parts in images)]


def _is_part(series: list[Slice], parts: Parts) -> bool:
    spare = series[0].component not in [one[0].component for one in parts] and _covers_the_same(series, parts[0])
    return spare or any(series is one for one in parts)


def _is_copy(series: list[Slice], other: list[Slice]) -> bool:
    return series[0].series == other[0].series and _covers_the_same(series, other)


def _covers_the_same(series: list[Slice], other: list[Slice]) -> bool:
    """Whether both have the same echo, grid and frames."""

    def places(slices: list[Slice]) -> np.ndarray:
        rows = [
            np.r_[item.position, item.axes.ravel()]
            for item in slices
            if item.position is not None and item.axes is not None
        ]
        return np.sort(rows, 0)

    one, two = series[0], other[0]
    if (len(series), one.shape, one.spacing, one.series[-1]) != (len(other), two.shape, two.spacing, two.series[-1]):
        return False
    return places(series).shape == places(other).shape and np.allclose(places(series), places(other), atol=0.01)


def _radians(path: Path, values: Float[np.ndarray, "..."], item: Slice) -> Float[np.ndarray, "..."]:
    """DICOM gives phase no unit. A rescaled range is symmetric about zero, and any other shows in the values."""
    low, high = float(values.min()), float(values.max())
    turn = next((turn for name, turn in _NAMED_TURNS.items() if item.units.startswith(name)), None)
    if turn is None and item.intercept < 0 and high <= -1.01 * item.intercept:
        turn = -2 * item.intercept
    if turn is None:
        reach, turns = (2 * max(high, -low), _SIGNED_TURNS) if low < 0 else (high, _UNSIGNED_TURNS)
        turn = next((turn for turn in turns if reach <= 1.001 * turn), reach)
        if reach < 0.9 * turn:
            log.warning(
                "%s does not state the unit of its phase, from %g to %g: taking %.5g as a turn.", path, low, high, turn
            )
        if low >= 0 and turn in (4096, 65536):  # whole numbers count from -pi
            values = values - turn / 2
    return values * np.float32(2 * np.pi / turn)
