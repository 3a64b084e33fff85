"""The section with the frame slider, the warped reference and the Jacobian map."""

import json
from typing import Any

import numpy as np

from ..._core.resources import progress_bar
from ..._fit.result import troubled, verdicts
from .content import Content
from .markup import Markup, join, note, section, tag
from .pictures import (
    FOLD_COLOUR,
    JACOBIAN_COLOURS,
    JACOBIAN_RANGE,
    FrameRenderer,
    Outliner,
    Plane,
    arrow_pitch,
    colours_of,
    planes_of,
)

# These bound the page's size and the time to make it.
MOST_FRAMES, MOST_PIXELS = 300, 5_000_000
_TALLEST = 420  # CSS pixels
_OUTLINES = (
    " The target is outlined in blue, or in red if the frame is in doubt, and dashed where it lies in the reference. "
    "The planes pass through the centre of the first target, which may move out of one. "
    "A point is a cross, projected onto each plane."
)


def viewer(content: Content) -> Markup:
    planes, total = planes_of(content), len(content.result)
    renderer, words, doubtful = FrameRenderer(content, planes), verdicts(content.result), troubled(content.result)
    shown = _frames_to_show(content, min(MOST_FRAMES, MOST_PIXELS // len(renderer.points)))
    frames: list[dict[str, Any]] = []
    outliner = Outliner(content, planes)
    with progress_bar(len(shown), "frame", content.progress) as bar:
        for frame in shown:
            about = {"frame": frame, "verdict": words[frame], "troubled": bool(doubtful[frame])}
            moment, pictures = float(content.time_axis.values[frame]), renderer.frame(frame)
            about |= {
                "elapsed": moment - content.time_axis.values[0],
                "when": f" at {moment:.2f} s" * content.time_axis.timed,
            }
            for picture, outline in zip(pictures, outliner.paths(content.result.motion[frame]), strict=True):
                picture["target"] = outline
            frames.append(about | {"planes": pictures})
            bar.update()
    first, scale = int(content.displacement.mean[shown].argmax()), _arrow_scale(content)
    # In a script element only "<" can end the data early.
    data = json.dumps({"frames": frames, "scale": scale}, separators=(",", ":")).replace("<", "\\u003c")
    controls = tag(
        "div",
        tag("button", "Play", id="play", type="button"),
        tag("input", id="slider", type="range", min=0, max=len(shown) - 1, value=first, aria_label="Frame"),
        tag("output", f"Frame {shown[first]}", id="current"),
        tag("label", tag("input", id="arrows", type="checkbox", checked=""), " Arrows"),
        id="controls",
    )
    length = "to scale" if scale == 1 else f"{scale:g} times as long as the motion"
    selection = f" The slider has {len(shown)} of the {total} frames; the charts have all." * (len(shown) < total)
    outlined = _OUTLINES * bool(content.targets)
    warped = section(
        "The reference in motion",
        _row(planes, frames[first]["planes"], "warped", outliner.paths(None) if content.targets else None),
        note(f"Arrows end where the tissue is in this frame, and are {length}.{selection}{outlined}"),
    )
    jacobian = section(
        "Change of volume",
        _row(planes, frames[first]["planes"], "jacobian"),
        _colour_bar(),
        note("The Jacobian determinant at each point of the reference. Air and other dark regions are dimmed."),
    )
    return join([controls, warped, jacobian, tag("script", Markup(data), id="frames", type="application/json")])


def _frames_to_show(content: Content, most: int) -> list[int]:
    """Evenly spaced frames, with the one that moves most and some of those in trouble."""
    total = len(content.result)
    if total <= most:
        return list(range(total))
    special = {int(content.displacement.mean.argmax()), *_spread(np.flatnonzero(troubled(content.result)), most // 4)}
    return sorted(special | set(_spread(np.arange(total), most - len(special))))


def _spread(frames: np.ndarray, most: int) -> list[int]:
    return frames[np.linspace(0, len(frames) - 1, min(most, len(frames))).round().astype(int)].tolist()


def _arrow_scale(content: Content) -> float:
    """Small motion is magnified by a round factor, until the longer arrows nearly reach their neighbours."""
    room = arrow_pitch(content) / max(float(content.displacement.high.max()), 1e-9)
    return max(factor for factor in (1, 2, 5, 10, 20, 50) if factor == 1 or factor <= room)


def _row(planes: list[Plane], pictures: list[dict[str, Any]], kind: str, resting: list[str] | None = None) -> Markup:
    stacks = []
    for index, (plane, picture) in enumerate(zip(planes, pictures, strict=True)):
        width, height = plane.size.tolist()
        layers = [tag("img", src=picture[kind], alt=f"{plane.name}: {kind}", data_kind=kind, data_plane=index)]
        if kind == "warped":
            paths = [tag("path", class_="arrows", data_plane=index)]
            if resting is not None:
                paths.append(tag("path", d=resting[index], class_="resting"))
                paths.append(tag("path", d=picture["target"], class_="target", data_plane=index))
            layers.append(tag("svg", *paths, viewBox=f"0 0 {width} {height}"))
        stacks.append(layers)
    return plane_row(planes, stacks)


def plane_row(planes: list[Plane], stacks: list[list[Markup]], captions: list[str] | None = None) -> Markup:
    """The planes side by side, each with its own stack of layers."""
    figures = []
    for plane, layers, caption in zip(planes, stacks, captions or [p.name for p in planes], strict=True):
        width, height = plane.size.tolist()
        labels = [tag("span", label, class_=side) for side, label in zip(("right", "top"), plane.labels, strict=True)]
        view = tag("div", *layers, *labels, class_="view", style=f"aspect-ratio:{width / height:.4f}")
        # One scale for all planes, so that a millimetre is as long in each.
        style = f"flex:{width:.4g} 1 0;max-width:{_TALLEST * width / max(p.size[1] for p in planes):.0f}px"
        figures.append(tag("figure", tag("figcaption", caption), view, style=style))
    return tag("div", *figures, class_="planes")


def colour_ramp(colours: np.ndarray) -> Markup:
    stops = ",".join(f"rgb({r} {g} {b})" for r, g, b in colours)
    return tag("i", class_="ramp", style=f"background:linear-gradient(to right,{stops})")


def _colour_bar() -> Markup:
    return tag(
        "div",
        f"{1 / JACOBIAN_RANGE:g}, compressed",
        colour_ramp(colours_of(JACOBIAN_COLOURS, 11)),
        f"{JACOBIAN_RANGE:g}, expanded",
        tag("i", class_="fold", style=f"background:rgb{FOLD_COLOUR}"),
        "folds",
        class_="key",
    )
