"""A folder with one file for each frame, for each respiratory bin, or for each component of a low-rank motion."""

import logging
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._core.arrays import changed, choice
from .._core.atomic import PathLike, atomic_write
from .._core.resources import progress_bar
from .._fit.result import Result, checked_result, model_name
from .._models.low_rank import is_low_rank
from .._motion.motion import Motion, components_and_weights
from ._files import log
from ._formats.itk import transform_writer
from ._formats.nifti import (
    sidecar_writer,
    write_displacement,
    write_jacobian,
    write_principal_strains,
    write_strain,
    write_voxels,
    write_warped,
)
from ._frames import (
    FEWER_FRAMES,
    IF_FAILED,
    Files,
    FrameWriter,
    Selection,
    files_like,
    kind_of,
    require_space_for_frames,
    select,
    warn_of_leftovers,
)
from ._tables import write_bins, write_weights
from ._write_dicom import registration_writer

_SIDECAR = ".json"


class Format(NamedTuple):
    stem: str
    ending: str
    invertible: bool = False
    sidecar: bool = False


FORMATS = {
    "itk": Format("displacement", ".nii.gz", invertible=True),
    "slicer": Format("displacement-ras", ".nii.gz", invertible=True),
    "components": Format("component", ".nii.gz"),
    "transform": Format("transform", ".tfm", invertible=True),
    "warped": Format("warped", ".nii.gz"),
    "jacobian": Format("jacobian", ".nii.gz"),
    "strain": Format("strain", ".nii.gz", sidecar=True),
    "principal-strains": Format("principal-strains", ".nii.gz", sidecar=True),
    "dicom": Format("registration", ".dcm", invertible=True),
    "reference": Format("reference", ".nii.gz"),
}


def export(
    result: Result | Motion,
    folder: PathLike,
    *,
    format: str,
    frames: Iterable[int] | None = None,
    inverse: bool = False,
    dicom: PathLike | None = None,
    failed: str = "refuse",
    phases: int | None = None,
    amplitudes: int | None = None,
    progress: bool | None = None,
) -> list[Path]:
    """Writes one file for each frame, in patient coordinates, and gives their paths. Files of these names are replaced.

    An export that the disk cannot hold is refused before anything is written.

    Args:
        result: The result of a fit, or a motion.
        folder: Where to write. It is created if need be.
        format: `"itk"` for displacement fields, `"slicer"` for the same as 3D Slicer wants them, `"components"` for the
            few such fields of a low-rank motion and a table of each frame's weights, `"transform"` for ITK transform
            files of rigid or affine motion, `"warped"` for the reference in each frame, `"jacobian"` for `det grad T`,
            `"strain"` for the Green-Lagrange strain tensor and `"principal-strains"` for its eigenvalues, both with
            JSON sidecars, `"dicom"` for Deformable Spatial Registrations, or `"reference"` for the reference itself.
        frames: The frames to write, counted from 0. By default all.
        inverse: Write the map from each frame to the reference, with which ITK resamples the reference into the
            frame, in place of `T`.
        dicom: The reference's DICOM folder, or one file of it. `"dicom"` takes the patient and the study from it.
        failed: What to do with frames whose fit failed or whose field folds: `"refuse"` to write anything, `"skip"`
            them or `"keep"` them. Both of the latter warn.
        phases: Sort the frames into this many respiratory phases, with 0 % at end-inhale, and write the mean motion
            of each. Flagged frames are left out unless `failed` is `"keep"`. The last path is that of a table which
            gives each frame's bin.
        amplitudes: The same, in bins with equal numbers of frames by their depth of breath, the deepest first.
        progress: Whether to show a progress bar. By default, on a terminal.
    """
    result = checked_result(result)
    choice(format, "format", tuple(FORMATS))
    choice(failed, "failed", IF_FAILED)
    if inverse and not FORMATS[format].invertible:
        raise ValueError(f"The format {format} has no inverse: leave out inverse (--inverse).")
    if dicom is not None and format != "dicom":
        raise ValueError(f"The format {format} needs no DICOM series: leave out dicom (--dicom).")
    if format in ("warped", "reference") and not np.any(result.reference.array):
        raise ValueError(
            f"The format {format} needs the reference image, which this motion lacks: "
            "add it with Result.from_motion(motion, reference)."
        )
    folder, kind = Path(folder).expanduser(), kind_of(phases, amplitudes)
    if kind != "frame" and format in ("components", "reference"):
        raise ValueError(f"The format {format} has no respiratory bins: leave out {kind}s (--{kind}s).")
    if format == "components" and not is_low_rank(result.motion.model):
        raise ValueError(
            f"Only low-rank motion has components, and this is {model_name(result)} motion: use the format itk."
        )
    stem, ending, table = _stem(format, inverse, kind), FORMATS[format].ending, _table(folder, format, inverse, kind)
    if format == "reference":
        written, paths = Selection(result, [0], result), {0: folder / f"{stem}{ending}"}
    else:
        written = chosen = select(result, frames, failed, phases, amplitudes)
        if format == "components":
            components, _ = components_and_weights(result.motion)
            written = Selection(
                changed(result[[0] * len(components)], motion=components), list(range(len(components))), result
            )
        paths = written.paths(folder, stem, ending)
    write = _writer(written, format, inverse, dicom)
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"{folder} is a file: give a folder.")
    if result.reference.geometry is None:
        log.log(
            logging.INFO if format == "reference" else logging.WARNING,
            "The reference has no patient geometry: its axes are taken as L, P and S, about its centre voxel. Other "
            "tools place its file elsewhere, so use this export with that of the format reference.",
        )
    require_space_for_frames([Files(write, paths, result.reference.grid.size)], _remedy(result, format, kind))
    folder.mkdir(parents=True, exist_ok=True)
    sidecars, describe = [], sidecar_writer(written, principal=format == "principal-strains")
    with progress_bar(len(paths), "file", progress) as bar:
        for frame, path in paths.items():
            with atomic_write(path) as draft:
                write(frame, draft)
                if FORMATS[format].sidecar:
                    sidecars.append(path.with_name(path.name.removesuffix(ending) + _SIDECAR))
                    with atomic_write(sidecars[-1]) as sidecar:
                        describe(frame, sidecar)
            bar.update()
    for path in table:
        (write_weights if format == "components" else write_bins)(chosen, path)
    warn_of_leftovers(earlier_files(folder, format, inverse, kind), [*paths.values(), *sidecars, *table])
    return [*paths.values(), *table]


