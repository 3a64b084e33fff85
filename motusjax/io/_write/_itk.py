"""Rigid and affine motion as ITK transform files."""

import errno
import os
import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from ..._fit.result import Result, model_name
from ..._models.model import is_affine
from .._patient import Patient
from .._read.common.messages import log


def transform_writer(result: Result, inverse: bool) -> Callable[[int, Path], None]:
    import SimpleITK

    motion, patient = result.motion, Patient.of(result.reference)
    if not is_affine(motion.model):
        raise ValueError(
            f"A transform file holds rigid or affine motion, and this is {model_name(result)} motion: "
            "use the format itk."
        )
    if motion.mask is not None:
        log.warning(
            "The transform files hold only inside the fit's mask, and would also move what it held still: the format "
            "itk has the whole field."
        )
    n = 2 if patient.flat else 3
    matrices = patient.matrices(np.asarray(motion.matrix))[:, :n, :n]
    translations = patient.vectors(np.asarray(motion.translation, float))[:, :n]

    def write(frame: int, path: Path) -> None:
        matrix, translation = matrices[frame], translations[frame]
        if inverse:
            if abs(np.linalg.det(matrix)) < 1e-9:
                raise ValueError(f"The matrix of frame {frame} is singular and has no inverse: leave the frame out.")
            matrix, translation = np.linalg.inv(matrix), -np.linalg.solve(matrix, translation)
        transform = SimpleITK.AffineTransform(
            matrix.ravel().tolist(), translation.tolist(), patient.centre[:n].tolist()
        )
        try:
            SimpleITK.WriteTransform(transform, str(path))
        except RuntimeError as error:
            raise OSError(f"ITK could not write to {path.parent}: check its permissions and free space.") from error
        # ITK does not notice a write that was cut short.
        if not re.search(rf"FixedParameters:( \S+){{{n}}}\s*\n", path.read_text("ascii")):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    return write
