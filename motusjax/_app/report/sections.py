"""The sections of text and charts. Each takes the content, and gives None if it has nothing to say."""

import numpy as np
from jaxtyping import Float

from ..._fit.result import (
    compared_with_data,
    in_words,
    name_frames,
    record_of,
    residual_in_words,
    result_facts,
    troubled,
    unusable,
)
from ..._models.affine import is_rigid
from ..._models.low_rank import is_low_rank
from ..._motion.breathing import rhythm_of
from ..._motion.motion import Motion
from ..._posterior.verdicts import Status
from ..targets import Target
from .content import Content
from .markup import Markup, chart, facts, note, section, tag
from .pictures import Plane, arrow_pitch, arrows_on, colours_of, grey_png, indexed_png, planes_of
from .viewer import colour_ramp, plane_row

_UNITS = {"resolutions": "mm"}


def warnings(content: Content) -> Markup:
    if not content.result.warnings:
        checks = "every frame converged and passed the checks of its residual and deformation"
        if not compared_with_data(content.result):
            checks = Status.UNCHECKED.message
        return tag("p", f"No warnings: {checks}, and no field folds.", id="warnings", class_="clear")
    items = (tag("li", message) for message in content.result.warnings)
    return section("Warnings", tag("ul", *items), id="warnings", class_="alert")


def summary(content: Content) -> Markup:
    pairs = {
        name: value
        for name, value in result_facts(content.result, record_of(content.result)).items()
        if name not in ("penalties", "prior", "fit")
    }
    return section("Summary", facts(pairs))


def motion_over_time(content: Content) -> Markup:
    displacement, motion = content.displacement, content.result.motion
    distances = {"mean": displacement.mean, "95th percentile": displacement.high}
    vectors = dict(zip(content.directions, displacement.mean_vector.T, strict=False))
    charts = [
        chart(content.time_axis, "Distance moved, mm", distances),
        chart(content.time_axis, "Mean displacement, mm", vectors),
    ]
    if is_rigid(motion.model):
        angles = content.patient.rotation_vectors(np.asarray(motion.rotation)).T
        curves = dict(zip(content.directions, angles, strict=False))
        charts.append(
            chart(content.time_axis, "Rotation, degrees", curves if len(curves) == 3 else {"in the plane": angles[2]})
        )
    about = f"Over {len(content.tissue)} points spread through the tissue of the reference."
    return section("Motion over time", tag("div", *charts, class_="charts"), note(about))


def fit(content: Content) -> Markup:
    result = content.result
    residuals = {"with no motion": 100 * result.residual_before, "with the motion": 100 * result.residual_after}
    least = chart(
        content.time_axis, "Least Jacobian determinant", {"in the field of view": result.min_jacobian}, include=(0, 1)
    )
    folds = "A field folds where its determinant is not above zero."
    if not compared_with_data(content.result):
        return section("Folds", tag("div", least, class_="charts"), note(folds))
    charts = [chart(content.time_axis, "Residual, % of the data", residuals), least]
    about = (
        "The residual is the part of the weighted samples that the moved reference does not explain, noise included. "
        + folds
    )
    words = (
        [tag("p", f"The residual is {verdict}.")] if (verdict := residual_in_words(result, record_of(result))) else []
    )
    return section("Fit to the data", *words, tag("div", *charts, class_="charts"), note(about))


def settings(content: Content) -> Markup:
    values = content.result.settings
    if "open_faces" in values:
        ends = [(axis, end) for axis, pair in enumerate(values["open_faces"]) for end in np.flatnonzero(pair)]
        values["open_faces"] = [f"{('start', 'end')[end]} of axis {axis}" for axis, end in ends]
    pairs = {
        name.replace("_", " "): f"{in_words(value)} {_UNITS.get(name, '')}".strip() for name, value in values.items()
    }
    return section("Settings", facts(pairs))


# The section on targets: each one's path over time, with its range, its period and its drift.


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


# The section on low-rank motion: each component's picture, and the weights over time.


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


# The section that maps where the motion is measured and where it is guessed.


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
