"""Tracks, volumes, rigid motion, weights and bins as CSV tables, and the confounds of a BIDS derivative."""

import csv
import json
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Bool, Float

from .._core.arrays import numeric
from .._core.atomic import PathLike, atomic_write
from .._core.image import NEAR_SLICE, Image
from .._fit.result import Result, checked_result, fit_failed, model_name, name_frames, troubled, verdicts
from .._models.affine import is_rigid
from .._models.low_rank import is_low_rank
from .._motion.motion import Motion, components_and_weights, volumes
from .._motion.regions import looks_like_labels, quadrature, split_labels
from ._frames import Selection, require_space
from ._patient import Patient

_HEAD_RADIUS = 50.0  # mm, as in Power et al., NeuroImage 59:2142, 2012
_TRACK_ROW_BYTES = 70
_TOWARDS = {"x": "left", "y": "posterior", "z": "superior"}


def write_tracks(
    result: Result | Motion, path: PathLike, *, points: ArrayLike | None = None, mask: ArrayLike | None = None
) -> None:
    """Writes a CSV row for each frame and point: its position and displacement in LPS mm, and the frame's status.

    Args:
        result: The result of a fit, or a motion.
        path: The file to write or replace.
        points: `(P, 3)` positions in the reference, in LPS mm. `(P, 2)` will do for a 2D image in the plane z = 0.
        mask: Instead of points, a region on the reference's grid. The mean position of its tissue is followed.
    """
    result = checked_result(result)
    reference, patient = result.reference, Patient.of(result.reference)
    if (points is None) == (mask is None):
        raise ValueError("Tracks need either points (--point or --points) or a mask (--mask).")
    if mask is not None:
        if not (region := _on_reference(mask, reference) != 0).any():
            raise ValueError("mask is empty: mark at least one voxel.")
        start = patient.points(np.argwhere(region).mean(0) * reference.spacing + reference.grid.origin)[None]
        shifts = iter(_mean_displacement(result.motion, region)[:, None])
    else:
        start = checked_lps_points(points, reference, patient)
        own = patient.along_axes(start)[:, : patient.ndim]
        shifts = (np.asarray(one.transform(own))[0] - own for one in result.motion)
    count = len(result) * len(start)
    require_space(Path(path), _TRACK_ROW_BYTES * count, f"A table of {count} rows", "follow fewer points, ")

    def rows() -> Iterator[list[Any]]:
        for frame, (shift, verdict) in enumerate(zip(map(patient.vectors, shifts), verdicts(result), strict=True)):
            for point, values in enumerate(np.hstack([start + shift, shift])):
                yield [frame, point, *_numbers(values), verdict]

    _write(result, path, ["frame", "point", *_columns("{}_mm", "d{}_mm"), "status"], rows())


def _mean_displacement(motion: Motion, region: Bool[np.ndarray, "*shape"]) -> Float[np.ndarray, "frames d"]:
    fields, weights = components_and_weights(motion) if is_low_rank(motion.model) else (motion, None)
    means = np.array([np.asarray(one.displacement())[0, region].mean(0, float) for one in fields])
    return means if weights is None else weights @ means


def write_volumes(
    result: Result | Motion,
    path: PathLike,
    regions: ArrayLike | Image | Mapping[str, ArrayLike | Image],
    *,
    registered: bool = False,
) -> None:
    """Writes a CSV row for each frame and region: its volume in ml, or in 2D its area in cm², and the frame's status.

    The column `relative` is the volume divided by that in the reference.

    Args:
        result: The result of a fit, or a motion.
        path: The file to write or replace.
        regions: A mask or a label map, as an array on the reference's grid or as an `Image` on any grid, or a
            dictionary of these by name. Each label is a region of its own.
        registered: As in `motusjax.warp`.
    """
    result = checked_result(result)
    reference, curves = result.reference, []
    column, unit = ("volume_ml", 1000) if len(reference.shape) == 3 else ("area_cm2", 100)
    for name, mask in _masks(regions, reference):
        region = quadrature(mask, reference, repr(name), registered)
        sizes = np.asarray(volumes(result.motion, region), float)
        curves.append((_as_text(name), sizes / unit, sizes / region.weights.sum(dtype=float)))
    rows = (
        [frame, name, *_numbers([sizes[frame], shares[frame]]), verdict]
        for frame, verdict in enumerate(verdicts(result))
        for name, sizes, shares in curves
    )
    _write(result, path, ["frame", "region", column, "relative", "status"], rows)


