"""Settling a scan's units, Fourier sign, axes and band, by how well its data then match the reference."""

import contextlib
import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from .._core.blocks import in_band
from .._core.grid import FAR_BEYOND, Grid, nyquist
from .._core.image import Image
from .._core.pooling import Pool
from ._files import log
from ._likeness import KSpaceMatcher, Match, edge_correlations, robust_frame
from ._scan import Arrangement, Block, ConvertedFrame, Frame, Scan, convert

_MOST_SAMPLES = 100_000  # that a convention is tried on
_FRAMES_TRIED = (1, 8, 64)

# Shares of the highest power. On a grid, only an object of about one voxel across keeps most lines above the first.
_LEVEL, _FADED = 0.25, 0.02
_FEWEST_LINES = 3

_LEAST_SCORE = 0.3  # below this the data do not look like the reference
_FAIR_SCORE = 0.5  # another body of the same build rarely reaches this
_GOOD_SCORE = 0.7  # enough to confirm the stated units without trying others, or to overrule them
_SURE_SCORE = 0.8  # below this, other orders and directions of the axes are tried
_FEWEST_TO_REJECT = 100  # with fewer independent samples, a poor score does not show that the data are wrong
_LEAST_CORRELATION, _CLEAR_LEAD = 0.42, 0.08  # of the correlation of edges, which is about 0.25 for another body
_OTHER_AXES = (
    "the axes of the reference or of the data are swapped or reversed. Correct them, or set check=False (--no-check)."
)

# Gradient delays may yet move samples from this far out into the band.
_MARGIN = 1.04
# In the right units, a readout's samples lie no more than this many cycles per field of view apart.
_WIDEST_STEP = 2.5


# The conventions that a scan may have, and the samples that they are tried on.


class Convention(NamedTuple):
    units: str
    sign: int

    def __str__(self) -> str:
        return f"units {self.units} and sign {self.sign:+d}"


class Undecided(ValueError):
    """The frames seen so far do not settle the convention. `unconfirmed` is one that nothing speaks against.

    `doubt` is the finding, if it only fails to bear a convention out and shows no other to be right.
    """

    def __init__(self, message: str, unconfirmed: Convention | None = None, doubt: str = "") -> None:
        super().__init__(message)
        self.unconfirmed, self.doubt = unconfirmed, doubt


def probe_of(scan: Scan, frames: list[Frame]) -> Frame:
    """The measured samples of all frames as one frame. Of too many, the innermost and an even spread are kept."""
    blocks = [block for frame in frames for block in frame]
    total, probe = sum(len(block.coordinates) for block in blocks), []
    # The components may differ in their units, as a counter of partitions does from the coordinates of a spoke.
    extent = np.max([np.abs(block.coordinates).max(0) for block in blocks], 0)
    for block in blocks:
        if not (np.isfinite(block.coordinates).all() and np.isfinite(block.samples).all()):
            raise ValueError(f"{scan.name} has NaN or infinite samples or coordinates: remove or replace them.")
        kept = np.arange(len(block.coordinates)) if block.weights is None else np.flatnonzero(block.weights)
        if total > 2 * _MOST_SAMPLES:
            stride = total // _MOST_SAMPLES
            inner = np.argsort(np.linalg.norm(block.coordinates[kept] / (extent + 1e-30), axis=1))[
                : len(kept) // stride
            ]
            kept = np.union1d(kept[inner], np.random.default_rng(0).choice(kept, len(inner)))
        probe.append(Block(block.samples[:, kept], block.coordinates[kept], block.axes, block.centre))
    return probe


def distinct(scan: Scan, names: list[str]) -> list[str]:
    """The first of each set of units that mean the same for this scan."""
    scales = [scan.scales[name] for name in names]
    # A reconstruction matrix is often the encoded one rounded up, which makes no second reading of the trajectory.
    limits = [0.03 if "recon" in name else 1e-3 for name in names]
    return [n for i, n in enumerate(names) if not any(np.allclose(scales[i], s, limits[i], 0) for s in scales[:i])]


def filling_units(scan: Scan, probe: Frame) -> list[str]:
    """The units in which the trajectory ends near the edge of the encoded matrix, if a header states that."""
    if scan.band is None:
        return []
    extent = np.max([np.abs(block.coordinates).max(0, initial=0) for block in probe], 0)
    # A single spoke along the diagonal of a cube reaches 0.58 on each axis.
    return distinct(scan, [n for n, s in scan.scales.items() if 0.55 <= (extent * s / scan.band).max() <= 1.1])


