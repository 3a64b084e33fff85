"""Reference images and series of images, from any format."""

import operator
from pathlib import Path
from typing import Any

from ..._core.image import Image
from .arrays.named import named_stack
from .common.messages import PathLike, by, naming, reading
from .common.stack import Stack
from .formats import check_variable, identify, refusal
from .formats.format import Format


def read_image(path: PathLike, *, spacing: Any = None, variable: str | None = None, frame: int | None = None) -> Image:
    """Reads a 2D or 3D image, with its patient geometry if the file has one.

    Args:
        path: A NIfTI, MetaImage, NRRD, BART, NumPy, MATLAB or fastMRI file, a folder with a DICOM series, or one
            file of it. DICOM magnitude and phase, or real and imaginary parts, make one complex image.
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
    if kind.stack is None:
        raise refusal(path, kind, "an image", lambda other: other.stack or other.variables)
    check_variable(path, kind, variable)
    with reading(path, kind):
        return kind.stack(path)


def _read(name: PathLike, spacing: Any, variable: str | None, *, series: bool) -> tuple[Path, Stack]:
    path, kind = identify(name)
    if kind.variables is not None:
        with reading(path, kind):
            stack, spacing = named_stack(kind.variables(path), variable, spacing, series=series)
    else:
        stack = read_stack(path, kind, variable)
    if len(stack.shape) < 2:
        raise ValueError(f"{path} holds a single row of {by(stack.shape)} values, not a 2D or 3D image.")
    with naming(path):
        return path, stack if spacing is None else stack.with_spacing(spacing)