def _masks(regions: Any, reference: Image) -> Iterator[tuple[str, Image]]:
    named = regions if isinstance(regions, Mapping) else {"": regions}
    if not named:
        raise ValueError("regions is empty: give at least one mask.")
    for name, image in named.items():
        if not isinstance(image, Image):
            image = Image(_on_reference(image, reference), reference.spacing, reference.geometry)
        values = np.asarray(image.array)
        if looks_like_labels(values):
            yield from ((own or "region", mask) for own, mask in split_labels(str(name), image).items())
        elif np.abs(values).max() <= 1 + 1e-3:
            yield str(name) or "region", image
        else:
            raise ValueError(f"{repr(name) if name else 'The region'} is no mask or label map: threshold it first.")


def _as_text(name: str) -> str:
    """A spreadsheet would run a cell that begins as a formula does."""
    plain = "".join(letter if letter.isprintable() else " " for letter in name).strip()
    return "'" * plain.startswith(("=", "+", "-", "@")) + plain


def write_rigid_parameters(result: Result | Motion, path: PathLike) -> None:
    """Writes a CSV row for each frame of rigid motion: `T(p) = R (p - centre) + centre + translation` in LPS mm.

    `R` is given as a rotation vector: its direction is the axis, and its length the right-handed angle in degrees.
    """
    result = checked_result(result)
    motion, patient = rigid_motion(result), Patient.of(result.reference)
    rotations = patient.rotation_vectors(np.asarray(motion.rotation))
    translations = patient.vectors(np.asarray(motion.translation, float))
    rows = (
        [frame, *_numbers([*translations[frame], *rotations[frame], *patient.centre]), verdict]
        for frame, verdict in enumerate(verdicts(result))
    )
    _write(result, path, ["frame", *_columns("translation_{}_mm", "rotation_{}_deg", "centre_{}_mm"), "status"], rows)


def write_weights(chosen: Selection, path: Path) -> None:
    """The factor on each component in each frame, to the digits of single precision."""
    weights = components_and_weights(chosen.result.motion)[1]
    rows = ([n, *(f"{weight:z.9g}" for weight in weights[n]), chosen.statuses[n]] for n in chosen.frames)
    _write_csv(chosen.result, path, ["frame", *(f"weight_{n}" for n in range(weights.shape[1])), "status"], rows)


def write_bins(chosen: Selection, path: Path) -> None:
    """Each frame's bin, by the number in its file's name. A cell is empty if the frame has no bin, or no such value."""
    assert chosen.bins is not None

    def row(frame: int, number: int, phase: float, amplitude: float, verdict: str) -> list[Any]:
        values = ("" if text == "nan" else text for text in _numbers([100 * phase, amplitude]))
        return [frame, chosen.number(number) if number >= 0 else "", *values, verdict]

    rows = map(row, range(len(chosen.source)), *chosen.bins, verdicts(chosen.source))
    _write_csv(chosen.source, path, ["frame", "bin", "phase_percent", "amplitude_mm", "status"], rows)


def rigid_motion(result: Result) -> Motion:
    if not is_rigid(result.motion.model):
        raise ValueError(f"This is {model_name(result)} motion, which has no rigid parameters: write tracks.")
    return result.motion


def _on_reference(mask: ArrayLike, reference: Image) -> np.ndarray:
    values = np.asarray(numeric(mask, "mask", real=True))
    if values.shape != reference.shape:
        raise ValueError(f"mask has shape {values.shape}, but the reference has {reference.shape}: see read_mask.")
    return values


def checked_lps_points(points: Any, reference: Image, patient: Patient) -> Float[np.ndarray, "P 3"]:
    given = np.array(numeric(points, "points", real=True), float, ndmin=2)
    if given.ndim != 2 or not len(given) or given.shape[1] not in ((2, 3) if patient.flat else (3,)):
        raise ValueError(f"Each point needs x, y and z in LPS mm, so shape (P, 3), not {given.shape}.")
    given = np.pad(given, ((0, 0), (0, 3 - given.shape[1])))
    grid, own = reference.grid, patient.along_axes(given)
    low, high = np.r_[grid.low, -NEAR_SLICE][:3], np.r_[grid.low + grid.fov, NEAR_SLICE][:3]
    if len(outside := np.flatnonzero(((own < low - 1e-3) | (own > high + 1e-3)).any(1))):
        raise ValueError(
            f"Point {outside[0]} at {given[outside[0]].tolist()} lies outside the reference, whose centre is at "
            f"{patient.centre.round(1).tolist()}: give LPS mm, not voxels, and negate x and y of RAS coordinates."
        )
    return given


