"""The XML header of an MRD file or stream.

Elements are looked up one by one, because files in use break the schema in places that do not matter here.
"""

import re
from collections.abc import Iterator
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from ....._core.image import frame_digest
from ...common.messages import WarnOnce, by, log, parsing
from ...common.text import decoded
from ...raw.source import SIEMENS_TICK, Acquisition, Encoding, Ramp, Source, Space

_EMBEDDED = {"embedded": True, "interleaved": True, "separate": False, "external": False}
_ACCELERATION = "parallelImaging/accelerationFactor/kspace_encoding_step_"
_VENDOR = "acquisitionSystemInformation/systemVendor"
_UNIX_TIME = 10**9  # s: the year 2001, and over ten times the milliseconds in a day
_RAMP = ("rampUpTime", "flatTopTime", "rampDownTime")


def parsed(name: object, xml: bytes | str) -> Element:
    """Senders end the text with a NUL, and write names in any code page whatever they declare."""
    xml = decoded(xml) if isinstance(xml, bytes) else xml
    with parsing(name, "ISMRMRD"):
        return ElementTree.fromstring(re.sub(r"^<\?xml.*?\?>", "", xml.partition("\0")[0].strip()))


def is_siemens(root: Element) -> bool:
    return "siemens" in text(root, _VENDOR).lower()


def source_of(name: str, root: Element, acquisitions: Iterator[Acquisition]) -> Source:
    elements = root.findall("{*}encoding")
    if not elements:
        raise ValueError(f"{name} has no encoding section in its ISMRMRD header: convert the raw data again.")
    siemens, vendor = is_siemens(root), text(root, _VENDOR).lower()
    table = tuple(_number(name, root, f"measurementInformation/relativeTablePosition/{axis}") or 0.0 for axis in "xyz")
    if any(table):
        log.info("%s: adding the table position of %s mm to the slab's.", name, ", ".join(f"{x:g}" for x in table))
    if len(root.findall("{*}sequenceParameters/{*}diffusion")) > 1:
        log.warning(
            "%s has several diffusion weightings, which are taken as one contrast: use select (--select).", name
        )
    multiband = _parameters(root.find("{*}userParameters")).get("multibandfactor", 1)
    return Source(
        name,
        [_encoding(name, element, int(multiband)) for element in elements],
        _without_unix_times(name, acquisitions) if re.match(r"ge\b|gehc|gems|general e|$", vendor) else acquisitions,
        siemens,
        # The format suggests milliseconds. Most files, and so those that name no vendor, have Siemens' clock.
        tick=SIEMENS_TICK if siemens or not vendor else 1e-6 if "komamri" in vendor else 1e-3,
        table=table,
        sign=1 if siemens else None,
        frame_of_reference=frame_digest(text(root, "measurementInformation/frameOfReferenceUID")),
    )


def _without_unix_times(name: str, acquisitions: Iterator[Acquisition]) -> Iterator[Acquisition]:
    """GE's converter stamps each readout with the second at which it converts it."""
    warn = WarnOnce(name)
    for acquisition in acquisitions:
        if acquisition.stamp >= _UNIX_TIME:
            warn("has time stamps that tell when it was converted, not scanned: its frames get no times.")
            acquisition = acquisition._replace(stamp=0)
        yield acquisition


def text(element: Element, path: str) -> str:
    return (element.findtext("/".join("{*}" + part for part in path.split("/"))) or "").strip()


def _encoding(name: str, element: Element, multiband: int) -> Encoding:
    encoded = _space(name, element, "encodedSpace")
    if encoded is None:
        raise ValueError(f"{name} has no field of view in encodedSpace: correct its header.")
    recon = _space(name, element, "reconSpace") or encoded
    if encoded.fov[:2].max() < 1:
        log.warning("%s has a field of view of %s mm: taking that as metres.", name, by(encoded.fov[:2].tolist()))
        encoded, recon = (Space(s.matrix, np.where(s.fov < 1, 1000 * s.fov, s.fov)) for s in (encoded, recon))
    described, kind = text(element, "trajectoryDescription/identifier"), text(element, "trajectory").lower()
    ramp = _ramp(name, element.find("{*}trajectoryDescription"))
    factors = (_number(name, element, f"{place}multiband/multiband_factor") or 1 for place in ("", "parallelImaging/"))
    return Encoding(
        encoded,
        recon,
        "cartesian" if not kind or (ramp is not None and kind in ("epi", "other")) else kind,
        tuple(_centre(name, element, axis, int(size)) for axis, size in enumerate(encoded.matrix)),
        ramp,
        _EMBEDDED.get(text(element, "parallelImaging/calibrationMode").lower()),
        any((_number(name, element, f"{_ACCELERATION}{axis}") or 1) > 1 for axis in (1, 2)),
        int(max(multiband, *factors)),
        ignored="" if ramp else described,
    )


def _space(name: str, element: Element, which: str) -> Space | None:
    matrix = np.array([max(1, round(_number(name, element, f"{which}/matrixSize/{axis}") or 1)) for axis in "xyz"])
    fov = np.array([_number(name, element, f"{which}/fieldOfView_mm/{axis}") or 0.0 for axis in "xyz"])
    if matrix[2] == 1 and not fov[2] > 0:
        fov[2] = 1.0  # the thickness of a slice plays no part
    return Space(matrix, fov) if (fov > 0).all() else None


def _centre(name: str, element: Element, axis: int, size: int) -> int | None:
    centre, last = (
        _number(name, element, f"encodingLimits/kspace_encoding_step_{axis}/{part}") for part in ("center", "maximum")
    )
    # 0 is the schema's default, and what Siemens' converter gives a stack of stars. Only half a matrix can start there.
    if centre is None or (centre == 0 and not 0 < (last or 0) <= size // 2):
        return None
    return round(centre)


def _ramp(name: str, description: Element | None) -> Ramp | None:
    values = _parameters(description)
    if not all(key.lower() in values for key in _RAMP):
        if description is not None and text(description, "identifier") == "ConventionalEPI":
            raise ValueError(f"{name} describes an EPI scan without all of {', '.join(_RAMP)}: convert it again.")
        return None
    up, flat, down = (values[key.lower()] for key in _RAMP)
    duration = values.get("dwelltime", 0.0) * values.get("numsamples", 0.0)
    return Ramp(up, flat, down, values.get("acqdelaytime", 0.0), duration) if up + flat + down > 0 else None


def _parameters(parent: Element | None) -> dict[str, float]:
    """The user parameters that are numbers, by their names in lower case."""
    values = {}
    for item in () if parent is None else parent:
        if re.fullmatch(r"[-+]?\d+\.?\d*(e[-+]?\d+)?", value := text(item, "value"), re.IGNORECASE):
            values[text(item, "name").lower()] = float(value)
    return values


def _number(name: str, element: Element, path: str) -> float | None:
    """None also for the NaN that converters write for a value that they did not find."""
    try:
        value = float(text(element, path) or "nan")
    except ValueError:
        raise ValueError(f"{name} has text in place of a number in {path}: correct its header.") from None
    return value if np.isfinite(value) else None
