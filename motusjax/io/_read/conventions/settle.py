"""Settling the units of a trajectory and the sign of the Fourier transform."""

import contextlib
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...._core.image import Image
from ..common.messages import log
from ..common.scan import Arrangement, ConvertedFrame, Frame, Scan, convert
from .candidates import Convention, Undecided, filling_units, probe_of
from .compare import best_convention, sign_by_edges
from .match import KSpaceMatcher

_FRAMES_TRIED = (1, 8, 64)
# Shares of the highest power. On a grid, only an object of about one voxel across keeps most lines above the first.
_LEVEL, _FADED = 0.25, 0.02
_FEWEST_LINES = 3


class Reading(NamedTuple):
    """How a scan is read. `confirmed` says that the reference bore it out."""

    scale: np.ndarray
    sign: int
    arrangement: Arrangement | None
    confirmed: bool

    def converted(self, frame: Frame) -> ConvertedFrame:
        """Empties `frame`."""
        if self.arrangement is not None:
            frame[:] = self.arrangement.applied(frame)
        return convert(frame, self.scale, self.sign, consume=True)


def settled(
    scan: Scan, reference: Image | None, units: str | None, sign: int | None, check: bool
) -> tuple[Reading, Iterator[Frame]]:
    """The scan's convention, from as few frames as will do, and all its frames.

    `reference` is None if there is nothing to check against.
    """
    if units is not None and units not in scan.scales:
        raise ValueError(f"units (--units) for {scan.name} must be one of {', '.join(scan.scales)}, not {units!r}.")
    seen: list[Frame] = []
    found, arrangement, confirmed = _settled(scan, seen, reference, units, sign)
    if scan.gridded and not confirmed:
        _doubt_grid(scan, seen[0], found.units, refuse=check and not scan.self_described)
    return Reading(scan.scales[found.units], found.sign, arrangement, confirmed), itertools.chain(seen, scan.frames)


def _settled(
    scan: Scan, seen: list[Frame], reference: Image | None, units: str | None, sign: int | None
) -> tuple[Convention, Arrangement | None, bool]:
    """Moves frames from the scan to `seen` until they settle the convention."""
    problem = Undecided(f"{scan.name} holds no samples.")
    matcher = None if reference is None else KSpaceMatcher(reference)
    for count in _FRAMES_TRIED:
        more = list(itertools.islice(scan.frames, count - len(seen)))
        if not more:
            break
        seen += more
        try:
            if reference is None or matcher is None:
                return _unchecked(scan, probe_of(scan, seen), units, sign), None, False
            return *_in_either_arrangement(scan, seen, reference, matcher, units, sign), True
        except Undecided as error:
            problem = error
        if reference is not None and matcher is not None and scan.calibration:
            with contextlib.suppress(ValueError):  # it makes an image where an accelerated scan does not
                return *_in_either_arrangement(scan, [scan.calibration], reference, matcher, units, sign), True
        if problem.unconfirmed and count > 1:  # a live stream is not held up for long just to confirm it
            break
    if problem.unconfirmed is not None:
        log.warning("%s", problem)
        return problem.unconfirmed, None, False
    if problem.doubt and reference is not None and scan.self_described and (stated := units or scan.units):
        if found := sign or scan.sign or sign_by_edges(scan, probe_of(scan, seen), reference, stated):
            log.warning("%s Reading it with %s: check the fit's residual.", problem.doubt, Convention(stated, found))
            return _unchecked(scan, [], stated, found), None, False
        raise ValueError(f"{problem.doubt} To read it anyway, give sign (--sign), or set check=False (--no-check).")
    raise ValueError(str(problem))


def _in_either_arrangement(
    scan: Scan, frames: list[Frame], reference: Image, matcher: KSpaceMatcher, units: str | None, sign: int | None
) -> tuple[Convention, Arrangement | None]:
    try:
        return best_convention(scan, frames, reference, matcher, units, sign), None
    except ValueError:
        for other in scan.alternatives:
            with contextlib.suppress(ValueError):
                found = best_convention(scan, list(map(other.applied, frames)), reference, matcher, units, sign)
                log.warning("%s fits the reference only with %s, and is read so.", scan.name, other.meaning)
                return found, other
        raise


def _doubt_grid(scan: Scan, frame: Frame, units: str, *, refuse: bool) -> None:
    """Cartesian k-space fades away from its centre along every axis. Spokes and spiral arms all pass the centre, so
    stacked as a grid they fade along the readout and not across it."""
    steps = np.round(np.vstack([block.coordinates for block in frame])).astype(int)
    power = np.concatenate([np.linalg.norm(block.samples, axis=0) ** 2 for block in frame])
    sizes = np.zeros(steps.shape[1]) if scan.band is None else 2 * scan.band / scan.scales[units]
    level = fading = False
    for along, size in zip(steps.T, sizes, strict=True):
        lines, index = np.unique(along, return_inverse=True)
        peaks = np.zeros(len(lines))
        np.maximum.at(peaks, index, power)
        # A few neighbouring lines of a larger matrix are alike in any scan.
        wide = len(lines) >= _FEWEST_LINES and np.ptp(lines) + 1 >= size / 2
        level |= wide and np.quantile(peaks, 0.25) > _LEVEL * peaks.max()
        fading |= np.median(peaks) < _FADED * peaks.max()
    if level and fading:
        finding = (
            f"{scan.name} is read as a Cartesian grid, but all its lines peak alike, as radial spokes and spiral arms "
            "do: give the trajectory (--trajectory)"
        )
        if refuse:
            raise ValueError(f"{finding}, or set check=False (--no-check).")
        log.warning("%s.", finding)


def _unchecked(scan: Scan, probe: Frame, units: str | None, sign: int | None) -> Convention:
    units = units or scan.units or _units_from_header(scan, probe)
    if not (sign or scan.sign):
        log.warning(
            "%s: no image to check the Fourier sign against, so taking -1. If images come out mirrored through their "
            "centre, give sign (--sign) +1.",
            scan.name,
        )
    if scan.doubt:
        log.warning("%s: no image bears out the axes. %s", scan.name, scan.doubt)
    return Convention(units, sign or scan.sign or -1)


def _units_from_header(scan: Scan, probe: Frame) -> str:
    names = filling_units(scan, probe)
    if len(names) == 1:
        log.info("%s: taking units %s, the only ones that fill the header's encoded matrix.", scan.name, names[0])
        return names[0]
    raise Undecided(
        f"{scan.name} does not settle the units of its trajectory, and there is no image to check them against: "
        f"give units (--units), one of {', '.join(names or scan.scales)}."
    )
