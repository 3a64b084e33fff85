"""The HDF5 file of a result. Its layout is described in docs/result-format.md."""

import json
from typing import Any

from .._corrections import Coils, Corrections, OutsideSignal
from .._evidence import Deformation, Evidence, Example, Record
from .._models import Model
from .._motion import Motion
from .._motion.file import read_reference, write_motion
from .._motion.hdf5 import new_file, opened, read_arrays, write_arrays
from .._motion.model_file import read_model
from .._support.arrays import changed
from .._support.atomic import PathLike
from .selection import PER_FRAME, Series
from .unfitted import unfitted_fields

# The kind of each group of arrays, by its name.
_PARTS: dict[str, type] = {
    "coils": Coils,
    "corrections": Corrections,
    "outside": OutsideSignal,
    "record": Record,
    "training": Record,
    "frames": Evidence,
    "deformation": Deformation,
    "series": Series,
}


def write_fields(path: PathLike, fields: dict[str, Any]) -> None:
    """Write the fields of a `Result`."""
    with new_file(path) as file:
        write_motion(file, fields["motion"], fields["reference"])
        file.attrs["settings"] = fields["_settings"]
        parts = {name: fields[name] for name in (*PER_FRAME, "coils", "_record", "_series")}
        write_arrays(file, parts | {"examples": {str(n): one for n, one in enumerate(fields["_examples"])}})


def read_fields(path: PathLike, own: Model | None, approximate: bool) -> dict[str, Any]:
    """The fields of a `Result`. `own` is an instance of a user's model."""
    with opened(path) as file:
        reference = read_reference(file)
        optional = ("mask", "shift", "times", "training", "record", "coils", "series")
        mask, shift, times, training, record, coils, series = (
            read_arrays(file[name], _PARTS.get(name), _PARTS) if name in file else None for name in optional
        )
        grid, geometry = reference.grid, reference.geometry
        model, parameters, stand_in = read_model(file["model"], file["parameters"][()], grid, own, approximate)
        motion = Motion(model, parameters, grid, mask=mask, shift=shift, geometry=geometry, times=times)
        motion = motion if stand_in else changed(motion, _training=training)
        if "settings" not in file.attrs and "status" not in file:
            fields = unfitted_fields(motion, reference)
        else:
            fields = {name: file[name][()] for name in PER_FRAME} | {
                "motion": motion,
                "reference": reference,
                "coils": coils,
                "_settings": json.loads(file.attrs["settings"]),
                "_record": record,
                "_examples": tuple(read_arrays(one, Example, _PARTS) for one in file.get("examples", {}).values()),
                "_series": series,
            }
    if stand_in:
        fields["_settings"] |= {"model": stand_in["model"], "stand_in": stand_in}
    return fields
