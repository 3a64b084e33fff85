"""The sections of text and charts. Each takes the content, and gives None if it has nothing to say."""

import numpy as np

from .._fit.result import compared_with_data, in_words, record_of, residual_in_words, result_facts
from .._models.affine import is_rigid
from .._posterior.verdicts import Status
from .chart import chart
from .content import Content
from .markup import Markup, facts, note, section, tag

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