# Settling the units of a trajectory and the sign of the Fourier transform.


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
    # In double precision, where no scale of the samples overflows.
    power = np.concatenate([sum(np.abs(coil).astype(float) ** 2 for coil in block.samples) for block in frame])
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


# Choosing among conventions by how well the data then match the reference.


def _matches(scan: Scan, probe: Frame, matcher: KSpaceMatcher, stated_units: str | None) -> dict[Convention, Match]:
    """The conventions that leave enough samples to compare, best first."""
    matches = {}
    for name in distinct(scan, sorted(scan.scales, key=lambda name: name != stated_units)):
        for candidate in (Convention(name, -1), Convention(name, 1)):
            if match := matcher.match(*convert(probe, scan.scales[name], candidate.sign)[:2]):
                matches[candidate] = match
        if name == stated_units and any(match.score >= _GOOD_SCORE for match in matches.values()):
            break
    return dict(sorted(matches.items(), key=lambda item: -item[1].score))


def best_convention(
    scan: Scan, frames: list[Frame], reference: Image, matcher: KSpaceMatcher, units: str | None, sign: int | None
) -> Convention:
    """By the images' edges if those are clear, or else in k-space. A poor match is tried again in a robust form."""
    stated_units, probe = units or scan.units, probe_of(scan, frames)
    edge_match = _by_edges(scan, probe, reference, stated_units)
    if not (edge_match and edge_match.agrees(units, sign)):
        matches = _matches(scan, probe, matcher, stated_units)
        if matches and _best_score(matches) < _SURE_SCORE:
            robust = probe_of(scan, [robust_frame(frames)])
            edge_match = _by_edges(scan, robust, reference, stated_units) or edge_match
            if _best_score(better := _matches(scan, robust, matcher, stated_units)) > _best_score(matches):
                probe, matches = robust, better
        if edge_match is None or _best_score(matches) >= _SURE_SCORE:
            return _checked(scan, probe, matcher, matches, units, sign)
    figures = f"their edges correlate by {edge_match.score:.2f}, and by {edge_match.runner_up:.2f} in any other reading"
    if edge_match.axes is not None:
        raise ValueError(
            f"{scan.name} does not look like this reference as it stands, but does with its components taken as "
            f"({edge_match.axes}), in which {figures}: {_OTHER_AXES}"
        )
    if not edge_match.agrees(units, sign):
        raise _not_as_given(scan, edge_match.convention, figures, units, sign)
    log.info(
        "%s: read with %s, in which its image is like the reference: %s.", scan.name, edge_match.convention, figures
    )
    return edge_match.convention


class _EdgeMatch(NamedTuple):
    """The one reading whose image is like the reference. `axes` names the components if they must be rearranged."""

    convention: Convention
    axes: str | None
    score: float
    runner_up: float

    def agrees(self, units: str | None, sign: int | None) -> bool:
        return self.axes is None and units in (None, self.convention.units) and sign in (None, self.convention.sign)


def sign_by_edges(scan: Scan, probe: Frame, reference: Image, units: str) -> int | None:
    """The sign whose image is clearly more like the reference, with the axes as they stand. An object that has a mirror
    plane leaves the axes in doubt, but not the sign."""
    scores = _edge_scores(scan, probe, reference, [units])
    found = _leading({reading: score for reading, score in scores.items() if reading[1] is None})
    return None if found is None else found.convention.sign


def _by_edges(scan: Scan, probe: Frame, reference: Image, stated_units: str | None) -> _EdgeMatch | None:
    names = distinct(scan, sorted(scan.scales, key=lambda name: name != stated_units))
    return _leading(_edge_scores(scan, probe, reference, names))


def _edge_scores(
    scan: Scan, probe: Frame, reference: Image, names: list[str]
) -> dict[tuple[Convention, str | None], float]:
    # About one centre, the other sign is the same as reversing every axis.
    signs = (-1, 1) if any(block.centre.any() for block in probe) else (-1,)
    scores: dict[tuple[Convention, str | None], float] = {}
    for name, sign in itertools.product(names, signs):
        samples, k = convert(probe, scan.scales[name], sign)[:2]
        for (order, flips), score in edge_correlations(
            Pool(samples, k, np.ones(len(k), np.float32)), reference
        ).items():
            plain = list(order) == sorted(order) and len(set(flips)) == 1
            if plain and (flips[0] > 0 or len(signs) == 1):
                scores[Convention(name, sign * flips[0]), None] = score
            elif not plain and sign == -1:
                scores[Convention(name, sign), _components(order, flips)] = score
    return scores


