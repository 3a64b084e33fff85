"""The table of readers. A format is one module beside this one, and one line in `FORMATS`."""

from collections.abc import Callable
from pathlib import Path

from .._files import PathLike, missing
from .bart import BART
from .dicom_images import DICOM
from .dicom_structures import RTSTRUCT, SEG, lone_segmentation
from .fastmri import FASTMRI
from .format import Format
from .itk import METAIMAGE, NRRD
from .matlab import MATLAB
from .mrd import ISMRMRD, STREAM, VERSION_2
from .nifti import NIFTI
from .numpy_files import NUMPY
from .points import ELASTIX, FIDUCIALS, MARKUPS, VTK
from .pulseq import PULSEQ
from .result import RESULT
from .siemens import SIEMENS

# The first that recognises a file reads it, so those with the weakest signs come last.
FORMATS = (
    NIFTI,
    BART,
    NUMPY,
    MATLAB,
    NRRD,
    METAIMAGE,
    RESULT,
    ISMRMRD,
    FASTMRI,
    VERSION_2,
    SIEMENS,
    RTSTRUCT,
    SEG,
    DICOM,
    STREAM,
    PULSEQ,
    MARKUPS,
    FIDUCIALS,
    VTK,
    ELASTIX,
)
START = 4096  # the bytes that a format is recognised by


def identify(name: PathLike) -> tuple[Path, Format]:
    """The file that `name` means, and its format."""
    path = Path(name)
    if not path.is_file() and Path(f"{path}.cfl").is_file():  # BART names its files without the ending
        path = Path(f"{path}.cfl")
    if not path.exists():
        raise missing(path)
    if path.is_dir():
        return (lone, SEG) if (lone := lone_segmentation(path)) else (path, DICOM)
    if not path.is_file():
        raise ValueError(f"{path} is a pipe or a device, not a file: save the data to a file first.")
    with path.open("rb") as file:
        start = file.read(START)
    if not start:
        raise ValueError(f"{path} is empty: copy or export it again.")
    for kind in FORMATS:
        if kind.recognises(path, start):
            return path, kind
    if start.startswith(b"\x89HDF"):
        raise ValueError(f"{path} is an HDF5 file without an ISMRMRD header: convert it to ISMRMRD or save it as .npz.")
    for kind in FORMATS:
        if path.suffix.lower() in kind.endings:
            raise ValueError(f"{path} is not the {kind} file that its name suggests: export it again.")
    known = listed(lambda kind: kind.stack or kind.variables or kind.raw)
    raise ValueError(f"{path} is not in a known format: convert it to {known}.")


def listed(able: Callable[[Format], object]) -> str:
    """The formats that are `able`, as in "BART, NumPy or MATLAB". A segmentation is nothing to convert to."""
    *names, last = (kind.name for kind in FORMATS if able(kind) and kind is not SEG)
    return f"{', '.join(names)} or {last}"


def refusal(path: Path, kind: Format, wanted: str, able: Callable[[Format], object]) -> ValueError:
    """For a file that cannot give what is `wanted`."""
    if kind.instead:
        return ValueError(f"{path} is {kind.instead.format(wanted=wanted)}")
    what = kind.a_file
    if path.is_dir():
        what = "a folder"
    elif kind.raw and not kind.stack and wanted == "an image":
        what += ", which is read as k-space only"
    elif kind.stack and not (kind.raw or kind.kspace):
        what = f"{what.removesuffix('file')}image"
    return ValueError(f"{path} is {what}, not {wanted}: pass that as {listed(able)}.")


def check_variable(path: Path, kind: Format, variable: str | None) -> None:
    if variable is not None and kind.variables is None:
        raise ValueError(f"{path} is {kind.a_file}, which has no variables: leave out variable (--variable).")
