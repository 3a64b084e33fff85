"""The section on low-rank motion: each component's picture, and the weights over time."""

import numpy as np

from .._models.low_rank import is_low_rank
from .._motion.motion import Motion
from .chart import chart
from .content import Content
from .markup import Markup, note, section, tag
from .pictures import arrow_pitch, arrows_on, grey_png
from .planes import Plane, planes_of
from .viewer import plane_row

_MOST_PICTURED = 6


def components(content: Content) -> Markup | None:
    motion = content.result.motion
    if not is_low_rank(motion.model) or content.is_stand_in:
        return None
    weights, planes = np.asarray(motion.parameters, float), planes_of(content)
    powers = (weights**2).mean(0)
    curves = {f"component {n}": curve for n, curve in enumerate(weights.T)}
    parts = [tag("div", chart(content.time_axis, "Weights, mm", curves), class_="charts")]
    for n, unit in enumerate(np.eye(len(powers))[:_MOST_PICTURED]):
        share = powers[n] / max(powers.sum(), 1e-30)
        parts.append(tag("h3", f"Component {n}: {np.sqrt(powers[n]):.2f} mm, {share:.1%} of the squared motion"))
        alone = Motion(motion.model, unit[None], motion.grid, mask=motion.mask)
        parts.append(plane_row(planes, [_layers(content, alone, plane) for plane in planes]))
    about = (
        "A frame's displacement is the sum of the components times their weights. Sizes are root mean squares over "
        "the tissue and the frames. Arrows begin in the reference and show the direction of a positive weight; all "
        "components are drawn equally strong."
    )
    more = f" The first {_MOST_PICTURED} are drawn." * (len(powers) > _MOST_PICTURED)
    return section("Components and their time courses", *parts, note(about + more), id="components")


def _layers(content: Content, alone: Motion, plane: Plane) -> list[Markup]:
    points = plane.points.reshape(-1, content.grid.ndim)
    brightness, pitch = content.brightness(points).reshape(plane.points.shape[:2]), arrow_pitch(content)
    shift = (np.asarray(alone.transform(points))[0] - points).reshape(plane.points.shape)
    path = ""
    for x, y, u, v in np.reshape(
        arrows_on(plane, brightness > content.tissue_level, 0.45 * pitch * shift, pitch), (-1, 4)
    ):
        barbs = [f"{x + 0.7 * u + side * v:.4g} {y + 0.7 * v - side * u:.4g}" for side in (0.15, -0.15)]
        path += f"M{x:.4g} {y:.4g}l{u:.3g} {v:.3g}M{barbs[0]}L{x + u:.4g} {y + v:.4g}L{barbs[1]}"
    return [
        tag("img", src=grey_png(brightness / content.white), alt=f"{plane.name}: the reference"),
        tag("svg", tag("path", d=path, class_="component"), viewBox="0 0 {} {}".format(*plane.size.tolist())),
    ]