def _columns(*patterns: str) -> list[str]:
    return [pattern.format(axis) for pattern in patterns for axis in "xyz"]


def _numbers(values: Iterable[float]) -> list[str]:
    return [f"{value:z.4f}" for value in values]


def _write(result: Result, path: PathLike, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    _write_csv(result, path, header, rows)
    warn_of_trouble(result, 4)


def _write_csv(result: Result, path: PathLike, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Each row starts with its frame. The time comes last, so that the other columns keep their places."""
    if (times := result.times) is not None:
        header, rows = [*header, "time_s"], ([*row, *_numbers([float(times[row[0]])])] for row in rows)
    with atomic_write(path) as draft, draft.open("w", newline="", encoding="utf-8", errors="replace") as file:
        table = csv.writer(file)
        table.writerow(header)
        table.writerows(rows)


def warn_of_trouble(result: Result, stacklevel: int) -> None:
    if len(frames := np.flatnonzero(troubled(result))):
        warnings.warn(
            f"The table includes {name_frames(result, frames)}: see its status column.", stacklevel=stacklevel
        )


# Head motion as the confounds table of a BIDS derivative, with its JSON sidecar.


def write_confounds(result: Result | Motion, path: PathLike) -> None:
    """Writes rigid motion and its framewise displacement as a BIDS-style `.tsv` table, and a `.json` file beside it.

    The columns are named as fMRIPrep's, in mm and radians along the LPS axes. A frame that failed is `n/a`.
    """
    from scipy.spatial.transform import Rotation

    result = checked_result(result)
    motion, patient, sidecar = rigid_motion(result), Patient.of(result.reference), sidecar_of(path)
    angles = np.unwrap(Rotation.from_matrix(patient.matrices(np.asarray(motion.rotation))).as_euler("xyz"), axis=0)
    poses = np.hstack([patient.vectors(np.asarray(motion.translation, float)), angles])
    poses[fit_failed(result)] = np.nan
    displacement = np.r_[np.nan, np.abs(np.diff(poses, axis=0)) @ np.repeat([1, _HEAD_RADIUS], 3)]
    numbers = np.column_stack([poses, displacement, *([] if result.times is None else [result.times])])
    columns = _confound_columns(patient, result.times is not None)
    rows = [
        [*("n/a" if np.isnan(value) else f"{value:z.6f}" for value in values), verdict]
        for values, verdict in zip(numbers, verdicts(result), strict=True)
    ]
    with atomic_write(path) as table, atomic_write(sidecar) as meanings:
        table.write_text("".join("\t".join(row) + "\n" for row in [list(columns), *rows]), "utf-8", newline="\n")
        meanings.write_text(json.dumps(columns, indent=2) + "\n", "utf-8")
    warn_of_trouble(result, 3)


def sidecar_of(path: PathLike) -> Path:
    if Path(path).suffix != ".tsv":
        raise ValueError(f"{path} is not named as a BIDS table: end it in .tsv, as in desc-confounds_timeseries.tsv.")
    return Path(path).with_suffix(".json")


def _confound_columns(patient: Patient, timed: bool) -> dict[str, dict[str, str]]:
    centre = ", ".join(f"{value:z.3f}" for value in patient.centre)
    about = {f"trans_{a}": (f"Translation from the reference, towards the {to}", "mm") for a, to in _TOWARDS.items()}
    for axis, towards in _TOWARDS.items():
        text = f"Right-handed rotation about the {towards} axis through ({centre}) LPS mm; x is applied first, z last"
        about[f"rot_{axis}"] = (text, "rad")
    text = f"Sum of the absolute changes since the frame before, with rotations on a sphere of {_HEAD_RADIUS:g} mm"
    about["framewise_displacement"] = (text, "mm")
    if timed:
        about["time_s"] = ("Time of the frame", "s")
    columns = {name: {"Description": text, "Units": units} for name, (text, units) in about.items()}
    return columns | {"status": {"Description": "How the fit of the frame ended"}}
