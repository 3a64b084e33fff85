"""MRD (ISMRMRD) in an HDF5 file, read a few readouts at a time."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...common.containers import hdf5_file, within_file
from ...common.messages import parsing
from ...common.request import Select
from ...raw.source import Acquisition, Source, chosen_measurement
from .acquisition import acquisition, refuse_compressed
from .header import is_siemens, parsed, source_of, text

_PIECE = 256  # readouts


def scans_in(file: Any) -> dict[str, Any]:
    import h5py

    return {name: group for name, group in file.items() if isinstance(group, h5py.Group) and "xml" in group}


@contextmanager
def open_file(path: Path, select: Select) -> Iterator[Source]:
    import h5py

    with hdf5_file(path, "ISMRMRD") as file:
        with parsing(path, "ISMRMRD"):
            groups = scans_in(file)
            raw = [name for name, group in groups.items() if isinstance(group.get("data"), h5py.Dataset)]
            raw.sort(key=lambda name: re.sub(r"\d+", lambda number: number[0].zfill(9), name))
            texts = [np.ravel(within_file(path, groups[name]["xml"])[()])[0] for name in raw]
        if not raw:
            content = "reconstructed images or arrays" if any(len(g) > 1 for g in groups.values()) else "only a header"
            raise ValueError(f"{path} is an ISMRMRD file with {content} and no readouts: pass the raw data file.")
        roots = [parsed(path, xml) for xml in texts]
        protocols = [text(root, "measurementInformation/protocolName") for root in roots]
        index = chosen_measurement(path, protocols, select, raw.index("dataset") if "dataset" in raw else None)
        readouts = _stored(path, groups[raw[index]]["data"], is_siemens(roots[index]))
        source = source_of(str(path), roots[index], readouts)
        yield replace(source, facts={"measurement": f"{index} of 0 to {len(raw) - 1}"} if len(raw) > 1 else {})


def _stored(path: Path, dataset: Any, siemens: bool) -> Iterator[Acquisition]:
    with parsing(path, "ISMRMRD"):
        within_file(path, dataset)
    for start in range(0, dataset.size, _PIECE):
        with parsing(path, "ISMRMRD"):
            piece = dataset[start : start + _PIECE]
            marks = piece["head"]["flags"]
        refuse_compressed(path, marks)
        with parsing(path, "ISMRMRD"):
            readouts = [acquisition(row["head"], row["data"], row["traj"], siemens) for row in piece]
        yield from readouts
