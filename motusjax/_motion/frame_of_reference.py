"""Whether the coordinates of a DICOM object are the reference's."""

import logging

from .._inputs.image import Image, frame_of_reference_uid
from .placement import Placed

_log = logging.getLogger("motusjax")


def require_geometry(reference: Image, name: str) -> None:
    if reference.geometry is None:
        raise ValueError(
            f"{name} is in patient coordinates, but the reference has no patient geometry: use a reference from "
            "DICOM, NIfTI or raw data, or give a mask on the reference's grid."
        )


def frame_of(image: Placed) -> str | None:
    return None if image.geometry is None else frame_of_reference_uid(image.geometry)


def check_frame_of_reference(frame: str | None, reference: Placed, name: str, registered: bool) -> None:
    """Refuses another frame of reference, and warns if the reference does not know its own."""
    if registered or frame is None:
        return
    if frame_of(reference) is None:
        _log.warning(
            "%s has a DICOM frame of reference and the reference has none, so they cannot be compared: check that "
            "their coordinates agree, and set registered (--registered) to say so.",
            name,
        )
    elif frame != frame_of(reference):
        raise ValueError(
            f"{name} has another frame of reference than the reference, as a planning CT would: register it and "
            "export it on the reference, or set registered (--registered) if the coordinates are known to agree."
        )
