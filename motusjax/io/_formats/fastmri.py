"""The layout of the fastMRI data set: Cartesian slices in one HDF5 array, beside an MRD header."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..._core.damage import within_file
from .._files import by, hdf5_file, is_hdf5_with, parsing
from .._readouts import Acquisition, Source, Space, chosen_measurement
from .._scan import Select
from .._stack import Stack
from .format import Format
from .mrd import parsed, source_of

_IMAGES = ("reconstruction_rss", "reconstruction_esc")


@contextmanager
def _open(path: Path, select: Select) -> Iterator[Source]:
    chosen_measurement(path, [""], select)
    with hdf5_file(path, "fastMRI") as file:
        with parsing(path, "fastMRI"):
            xml, kspace = np.ravel(within_file(path, file["ismrmrd_header"])[()])[0], within_file(path, file["kspace"])
            shape, kind = kspace.shape, kspace.dtype.kind
        if len(shape) not in (3, 4) or kind != "c":
            raise ValueError(
                f"{path} has a kspace of {by(shape)}, {kspace.dtype}: fastMRI's is complex, "
                "slices x coils x read x phase."
            )
        source = source_of(str(path), parsed(path, xml), _lines(path, kspace, select))
        # The array is padded so that its middle is the centre, and the data set's images are its inverse FFT.
        stated = source.encodings[0]
        encoded, recon = (
            Space(np.array([*matrix, 1]), space.fov)
            for matrix, space in ((shape[-2:], stated.encoded), (stated.recon.matrix[:2], stated.recon))
        )
        encoding = replace(stated, encoded=encoded, recon=recon, centres=(None,) * 3, ramp=None)
        yield replace(source, encodings=[encoding], siemens=False, table=(0.0,) * 3, sign=-1)


def _lines(path: Path, kspace: Any, select: Select) -> Iterator[Acquisition]:
    length, count = kspace.shape[-2:]
    for index in range(len(kspace)):
        if select.get("slice", index) == index:
            with parsing(path, "fastMRI"):
                grid = kspace[index].astype(np.complex64).reshape(-1, length, count)
            for line in np.flatnonzero(grid.any((0, 1))).tolist():
                yield Acquisition(grid[..., line], np.empty((length, 0)), 0, {"slice": index}, (line, 0), length // 2)


def _stack(path: Path) -> Stack:
    """Each slice is an image of its own, as the file does not say how far apart they lie."""
    with _open(path, {}) as source, hdf5_file(path) as file, parsing(path, "fastMRI"):
        recon = source.encodings[0].recon
        images = next((within_file(path, file[name])[()] for name in _IMAGES if name in file), None)
    if images is None or images.ndim != 3:
        raise ValueError(f"{path} is a fastMRI file without images: make one with motusjax.reconstruct_image.")
    return Stack(images[..., None], recon.fov / recon.matrix)


FASTMRI = Format(
    "fastMRI", is_hdf5_with(lambda file: "kspace" in file and "ismrmrd_header" in file), stack=_stack, raw=_open
)
