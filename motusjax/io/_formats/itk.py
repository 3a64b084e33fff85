"""ITK's formats, through SimpleITK: MetaImage and NRRD images are read, and transform files are written.

ITK fills in what a header leaves out and stops reading a number at the first odd character, both without a word. So
the header's text is consulted for what it states.
"""

import errno
import math
import os
import re
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..._core.damage import require_bytes
from ..._fit.result import Result, model_name
from ..._models.model import is_affine
from .._files import header_lines, log, missing, parsing
from .._patient import Patient
from .._stack import Stack, images_last
from .format import Format

_META = "MetaImage"
_MOST_AXES = 10  # of either format in ITK
_SPACING = ("ElementSpacing", "ElementSize", "spacings", "space directions")
_MATRIX = ("TransformMatrix", "Rotation", "Orientation")
_PLACEMENT = (*_MATRIX, "Offset", "Position", "Origin", "space", "space directions", "space origin")
_NUMBERS = ("ElementSpacing", "ElementSize", "spacings", "DimSize", "sizes", "Offset", "Position", "Origin")
_PLAIN = ("", "RA", "RAI")  # MetaImage names the side that an axis comes from
_DATA_FILE = ("ElementDataFile", "data file", "datafile")
_MM_PER_UNIT = {"mm": 1.0, "": 1.0, "cm": 10.0, "m": 1000.0, "um": 0.001, "µm": 0.001, "microns": 0.001}


def _stack(path: Path, kind: str) -> Stack:
    import SimpleITK

    lines, fields = _header(path, kind)
    with parsing(path, kind):
        _check_sizes(path, fields)
    with _tidied(path, kind, lines, fields) as source:
        image = load(path, kind, "MetaImageIO" if kind == _META else "NrrdImageIO", source)
    ndim, array = image.GetDimension(), SimpleITK.GetArrayFromImage(image)
    if image.GetNumberOfComponentsPerPixel() > 1 and not np.iscomplexobj(array):
        array = np.moveaxis(array, -1, 0)
    spatial = min(ndim, 3)
    array = images_last(array.T, spatial)
    unit = (re.findall(r'"([^"]*)"', fields.get("space units", fields.get("units", ""))) or ["mm"])[0]
    if unit not in _MM_PER_UNIT:
        raise ValueError(f"{path} measures space in {unit!r}: export it in mm.")
    spacing, origin, axes = np.ones(3), np.zeros(3), np.eye(3)
    spacing[:spatial] = np.multiply(image.GetSpacing()[:3], _MM_PER_UNIT[unit])
    origin[:spatial] = np.multiply(image.GetOrigin()[:3], _MM_PER_UNIT[unit])
    axes[:spatial, :spatial] = np.reshape(image.GetDirection(), (ndim, ndim))[:3, :3].T
    if _MM_PER_UNIT[unit] != 1:
        log.warning("%s measures space in %s, which ITK ignores. Exports are in mm, and miss it there.", path, unit)
    if not fields.keys() & _MATRIX and (code := fields.get("AnatomicalOrientation", "?")).strip("?") not in _PLAIN:
        log.warning("%s has AnatomicalOrientation %s but no TransformMatrix: ignoring that, as ITK does.", path, code)
    stated = [fields[key].lower().split() for key in _SPACING if key in fields]
    sized = stated and sum(word not in ("nan", "none") for word in stated[0]) >= spatial
    place = (origin, axes) if fields.keys() & _PLACEMENT else (None, None)
    return Stack(array, spacing if sized else None, *place)


def _check_sizes(path: Path, fields: dict[str, str]) -> None:
    """ITK crashes on an impossible number of axes, and allocates whatever the header announces."""
    sizes = [int(float(word)) for word in fields.get("DimSize", fields.get("sizes", "")).split()]
    if not 0 < int(fields.get("NDims", fields.get("dimension", "0"))) <= _MOST_AXES or min(sizes, default=0) < 1:
        raise ValueError("its header states no possible size")
    name = next((fields[key] for key in _DATA_FILE if key in fields), "LOCAL")
    if (values := path if name.upper() == "LOCAL" else path.parent / name).is_file():
        stored, channels = values.stat().st_size, int(fields.get("ElementNumberOfChannels", "1"))
        compressed = fields.get("CompressedData", "").startswith(("T", "t", "1")) or "gz" in fields.get("encoding", "")
        require_bytes(math.prod(sizes) * channels, stored, compressed=compressed)
        require_bytes(int(fields.get("CompressedDataSize", "0")), stored)


