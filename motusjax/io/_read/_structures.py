"""Structures of an RTSTRUCT, chosen by name."""

from pathlib import Path

from ..._core.image import Image
from .common.messages import PathLike, naming
from .common.structure import Structure, mask_of
from .formats import identify
from .formats.format import Format


def read_structure(path: PathLike, name: str | None = None) -> Image:
    """Reads a structure of a DICOM RTSTRUCT as a mask on a fine grid of its own, with its place in the patient.

    Args:
        path: The RTSTRUCT file.
        name: The structure, in any case. It may be left out if the file has only one.
    """
    path, kind = identify(path)
    structures = structures_in(path, kind)
    return structure_mask(path, structure_named(path, structures, name), structures)


def structures_in(path: Path, kind: Format) -> list[Structure]:
    if kind.structures is None:
        what = "a folder" if path.is_dir() else kind.a_file
        raise ValueError(f"{path} is {what}, which has no structures: give an RTSTRUCT file, or name no structure.")
    return kind.structures(path)


def structure_named(path: Path, structures: list[Structure], name: str | None) -> Structure:
    if name is not None and not isinstance(name, str):
        raise TypeError(f"A structure is chosen by its name, not by {name!r}.")
    if not (drawn := [one for one in structures if one.contours or len(one.points)]):
        raise ValueError(f"{path} has no closed contours or points: export it again with the structures selected.")
    choices = ", ".join(repr(one.name) for one in drawn)
    if name is None:
        if len(drawn) > 1:
            raise ValueError(f"{path} has {len(drawn)} structures: choose with structure (--structure) from {choices}.")
        return drawn[0]
    found = [one for one in structures if one.name == name.strip()]
    found = found or [one for one in structures if one.name.casefold() == name.strip().casefold()]
    if len(found) > 1:
        raise ValueError(f"{path} has {len(found)} structures called {name!r}: rename all but one.")
    if not found:
        raise ValueError(f"{path} has no structure {name!r}: choose from {choices}.")
    if not (found[0].contours or len(found[0].points)):
        raise ValueError(f"{path} has no closed contours for {name!r}: choose from {choices}.")
    return found[0]


def structure_mask(path: Path, structure: Structure, structures: list[Structure]) -> Image:
    if not structure.contours:
        raise ValueError(f"{path}: {structure.name!r} is a point, which encloses nothing: give it as a target.")
    with naming(path):
        return mask_of(structure, structures)