def _leading(scores: dict[tuple[Convention, str | None], float]) -> _EdgeMatch | None:
    if len(scores) < 2:
        return None
    (best, score), (_, second) = sorted(scores.items(), key=lambda item: -item[1])[:2]
    return _EdgeMatch(*best, score, second) if score >= max(_LEAST_CORRELATION, second + _CLEAR_LEAD) else None


def _best_score(matches: dict[Convention, Match]) -> float:
    return max((match.score for match in matches.values()), default=0.0)


def _components(order: tuple[int, ...], flips: tuple[int, ...]) -> str:
    return ", ".join(f"{'-' * (flip < 0)}k{axis}" for axis, flip in zip(order, flips, strict=True))


def _not_as_given(scan: Scan, found: Convention, evidence: str, units: str | None, sign: int | None) -> Undecided:
    wrong = _options(units not in (None, found.units), sign not in (None, found.sign))
    return Undecided(
        f"{scan.name} fits the reference with {found} ({evidence}), and not as given: correct {wrong}, or set "
        "check=False (--no-check)."
    )


def _checked(
    scan: Scan,
    probe: Frame,
    matcher: KSpaceMatcher,
    matches: dict[Convention, Match],
    units: str | None,
    sign: int | None,
) -> Convention:
    """An option is binding. What the format states gives way only to a convention that is clearly better."""
    stated_units, stated_sign = units or scan.units, sign or scan.sign
    top, best = next(iter(matches.items()), (Convention("", 0), Match(0.0, 0)))
    allowed = [c for c in matches if units in (None, c.units) and sign in (None, c.sign)]
    rivals = [c for c in allowed if not _beats(best, matches[c])]
    rivals = [c for c in rivals if stated_units in (None, c.units) and stated_sign in (None, c.sign)] or rivals
    needed = _LEAST_SCORE if rivals and stated_units in (None, rivals[0].units) else _GOOD_SCORE
    fits = bool(rivals) and matches[rivals[0]].score >= needed
    if matches and best.score < _SURE_SCORE:
        _refuse_other_axes(scan, probe, matcher, Convention(stated_units or top.units, stated_sign or -1), best)
    if fits and len(rivals) == 1:
        others = max((match.score for c, match in matches.items() if c != rivals[0]), default=0)
        share = f"{matches[rivals[0]].score:.0%} of the signal (any other reading: {others:.0%})"
        log.info("%s: read with %s, in which the reference explains %s.", scan.name, rivals[0], share)
        return rivals[0]
    if not rivals and best.score >= (_FAIR_SCORE if allowed else _GOOD_SCORE):
        raise _not_as_given(scan, top, f"{best.score:.0%} of the signal explained", units, sign)
    if (
        not fits
        and max((m.samples for c, m in matches.items() if stated_units in (None, c.units)), default=0)
        < _FEWEST_TO_REJECT
    ):
        few = f"{scan.name} has too few samples near the centre of k-space to check it against the reference"
        if stated_units and stated_sign:
            raise Undecided(f"{few}.", Convention(stated_units, stated_sign))
        raise Undecided(f"{few}: give {_options(not stated_units, not stated_sign)}.")
    causes = f"another subject, body part or contrast, or a mistake in {scan.advice}"
    if not fits:
        share = f"{matches[allowed[0]].score:.0%}" if allowed else "none"
        doubt = (
            f"{scan.name} does not look like this reference, which explains {share} of its signal. Likely causes: a "
            f"phase that winds across the object, {causes}."
        )
        raise Undecided(f"{doubt} To read it anyway, set check=False (--no-check).", doubt=doubt)
    scores = "; ".join(f"{c}: {matches[c].score:.0%}" for c in rivals[:3])
    open_ones = _options(len({c.units for c in rivals}) > 1, len({c.sign for c in rivals}) > 1)
    poor = f" So poor a fit can also mean {causes}." if best.score < _FAIR_SCORE else ""
    doubt = (
        f"{scan.name} fits the reference about equally in several conventions ({scores}), as happens with a symmetric "
        "object or few samples"
    )
    raise Undecided(f"{doubt}: give {open_ones}.{poor}", doubt=f"{doubt}.{poor}")


