"""The encoding spaces in an ISMRMRD header.

Only the few elements needed are looked up, because files in use break the schema in places that do not matter here.
"""

from dataclasses import dataclass
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np
from jaxtyping import Float, Int

from ._messages import by, log, parsing
from ._scan import unit_scales


class Space(NamedTuple):
    matrix: Int[np.ndarray, " 3"]
    fov: Float[np.ndarray, " 3"]  # mm


@dataclass(frozen=True)
class Encoding:
    encoded: Space
    recon: Space
    trajectory: str
    centre_steps: tuple[int, int]  # the two phase-encoding counters at k = 0

    @property
    def ndim(self) -> int:
        return 3 if max(self.encoded.matrix[2], self.recon.matrix[2]) > 1 else 2

    @property
    def band(self) -> Float[np.ndarray, " d"]:
        """The edge of the encoded k-space, in cycles/mm."""
        return (self.encoded.matrix / (2 * self.encoded.fov))[: self.ndim]

    @property
    def scales(self) -> dict[str, Float[np.ndarray, " d"]]:
        """The factors to cycles/mm from each unit that a stored trajectory may have."""
        fov, recon_fov = self.encoded.fov[: self.ndim], self.recon.fov[: self.ndim]
        scales = unit_scales(self.ndim, fov, fov / self.encoded.matrix[: self.ndim])
        return scales | {
            "cycles/recon-fov": 1 / recon_fov,
            "cycles/recon-voxel": self.recon.matrix[: self.ndim] / recon_fov,
        }


def read_encodings(name: str, xml: bytes | str) -> list[Encoding]:
    with parsing(name, "ISMRMRD"):
        elements = ElementTree.fromstring(xml.strip()).findall("{*}encoding")
    if not elements:
        raise ValueError(f"{name} has no encoding section in its ISMRMRD header: convert the raw data again.")
    return [_encoding(name, element) for element in elements]


def _encoding(name: str, element: ElementTree.Element) -> Encoding:
    encoded, recon = _space(name, element, "encodedSpace"), _space(name, element, "reconSpace")
    if encoded.fov[:2].max() < 1:
        log.warning("%s has a field of view of %s mm: taking that as metres.", name, by(encoded.fov[:2].tolist()))
        encoded, recon = (Space(s.matrix, np.where(s.fov < 1, 1000 * s.fov, s.fov)) for s in (encoded, recon))
    with parsing(name, "ISMRMRD"):
        first, second = (
            int(_text(element, f"encodingLimits/kspace_encoding_step_{axis}/center") or encoded.matrix[axis] // 2)
            for axis in (1, 2)
        )
    return Encoding(encoded, recon, _text(element, "trajectory").lower() or "cartesian", (first, second))


def _space(name: str, element: ElementTree.Element, which: str) -> Space:
    try:
        matrix = np.array([max(1, int(_text(element, f"{which}/matrixSize/{axis}") or 1)) for axis in "xyz"])
        fov = np.array([float(_text(element, f"{which}/fieldOfView_mm/{axis}") or 0) for axis in "xyz"])
    except ValueError:
        raise ValueError(f"{name} has text in place of a number in {which}: correct its header.") from None
    if matrix[2] == 1 and not fov[2] > 0:
        fov[2] = 1.0  # the thickness of a slice plays no part
    if not (np.isfinite(fov) & (fov > 0)).all():
        raise ValueError(f"{name} has no field of view in {which}: correct its header.")
    return Space(matrix, fov)


def _text(element: ElementTree.Element, path: str) -> str:
    return (element.findtext("/".join("{*}" + part for part in path.split("/"))) or "").strip()