def earlier_files(folder: Path, format: str, inverse: bool, kind: str) -> list[Path]:
    """The files in `folder` that are named as this kind of export names them."""
    endings = [FORMATS[format].ending, *[_SIDECAR] * FORMATS[format].sidecar]
    files = [file for ending in endings for file in files_like(folder, _stem(format, inverse, kind), ending)]
    return files + [path for path in _table(folder, format, inverse, kind) if path.exists()]


def _stem(format: str, inverse: bool, kind: str) -> str:
    return "inverse-" * inverse + FORMATS[format].stem + f"-{kind}" * (kind != "frame")


def _table(folder: Path, format: str, inverse: bool, kind: str) -> list[Path]:
    """The table that goes with the files, if there is one."""
    if format == "components":
        return [folder / "component-weights.csv"]
    return [folder / f"{_stem(format, inverse, kind)}s.csv"] * (kind != "frame")


def _remedy(result: Result, format: str, kind: str) -> str:
    if format in ("components", "reference") or kind != "frame":
        return f"ask for fewer {kind}s (--{kind}s), " * (kind != "frame")
    compact = "write the compact format components (--format components), " * is_low_rank(result.motion.model)
    return compact + FEWER_FRAMES


def _writer(written: Selection, format: str, inverse: bool, dicom: PathLike | None) -> FrameWriter:
    result = written.result
    if format == "dicom":
        return registration_writer(written, dicom, inverse)
    if format == "transform":
        return transform_writer(result, inverse)
    writers: dict[str, FrameWriter] = {
        "itk": partial(write_displacement, result, inverse),
        "components": partial(write_displacement, result, False),
        "slicer": partial(write_displacement, result, inverse, ras=True),
        "warped": partial(write_warped, result),
        "jacobian": partial(write_jacobian, result),
        "strain": partial(write_strain, result),
        "principal-strains": partial(write_principal_strains, result),
        "reference": lambda _, path: write_voxels(result.reference, result.reference.array, path),
    }
    return writers[format]
