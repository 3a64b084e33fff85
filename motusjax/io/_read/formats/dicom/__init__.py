"""DICOM series, classic and enhanced, doses, structure sets and segmentations."""

from pathlib import Path

from ...common.messages import Facts
from ...common.stack import Stack
from ..format import Format
from .components import Parts, combined, find_images
from .dose import dose_facts
from .files import is_dicom, summary
from .segmentation import SEG, lone_segmentation
from .structures import RTSTRUCT

__all__ = ["DICOM", "RTSTRUCT", "SEG", "combined", "image_parts", "is_dicom", "lone_segmentation"]


def image_parts(path: Path) -> Parts:
    """The series that make the one image which `path` means."""
    found = find_images(path)
    if len(found) > 1:
        if not path.is_dir():
            raise ValueError(f"{path} mixes echoes, image types or orientations: convert the one you need to NIfTI.")
        choices = "; ".join(f"{summary(p[-1])}, such as {p[-1][0].path.relative_to(path)}" for p in found[:6])
        raise ValueError(f"{path} holds {len(found)} series: pass one file of the one you mean ({choices}).")
    return found[0]


def _stack(path: Path) -> Stack:
    return combined(path, image_parts(path))


def _facts(path: Path) -> Facts:
    found = find_images(path)
    if len(found) == 1 and found[0][0][0].component not in ("phase", "imaginary"):
        first = found[0][0][0]
        return combined(path, found[0]).facts() | (dose_facts(first.path) if first.dose else {})
    return {f"{index + 1}.": " and ".join(map(summary, parts)) for index, parts in enumerate(found)}


DICOM = Format("DICOM", lambda _, start: is_dicom(start), (".dcm", ".ima"), stack=_stack, facts=_facts)
