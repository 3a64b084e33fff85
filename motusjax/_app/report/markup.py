"""Building HTML and SVG charts."""

import html
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float

# Building HTML so that text is escaped unless it was built here.


class Markup(str):
    """HTML that is safe to include as it stands."""


def join(parts: Iterable[object]) -> Markup:
    return Markup("".join(part if isinstance(part, Markup) else html.escape(str(part)) for part in parts))


def tag(name: str, /, *children: object, **attributes: object) -> Markup:
    """An element. In an attribute's name, `_` stands for `-`, and one at the end is dropped, as in `class_`."""
    listed = "".join(f' {key.rstrip("_").replace("_", "-")}="{html.escape(str(v))}"' for key, v in attributes.items())
    if name in ("meta", "input", "img"):
        return Markup(f"<{name}{listed}>")
    return Markup(f"<{name}{listed}>{join(children)}</{name}>")


def section(title: str, *children: object, **attributes: object) -> Markup:
    return tag("section", tag("h2", title), *children, **attributes)


def note(text: str) -> Markup:
    return tag("p", text, class_="note")


def facts(pairs: Mapping[str, object]) -> Markup:
    return tag("dl", *(tag("div", tag("dt", name), tag("dd", value)) for name, value in pairs.items()))


# Curves over time, as SVG with a cursor that follows the slider.


_WIDTH, _HEIGHT = 520, 220
_LEFT, _RIGHT, _TOP, _BOTTOM = 52, 506, 10, 182
# Okabe and Ito's colours, which stay apart for colour-blind readers.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
_MOST_DOTS, _MOST_POINTS = 40, 2000


class TimeAxis(NamedTuple):
    """Where each frame lies on a chart: at its time in seconds if it is `timed`, or else at its number."""

    values: Float[np.ndarray, " frames"]
    timed: bool


def chart(axis: TimeAxis, title: str, curves: Mapping[str, ArrayLike], *, include: tuple[float, ...] = (0,)) -> Markup:
    """One value for each frame in each curve. The vertical axis spans the finite values and those of `include`."""
    from matplotlib.ticker import MaxNLocator

    values = np.array([np.asarray(curve, float) for curve in curves.values()])
    last, shown = values.shape[1] - 1, np.r_[values[np.isfinite(values)], include]
    ticks = MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(shown.min(), max(shown.max(), shown.min() + 0.01))
    start, end = axis.values[[0, -1]].tolist()
    first_x, step_x = (_LEFT + 8, (_RIGHT - _LEFT - 16) / (end - start)) if last else ((_LEFT + _RIGHT) / 2, 0)

    def across(moment: float) -> float:
        return round(first_x + (moment - start) * step_x, 1)

    def height(value: float) -> float:
        return round(_BOTTOM - (value - ticks[0]) / (ticks[-1] - ticks[0]) * (_BOTTOM - _TOP), 1)

    parts = [
        tag("text", "time, s" if axis.timed else "frame", x=(_LEFT + _RIGHT) / 2, y=_HEIGHT - 4, text_anchor="middle")
    ]
    for tick in ticks:
        parts.append(tag("path", d=f"M{_LEFT} {height(tick)}H{_RIGHT}", class_="rule"))
        parts.append(tag("text", f"{round(tick, 9):zg}", x=_LEFT - 6, y=height(tick) + 4, text_anchor="end"))
    moments = MaxNLocator(8, integer=not axis.timed, steps=[1, 2, 5, 10]).tick_values(start, end) if last else [start]
    for moment in moments:
        if start - 1e-9 <= moment <= end + 1e-9:
            parts.append(
                tag("text", f"{round(moment, 9):z.12g}", x=across(moment), y=_BOTTOM + 17, text_anchor="middle")
            )
    parts.append(tag("path", d=f"M0 {_TOP}V{_BOTTOM}", class_="cursor", data_first=first_x, data_step=step_x))
    legend = []
    for index, (name, curve) in enumerate(zip(curves, values, strict=True)):
        colour = _COLOURS[index % len(_COLOURS)]
        points = [(across(axis.values[frame]), height(curve[frame])) for frame in _frames_to_draw(curve)]
        parts.append(tag("polyline", points=" ".join(f"{x},{y}" for x, y in points), stroke=colour))
        parts += [tag("circle", cx=x, cy=y, r=3, fill=colour) for x, y in points if last < _MOST_DOTS]
        legend.append(tag("span", tag("i", style=f"background:{colour}"), name))
    picture = tag("svg", *parts, viewBox=f"0 0 {_WIDTH} {_HEIGHT}", role="img", aria_label=title)
    return tag("figure", tag("figcaption", tag("b", title), *legend), picture, class_="chart")


def _frames_to_draw(curve: np.ndarray) -> list[int]:
    """The frames with a finite value. Of a long series, the lowest and highest of each stretch, so no peak is lost."""
    frames = np.flatnonzero(np.isfinite(curve))
    if len(frames) <= _MOST_POINTS:
        return frames.tolist()
    stretches = np.array_split(frames, _MOST_POINTS // 2)
    return sorted({int(part[pick(curve[part])]) for part in stretches for pick in (np.argmin, np.argmax)})
