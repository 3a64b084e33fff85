"""The section that maps where the motion is measured and where it is guessed."""

import numpy as np

from .content import Content
from .markup import Markup, note, section, tag
from .pictures import colours_of, indexed_png
from .planes import planes_of
from .viewer import colour_ramp, plane_row

_COLOURS = "viridis"


def uncertainty(content: Content) -> Markup | None:
    if (frame := content.moves_most) is None or content.is_stand_in:
        return None
    planes = planes_of(content)
    points = [plane.points.reshape(-1, content.grid.ndim) for plane in planes]
    deviations = content.result.uncertainty(np.concatenate([content.tissue, *points]), frame)[0].max(-1)
    in_tissue, *maps = np.split(deviations, np.cumsum([len(content.tissue), *map(len, points)])[:-1])
    top, stacks = float(f"{np.percentile(in_tissue, 98):.2g}") or 1.0, []
    for plane, at, values in zip(planes, points, maps, strict=True):
        shares, tissue = np.minimum(values / top, 1), content.brightness(at) > content.tissue_level
        picture = indexed_png(shares.reshape(plane.points.shape[:2]), tissue.reshape(plane.points.shape[:2]), _COLOURS)
        stacks.append([tag("img", src=picture, alt=f"{plane.name}: uncertainty")])
    key = tag("div", "0 mm, measured", colour_ramp(colours_of(_COLOURS, 11)), f"{top:g} mm or more", class_="key")
    about = (
        f"One standard deviation of each point's position in frame {frame}, along its least certain axis. The median "
        f"over the tissue is {np.median(in_tissue):.2g} mm. It is largest where the image has no edges, so that the "
        "motion is a guess. It assumes that the fit is right: a warning above overrules it."
    )
    return section("Uncertainty", plane_row(planes, stacks), key, note(about), id="uncertainty")
