"""Reading ahead to a scan's first imaging readout, which all others are held against."""

from typing import NamedTuple

import numpy as np

from ..common.request import Select
from .source import COUNTERS, LAST_IN_REPETITION, MEASUREMENT, SURFACE_COIL, Acquisition, Encoding, Source

MOST_AHEAD = 8192  # readouts


class ReadAhead(NamedTuple):
    """`held` are the readouts that were read ahead and are still needed, with `first` among them."""

    first: Acquisition
    encoding: Encoding
    held: list[Acquisition]


def check_select(select: Select) -> None:
    for name, value in select.items():
        if name not in (*COUNTERS, MEASUREMENT) or not isinstance(value, int | np.integer):
            raise ValueError(
                f"select (--select) takes whole numbers for {', '.join(COUNTERS)} and {MEASUREMENT}, "
                f"not {name}={value!r}."
            )


def read_ahead(source: Source, select: Select) -> ReadAhead:
    """The surface-coil flag marks prescans, but also imaging lines. So it is on `first` only if it is on all."""
    held, flagged = [], []
    for acquisition in source.acquisitions:
        kind = acquisition.kind
        if kind == "imaging" and acquisition.is_selected(select):
            held.append(acquisition)
            if not acquisition.flags & SURFACE_COIL:
                return ReadAhead(acquisition, source.encoding_of(acquisition), held)
            flagged.append(acquisition)
            if acquisition.counter("repetition") > flagged[0].counter("repetition") or len(flagged) == MOST_AHEAD:
                break
            if acquisition.flags & LAST_IN_REPETITION and source.siemens:
                break
        elif kind == "noise" or (
            kind in ("calibration", "phase-correction")
            and acquisition.counter("slice") == select.get("slice", acquisition.counter("slice"))
        ):
            held.append(acquisition)
    if flagged:
        return ReadAhead(flagged[-1], source.encoding_of(flagged[-1]), held)
    if select:
        raise ValueError(f"{source.name} has no imaging readouts with {dict(select)}: correct select (--select).")
    raise ValueError(f"{source.name} has no imaging readouts, only noise or auxiliary ones: pass the scan itself.")