def load(path: Path, kind: str, reader: str, copy: Path | None = None) -> Any:
    """The SimpleITK image in a file, or in the `copy` that stands in for it."""
    import SimpleITK

    with parsing(path, kind), _without_stderr():
        try:
            return SimpleITK.ReadImage(str(copy or path), imageIO=reader)
        except RuntimeError:  # its text is a C++ trace, and often blames an unrelated system error
            raise RuntimeError("the header is invalid, or the voxels it names are missing or incomplete") from None


@contextmanager
def _tidied(path: Path, kind: str, lines: list[str], fields: dict[str, str]) -> Iterator[Path]:
    """A detached header without what editors add and ITK rejects: byte-order marks, stray spaces, odd line ends."""
    key = next((key for key in _DATA_FILE if key in fields), None)
    if key is None or "%" in fields[key] or fields[key].upper().startswith(("LOCAL", "LIST")):
        yield path
        return
    values = path.parent.absolute() / fields[key]
    if not any(Path(f"{values}{ending}").is_file() for ending in ("", ".gz")):
        raise missing(values, f"The voxels of {path} are in a file that is missing")
    entry = f"{key}{' =' if kind == _META else ':'} {values}"
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "header.mhd" if kind == _META else "header.nhdr")
        text = "\n".join([*(line for line in lines if not line.startswith(key)), entry, ""])
        copy.write_bytes(text.encode(errors="surrogateescape"))
        yield copy


def _header(path: Path, kind: str) -> tuple[list[str], dict[str, str]]:
    """The header's lines, and its values by key."""
    with path.open("rb") as file:
        start = file.read(1 << 20)
    lines, fields = [], {}
    for line in header_lines(start):
        if not line and path.suffix.lower() == ".nrrd":  # the voxels follow
            break
        key, _, value = (part.strip() for part in line.partition("=" if kind == _META else ":"))
        if line:
            lines.append(line)
            fields[key] = value
        if key == "ElementDataFile":
            break
    ndim = fields.get("NDims", fields.get("dimension", ""))
    for key in fields.keys() & {*_NUMBERS, *_MATRIX} if ndim.isdecimal() else ():
        words, count = fields[key].split(), int(ndim) ** (2 if key in _MATRIX else 1)
        if len(words) != count or not all(
            re.fullmatch(r"[-+]?[0-9]*\.?[0-9]*([eE][-+]?[0-9]+)?|(?i:nan)", w) for w in words
        ):
            raise ValueError(
                f"{path} has {key} {fields[key][:80]!r}: write {count} numbers with decimal points and spaces between."
            )
    return lines, fields


@contextmanager
def _without_stderr() -> Iterator[None]:
    """ITK's C++ code writes straight to file descriptor 2, and only there says that voxels did not decompress."""
    if sys.stderr is None:
        yield
        return
    sys.stderr.flush()
    saved = os.dup(2)
    try:
        with tempfile.TemporaryFile() as sink:
            os.dup2(sink.fileno(), 2)
            yield
            sink.seek(0)
            if b"Uncompress failed" in sink.read():
                raise ValueError("its voxels do not decompress")
    finally:
        os.dup2(saved, 2)
        os.close(saved)


METAIMAGE = Format(_META, lambda path, _: path.suffix.lower() in (".mha", ".mhd"), stack=partial(_stack, kind=_META))


NRRD = Format(
    "NRRD",
    lambda path, start: start.startswith(b"NRRD") or path.suffix.lower() == ".nhdr",
    (".nrrd",),
    stack=partial(_stack, kind="NRRD"),
)


# Writing rigid and affine motion.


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