def _refuse_other_axes(scan: Scan, probe: Frame, matcher: KSpaceMatcher, convention: Convention, best: Match) -> None:
    """A mirrored or transposed body can fit tolerably, and would give a wrong motion without any other sign of it."""
    scale, found = scan.scales[convention.units], []
    for order in itertools.permutations(range(len(scale))):
        for flips in itertools.product((1, -1), repeat=len(scale)):
            if list(order) == sorted(order) and len(set(flips)) == 1:
                continue  # these are the two signs
            # A header's field of view belongs to the data's axes, and the reference's to its own.
            factors = scale if scan.band is None else scale[list(order)]
            frame = [block._replace(coordinates=block.coordinates[:, order] * flips) for block in probe]
            match = matcher.match(*convert(frame, factors, convention.sign)[:2])
            if (
                match
                and match.score >= (_FAIR_SCORE if match.samples >= _FEWEST_TO_REJECT else _GOOD_SCORE)
                and _beats(match, best)
            ):
                found.append((match.score, _components(order, flips)))
    if found:
        score, components = max(found)
        raise ValueError(
            f"{scan.name} fits the reference with its components taken as ({components}), which explains {score:.0%} "
            f"of the signal against {best.score:.0%} as they stand: {_OTHER_AXES}"
        )


def _beats(best: Match, other: Match) -> bool:
    """Whether `other` leaves clearly more unexplained. The fewer the samples, the wider the gap must be."""
    floor = 0.03  # the error of the match itself, below which misfits do not differ
    gap = np.log((1 + floor - other.score) / (1 + floor - best.score))
    return bool(gap > 0.1 + 3 / np.sqrt(best.samples))


def _options(units: bool, sign: bool) -> str:
    return " and ".join(["units (--units)"] * units + ["sign (--sign)"] * sign)


# Leaving out the fine detail of a scan that is read for a much coarser grid.


def within_band(
    scan: Scan, frames: Iterable[ConvertedFrame], grid: Grid, confirmed: bool, always: bool
) -> Iterator[ConvertedFrame]:
    """A fit refuses a trajectory far beyond its band as one in the wrong units. Here the units are known to be right
    if the reference `confirmed` them, or if the samples lie as densely as the field of view needs.

    With `always`, a scan that is only somewhat finer than the grid is cropped too, if the reference or the header
    bears its reach out. Otherwise the fit is left to warn of its units.
    """
    name, band, cropping = scan.name, nyquist(grid), False
    stated = 0.0 if scan.band is None else 1.1 * float(np.linalg.norm(scan.band[np.isfinite(scan.band)]))
    for frame in frames:
        if not cropping and (highest := np.abs(frame.trajectory).max()) <= FAR_BEYOND * band.max():
            if (
                cropping := always
                and (confirmed or highest <= stated)
                and not in_band(frame.trajectory, tuple(_MARGIN * band)).all()
            ):
                log.info("%s: leaving out the samples beyond the grid's band.", name)
        elif not cropping:
            steps = np.linalg.norm(np.diff(frame.trajectory[:100_000], axis=0) * grid.fov, axis=1)
            if cropping := confirmed or (len(steps) > 0 and bool(np.median(steps) <= _WIDEST_STEP)):
                log.info(
                    "%s resolves %.3g mm: leaving out the detail that is finer than the grid.", name, 0.5 / highest
                )
        yield _cropped(frame, _MARGIN * band) if cropping else frame


def _cropped(frame: ConvertedFrame, band: np.ndarray) -> ConvertedFrame:
    kept = np.flatnonzero(np.logical_and.reduce(np.abs(frame.trajectory.T) <= band[:, None]))
    if not len(kept):  # the frame keeps its number, with one sample of no weight
        samples, points = np.zeros_like(frame.samples[:, :1]), np.zeros_like(frame.trajectory[:1])
        return ConvertedFrame(samples, points, np.zeros(1), np.ones(1, np.int32), frame.seconds)
    weights, readouts = None if frame.weights is None else frame.weights[kept], None
    if frame.readouts is not None:  # a readout that leaves the band and comes back is two from there on
        readouts = np.cumsum((np.diff(frame.readouts[kept], prepend=-1) != 0) | (np.diff(kept, prepend=-2) > 1))
    return ConvertedFrame(frame.samples[:, kept], frame.trajectory[kept], weights, readouts, frame.seconds)
