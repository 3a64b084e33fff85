"""A folder with one file for each frame."""

import logging
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._core.arrays import choice
from .._core.atomic import PathLike, atomic_write
from .._core.resources import progress_bar
from .._fit.result import Result, checked_result
from .._motion.motion import Motion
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
from ._frames import IF_FAILED, chosen_frames, files_like, frame_path, trusted_frames, warn_of_leftovers
from ._write_dicom import registration_writer

FrameWriter = Callable[[int, Path], None]
_SIDECAR = ".json"


class Format(NamedTuple):
    stem: str
    ending: str
    invertible: bool = False
    sidecar: bool = False


FORMATS = {
    "itk": Format("displacement", ".nii.gz", invertible=True),
    "slicer": Format("displacement-ras", ".nii.gz", invertible=True),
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
    progress: bool | None = None,
) -> list[Path]:
    """Writes one file for each frame, in patient coordinates, and gives their paths. Files of these names are replaced.

    Args:
        result: The result of a fit, or a motion.
        folder: Where to write. It is created if need be.
        format: `"itk"` for displacement fields, `"slicer"` for the same as 3D Slicer wants them, `"transform"` for
            ITK transform files of rigid or affine motion, `"warped"` for the reference in each frame, `"jacobian"` for
            `det grad T`, `"strain"` for the Green-Lagrange strain tensor and `"principal-strains"` for its eigenvalues,
            both with JSON sidecars, `"dicom"` for Deformable Spatial Registrations, or `"reference"` for the reference
            itself.
        frames: The frames to write, counted from 0. By default all.
        inverse: Write the map from each frame to the reference, with which ITK resamples the reference into the
            frame, in place of `T`.
        dicom: The reference's DICOM folder, or one file of it. `"dicom"` takes the patient and the study from it.
        failed: What to do with frames whose fit failed or whose field folds: `"refuse"` to write anything, `"skip"`
            them or `"keep"` them. Both of the latter warn.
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
    write, folder = _writer(result, format, inverse, dicom), Path(folder).expanduser()
    stem, ending = _stem(format, inverse), FORMATS[format].ending
    if format == "reference":
        paths = {0: folder / f"{stem}{ending}"}
    else:
        chosen = trusted_frames(result, chosen_frames(result, frames), failed)
        paths = {frame: frame_path(folder, stem, ending, frame, len(result)) for frame in chosen}
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"{folder} is a file: give a folder.")
    if result.reference.geometry is None:
        log.log(
            logging.INFO if format == "reference" else logging.WARNING,
            "The reference has no patient geometry: its axes are taken as L, P and S, about its centre voxel. Other "
            "tools place its file elsewhere, so use this export with that of the format reference.",
        )
    folder.mkdir(parents=True, exist_ok=True)
    sidecars, describe = [], sidecar_writer(result, principal=format == "principal-strains")
    with progress_bar(len(paths), "file", progress) as bar:
        for frame, path in paths.items():
            with atomic_write(path) as draft:
                write(frame, draft)
                if FORMATS[format].sidecar:
                    sidecars.append(path.with_name(path.name.removesuffix(ending) + _SIDECAR))
                    with atomic_write(sidecars[-1]) as sidecar:
                        describe(frame, sidecar)
            bar.update()
    warn_of_leftovers(earlier_files(folder, format, inverse), [*paths.values(), *sidecars])
    return list(paths.values())


def earlier_files(folder: Path, format: str, inverse: bool) -> list[Path]:
    """The files in `folder` that are named as this kind of export names them."""
    endings = [FORMATS[format].ending, *[_SIDECAR] * FORMATS[format].sidecar]
    return [file for ending in endings for file in files_like(folder, _stem(format, inverse), ending)]


def _stem(format: str, inverse: bool) -> str:
    return "inverse-" * inverse + FORMATS[format].stem


def _writer(result: Result, format: str, inverse: bool, dicom: PathLike | None) -> FrameWriter:
    if format == "dicom":
        return registration_writer(result, dicom, inverse)
    if format == "transform":
        return transform_writer(result, inverse)
    writers: dict[str, FrameWriter] = {
        "itk": partial(write_displacement, result, inverse),
        "slicer": partial(write_displacement, result, inverse, ras=True),
        "warped": partial(write_warped, result),
        "jacobian": partial(write_jacobian, result),
        "strain": partial(write_strain, result),
        "principal-strains": partial(write_principal_strains, result),
        "reference": lambda _, path: write_voxels(result.reference, result.reference.array, path),
    }
    return writers[format]
