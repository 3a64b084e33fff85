"""Choosing among conventions by how well the data then match the reference."""

import itertools
from typing import NamedTuple

import numpy as np

from ...._core.image import Image
from ...._core.pooling import Pool
from ..common.messages import log
from ..common.scan import Frame, Scan, convert
from .candidates import Convention, Undecided, distinct, probe_of
from .edge_correlation import edge_correlations
from .match import KSpaceMatcher, Match
from .robust import robust_frame

_LEAST_SCORE = 0.3  # below this the data do not look like the reference
_FAIR_SCORE = 0.5  # another body of the same build rarely reaches this
_GOOD_SCORE = 0.7  # enough to confirm the stated units without trying others, or to overrule them
_SURE_SCORE = 0.8  # below this, other orders and directions of the axes are tried
_FEWEST_TO_REJECT = 100  # with fewer independent samples, a poor score does not show that the data are wrong
_LEAST_CORRELATION, _CLEAR_LEAD = 0.42, 0.08  # of the correlation of edges, which is about 0.25 for another body
_OTHER_AXES = (
    "the axes of the reference or of the data are swapped or reversed. Correct them, or set check=False (--no-check)."
)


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
            f"{scan.name} fits the reference with its components taken as ({edge_match.axes}), in which {figures}: "
            f"{_OTHER_AXES}"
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
