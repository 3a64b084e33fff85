"""Where a slab of raw data lies in the patient and in the reference."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from ...._core.image import Geometry, Image, in_frame_of_reference
from ..common.messages import WarnOnce, log
from ..common.request import Request
from .coordinates import has_partitions
from .read_ahead import ReadAhead
from .source import Acquisition, Source

_STILL = 0.5  # mm by which a table at rest may seem to move


def with_phase_origin(source: Source, start: ReadAhead, request: Request) -> Source:
    """Siemens' slices lie evenly about the slab's centre, and the plain FFT of the partitions gives them. So the phase
    refers to slice `count // 2`, which for an even count is half a slice beyond the header's position."""
    encoding = start.encoding
    if not source.siemens or encoding.trajectory == "Pulseq" or not has_partitions(source, start, request):
        return source
    count, thickness = int(encoding.recon.matrix[2]), float(encoding.recon.fov[2])
    return replace(source, phase_origin=(count // 2 - (count - 1) / 2) * thickness / count)


def slab_geometry(source: Source, acquisition: Acquisition) -> Geometry | None:
    """The slab's axes and the origin of its phase, or None if its directions were left at zero."""
    encoding, (position, *directions) = source.encoding_of(acquisition), np.reshape(acquisition.pose, (4, 3))
    axes = np.array(directions)
    if not axes.any():
        return None
    if encoding.ndim == 2 and not axes[2].any():
        axes[2] = np.cross(axes[0], axes[1])
    centre = position + source.table + source.phase_origin * axes[2]
    try:
        slab = Geometry(tuple(centre), tuple(map(tuple, encoding.directions @ axes)))
    except ValueError:
        raise ValueError(
            f"{source.name} has no valid position, or read, phase and slice directions that are not perpendicular unit "
            "vectors: convert the raw data again."
        ) from None
    return in_frame_of_reference(slab, source.frame_of_reference)


class SlabPlacement:
    """Follows the slab from readout to readout."""

    def __init__(self, source: Source, first: Acquisition, reference: Image | None, warn: WarnOnce) -> None:
        self.source, self.first, self.warn, self.encoding = source, first, warn, source.encoding_of(first)
        own = slab_geometry(source, first)
        self.target = own if reference is None or reference.geometry is None else reference.geometry
        if reference is not None and (own is None or reference.geometry is None):
            log.info(
                "%s has no patient geometry: taking the reference's axes as read, phase and slice, about one centre.",
                source.name if own is None else "The reference",
            )
            if any(source.table):
                warn("was scanned with the table moved. If the reference was not, that move is read as motion.")
        elif reference is not None and any(first.table) and not (source.siemens or any(source.table)):
            warn(
                "has a patient_table_position, which is ignored as writers differ on its origin and sign. A move of "
                "the table since the reference is read as motion, unless the header gives relativeTablePosition."
            )
        self.pose: tuple[float, ...] = ()
        self.place = (np.eye(self.encoding.ndim), np.zeros(self.encoding.ndim))

    def of(self, acquisition: Acquisition) -> tuple[Float[np.ndarray, "d d"], Float[np.ndarray, " d"]]:
        """The slab's axes (rows) and its centre in mm, both along the target's axes."""
        table = acquisition.table
        if table != self.first.table and any(table) and np.abs(np.subtract(table, self.first.table)).max() > _STILL:
            self.warn("has a table position that changes during the scan: that move is read as motion.")
        if acquisition.pose != self.pose:
            slab = slab_geometry(self.source, acquisition)
            if slab is not None and self.target is not None:  # a readout without directions stays with the last one
                self.place = self._in_target(slab, self.target)
            self.pose = acquisition.pose
        return self.place

    def _in_target(self, slab: Geometry, target: Geometry) -> tuple[np.ndarray, np.ndarray]:
        ndim, to_target = self.encoding.ndim, np.array(target.axes).T
        axes, centre = np.array(slab.axes) @ to_target, np.subtract(slab.centre, target.centre) @ to_target
        if ndim == 2:
            tilt = np.degrees(np.arcsin(min(1.0, float(np.linalg.norm(axes[2, :2])))))
            if tilt > 2 or abs(centre[2]) > max(self.encoding.encoded.fov[2] / 2, 1.0):
                raise ValueError(
                    f"{self.source.name} is a slice {abs(centre[2]):.1f} mm from the reference's and tilted against it "
                    f"by {tilt:.0f} degrees: pass an image of the same slice, or pick the slice with select "
                    "(--select slice=N)."
                )
        return axes[:ndim, :ndim], centre[:ndim]
