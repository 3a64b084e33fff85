"""Reference images and series of images, from any format."""

import operator
from pathlib import Path
from typing import Any

import numpy as np

from ..._inputs.image import Image
from ._bart import read_cfl, trimmed
from ._dicom import read_dicom
from ._formats import Format, identify
from ._itk import read_itk
from ._messages import PathLike, by, naming
from ._nifti import read_nifti
from ._stack import Stack, images_last
from ._variables import Variables

_IMAGE_NAMES = ("ReferenceImage", "reference", "image", "images")


def read_image(path: PathLike, *, spacing: Any = None, variable: str | None = None, frame: int | None = None) -> Image:
    """Reads a 2D or 3D image, with its patient geometry if the file has one.

    Args:
        path: A NIfTI, MetaImage, NRRD, BART, NumPy or MATLAB file, a folder with a DICOM series, or one file of it.
        spacing: The voxel size in mm, one number or one for each axis. Needed if the file has none, and replaces
            the file's own otherwise.
        variable: The array to take from a `.npz` or MATLAB file that has several, such as `"scan.image"`.
        frame: The image to take from a file that has several, counted from 0.
    """
    path, stack = _read(path, spacing, variable, series=frame is not None)
    count = len(stack.array)
    if frame is None and count > 1:
        raise ValueError(
            f"{path} holds {count} images of {by(stack.shape)} voxels (frames, coils or maps): "
            f"choose one with frame (--frame), from 0 to {count - 1}."
        )
    if frame is not None and not -count <= operator.index(frame) < count:
        raise ValueError(f"{path} has no frame {frame}: its frames are 0 to {count - 1}.")
    with naming(path):
        return stack.image(frame or 0)


def read_series(path: PathLike, *, spacing: Any = None, variable: str | None = None) -> list[Image]:
    """Reads a series of 2D or 3D images. The arguments are those of `read_image`.

    Frames are the first axis of a NumPy array and the last of a MATLAB one. An array with three axes is a series of
    2D images, unless the spacing has three numbers.
    """
    path, stack = _read(path, spacing, variable, series=True)
    with naming(path):
        return [stack.image(index) for index in range(len(stack.array))]


def read_stack(path: Path, kind: Format, variable: str | None = None) -> Stack:
    """The images in a file whose format says which axes are space."""
    if kind is Format.RESULT:
        raise ValueError(f"{path} is a saved motusjax result, not an image: open it with motusjax.load.")
    if kind in (Format.ISMRMRD, Format.STREAM):
        raise ValueError(
            f"{path} is an ISMRMRD file, which is read as k-space only: give the image as NIfTI, MetaImage, NRRD, "
            "DICOM, BART, NumPy or MATLAB."
        )
    if variable is not None:
        raise ValueError(f"{path} is a {kind} file, which has no variables: leave out variable (--variable).")
    if kind is Format.BART:
        array = read_cfl(path)
        if sum(n > 1 for n in array.shape[:3]) < 2:
            raise ValueError(
                f"{path} has the dimensions {by(trimmed(array.shape))} and is not an image, which has two or three "
                "of BART's dimensions 0 to 2."
            )
        return Stack(images_last(array))
    if kind is Format.DICOM:
        return read_dicom(path)
    return read_nifti(path) if kind is Format.NIFTI else read_itk(path, kind)


def _read(name: PathLike, spacing: Any, variable: str | None, *, series: bool) -> tuple[Path, Stack]:
    path, kind = identify(name)
    if kind in (Format.NUMPY, Format.MATLAB):
        variables = Variables(path, kind)
        array = np.asarray(variables.arrays[variables.choose(variable, _IMAGE_NAMES, "an image", axes=2)])
        spacing = variables.optional("spacing", "spacing_mm") if spacing is None else spacing
        volume = np.size(spacing) == 3 or (np.size(spacing) != 2 and not series) or (not series and 1 in array.shape)
        stack = _plain_stack(path, array, kind, volume=volume)
    else:
        stack = read_stack(path, kind, variable)
    if len(stack.shape) < 2:
        raise ValueError(f"{path} holds a single row of {by(stack.shape)} values, not a 2D or 3D image.")
    with naming(path):
        return path, stack if spacing is None else stack.with_spacing(spacing)


def _plain_stack(path: Path, array: np.ndarray, kind: Format, *, volume: bool) -> Stack:
    """An array without named axes. `volume` says whether three axes are all space."""
    if array.ndim > 4 or (array.ndim == 4 and volume and 1 in (array.shape[0], array.shape[-1])):
        array = array.squeeze()
    if array.ndim > 4:
        raise ValueError(f"{path} has the shape {by(array.shape)}: save a 2D or 3D image, or a series of them.")
    spatial = 2 if array.ndim == 3 and not volume else min(array.ndim, 3)
    if kind is Format.NUMPY and array.ndim > spatial:
        array = np.moveaxis(array, 0, -1)
    return Stack(images_last(array, spatial))
