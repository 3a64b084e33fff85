"""The section on targets: each one's path over time, with its range, its period and its drift."""

import numpy as np
from jaxtyping import Float

from .._fit.result import name_frames, troubled, unusable
from .._targets.rhythm import rhythm_of
from .._targets.target import Target
from .chart import chart
from .content import Content
from .markup import Markup, facts, note, section, tag


def targets(content: Content) -> Markup | None:
    if not content.targets:
        return None
    result = content.result
    lost = unusable(result)
    about = (
        "A region is followed by its centre of mass. The range is from peak to peak. The period is the mean length of "
        "the whole cycles, and the drift the slope of their positions at exhale, or with no cycles that of the path."
    )
    if lost.any():
        about += f" Left out: {name_frames(result, np.flatnonzero(lost))}."
    if len(doubtful := np.flatnonzero(troubled(result) & ~lost)):
        about += f" Included, but in doubt: {name_frames(result, doubtful)}."
    parts = []
    for target in content.targets:
        path = content.patient.vectors(target.path(result.motion))[:, : len(content.directions)]
        path[lost] = np.nan
        curves = chart(content.time_axis, "Displacement, mm", dict(zip(content.directions, path.T, strict=True)))
        parts += [tag("h3", target.name), tag("div", curves, facts(_figures(content, target, path)), class_="charts")]
    return section("Target" + "s" * (len(content.targets) > 1), *parts, note(about), id="targets")


def _figures(content: Content, target: Target, path: Float[np.ndarray, "frames n"]) -> dict[str, str]:
    def along(values: np.ndarray, style: str) -> str:
        return ", ".join(f"{name} {value:{style}}" for name, value in zip(content.directions, values, strict=False))

    figures = {"position in the reference, mm": along(content.patient.points(target.centre), "z.1f")}
    if target.region is not None:
        flat = content.grid.ndim == 2
        figures["size"] = f"{target.size / 100:.4g} cm²" if flat else f"{target.size / 1000:.4g} cm³"
    if not (known := np.isfinite(path).all(1)).any():
        return figures | {"range": "unknown: no frame could be used"}
    period, cycles, drift = rhythm_of(content.time_axis.values[known], path[known])
    unit, span, per = ("s", 60, "minute") if content.time_axis.timed else ("frames", 100, "100 frames")
    figures["range, mm"] = along(np.ptp(path[known], axis=0), ".1f")
    figures["period"] = "no regular cycles" if period is None else f"{period:.2f} {unit}, over {cycles} cycles"
    figures[f"drift, mm per {per}"] = "too few frames" if drift is None else along(span * drift, "+z.1f")
    return figures
