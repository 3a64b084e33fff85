"""The report: one HTML page that needs nothing else."""

import importlib.metadata
import importlib.resources
from collections.abc import Callable
from typing import Any

from ..._core.atomic import PathLike, atomic_write
from ..._fit.result import Result, checked_result
from ..._motion.motion import Motion
from ..targets import targets_of
from .agreement import agreement
from .content import Content
from .markup import Markup, tag
from .sections import components, fit, motion_over_time, settings, summary, targets, uncertainty, warnings
from .viewer import viewer

# From top to bottom. A section that does not apply to a result gives None.
SECTIONS: tuple[Callable[[Content], Markup | None], ...] = (
    warnings,
    summary,
    viewer,
    targets,
    motion_over_time,
    components,
    uncertainty,
    fit,
    agreement,
    settings,
)
_NOTHING_FROM_OUTSIDE = "default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'unsafe-inline'"


def report(
    result: Result | Motion,
    path: PathLike,
    *,
    target: Any = None,
    registered: bool = False,
    progress: bool | None = None,
) -> None:
    """Write or replace a self-contained HTML page on a result. It names no patient and no file, but shows the anatomy.

    Args:
        result: The result of a fit, or a motion.
        path: The page.
        target: What to outline and follow: a mask as an `Image` or as an array on the reference's grid, `(P, 3)`
            points in LPS mm, or a dictionary of these by name.
        registered: As in `warp`.
        progress: Whether to show a progress bar. By default, on a terminal.
    """
    result = checked_result(result)
    content = Content(result, progress, targets_of(target, result.reference, registered))
    with atomic_write(path) as draft:
        head = tag(
            "head",
            tag("meta", charset="utf-8"),
            tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
            tag("meta", http_equiv="Content-Security-Policy", content=_NOTHING_FROM_OUTSIDE),
            tag("title", "Motion report"),
            tag("style", _asset("page.css")),
        )
        origin = f"motusjax {importlib.metadata.version('motusjax')}. Research software, not a medical device."
        header = tag("header", tag("h1", "Motion report"), tag("p", origin))
        sections = filter(None, (section(content) for section in SECTIONS))
        body = tag("body", tag("main", header, *sections), tag("script", _asset("page.js")))
        draft.write_text("<!doctype html>\n" + tag("html", head, body, lang="en"), "utf-8", "replace")


def _asset(name: str) -> Markup:
    return Markup(importlib.resources.files(__package__).joinpath(name).read_text("utf-8"))
