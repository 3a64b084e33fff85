"""Structures of an RTSTRUCT and segments of a SEG, chosen by name."""

from functools import reduce
from pathlib import Path

import numpy as np

from ..._core.image import Image
from .common.messages import PathLike, naming, reading
from .common.structure import Structure, mask_of
from .formats import identify
from .formats.format import Format


def read_structure(path: PathLike, name: str | None = None) -> Image:
    """Reads a structure of a DICOM RTSTRUCT or SEG as a mask on a grid of its own, with its place in the patient.

    Args:
        path: The RTSTRUCT or SEG file.
        name: The structure or the segment's label, in any case. It may be left out if an RTSTRUCT has only one, and
            for all the segments of a SEG together.
    """
    path, kind = identify(path)
    structures = structures_in(path, kind)
    first, *others = structures_named(path, structures, None if name is None else [name])
    mask = structure_mask(path, first, structures)
    voxels = reduce(np.logical_or, (structure_mask(path, one, structures).array for one in others), mask.array)
    return Image(voxels, mask.spacing, mask.geometry)


def structures_in(path: Path, kind: Format) -> list[Structure]:
    if kind.structures is None:
        what = "a folder" if path.is_dir() else kind.a_file
        raise ValueError(f"{path} is {what}, which has no structures: give an RTSTRUCT or SEG file, or name none.")
    with reading(path, kind):
        return kind.structures(path)


def structures_named(path: Path, structures: list[Structure], names: list[str] | None) -> list[Structure]:
    """With no names, the only structure or every segment. An RTSTRUCT's include the body, so all would be no use."""
    if not (drawn := [one for one in structures if not one.is_empty]):
        raise ValueError(f"{path} has no closed contours or points: export it again with the structures selected.")
    choices = ", ".join(repr(one.name) for one in drawn)
    if names is not None:
        return [_named(path, structures, name, choices) for name in names]
    if len(drawn) > 1 and drawn[0].voxels is None:
        raise ValueError(f"{path} has {len(drawn)} structures: choose with structure (--structure) from {choices}.")
    return drawn


def _named(path: Path, structures: list[Structure], name: str, choices: str) -> Structure:
    if not isinstance(name, str):
        raise TypeError(f"A structure is chosen by its name, not by {name!r}.")
    found = [one for one in structures if one.name == name.strip()]
    found = found or [one for one in structures if one.name.casefold() == name.strip().casefold()]
    if len(found) > 1:
        raise ValueError(f"{path} has {len(found)} structures called {name!r}: rename all but one.")
    if not found:
        raise ValueError(f"{path} has no structure {name!r}: choose from {choices}.")
    if found[0].is_empty:
        raise ValueError(f"{path} has no closed contours or marked voxels for {name!r}: choose from {choices}.")
    return found[0]


def structure_mask(path: Path, structure: Structure, structures: list[Structure]) -> Image:
    if len(structure.points) and not structure.contours:
        raise ValueError(f"{path}: {structure.name!r} is a point, which encloses nothing: give it as a target.")
    with naming(path), reading(repr(structure.name), "a structure"):
        return mask_of(structure, structures) if structure.voxels is None else structure.voxels()
