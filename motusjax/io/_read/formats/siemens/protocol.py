"""What the protocol of a Siemens measurement says about its encoding."""

import contextlib
import io
import re
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from jaxtyping import Complex

from ...common.messages import log, parsing
from ...raw.source import Encoding, Ramp, Space

_TRAJECTORIES = {1: "cartesian", 2: "radial", 4: "spiral", 8: "BLADE"}
_MOST_SLICES = 256  # more than a protocol has room for
_VOLUME, _TRAPEZOID, _SINUSOID = 4, 2, 4
# By the mode of the reference scan: integrated, separate, a prescan, or shared among averages, repetitions or phases.
_EMBEDDED = {2: True, 4: False, 8: False, 16: True, 32: True, 64: True}
_NUMBER = r"\{\s*([-+.\deE]*)\s*\}\s*"
# A coil element's name, its scale, and the two parts of its raw data correction factor.
_ELEMENT = re.compile(rf'\{{\s*\{{\s*"[^"]*"\s*\}}\s*{_NUMBER * 3}\}}\s*')


class Protocol:
    """The text buffers at the start of a measurement. They leave out what is zero."""

    def __init__(self, path: Path, file: BinaryIO) -> None:
        from twixtools.twixprot import parse_twix_hdr

        self.path = path
        with parsing(path, "Siemens raw data"), contextlib.redirect_stdout(io.StringIO()):
            self.buffers = parse_twix_hdr(file)
            self.buffers["MeasYaps"]["sKSpace"]

    def value(self, *places: str) -> Any:
        """The first that is stated, of places such as `"MeasYaps.sRXSPEC.alDwellTime.0"`."""
        for place in places:
            found = self.buffers
            with contextlib.suppress(LookupError, TypeError):
                for key in place.split("."):
                    found = found[int(key) if key.isdecimal() else key]
                if found not in ("", [], None):
                    return found
        return None

    def number(self, *places: str, default: float = 0.0) -> float:
        for place in places:
            found = self.value(place)
            with contextlib.suppress(TypeError, ValueError):
                return int(found, 16) if str(found).startswith("0x") else float(found)
        return default

    @property
    def table(self) -> tuple[float, ...]:
        return tuple(
            self.number(
                *(f"{buffer}.lGlobalTablePos{axis}" for buffer in ("Dicom", "Meas")), f"Config.GlobalTablePos{axis}"
            )
            for axis in ("Sag", "Cor", "Tra")
        )

    @property
    def dwell(self) -> float:
        """In microseconds."""
        return self.number("MeasYaps.sRXSPEC.alDwellTime.0") / 1000

    @property
    def correction_factors(self) -> Complex[np.ndarray, " coils"]:
        """For each channel, the factor for readouts that were received at the lower gain."""
        config = self.buffers.get("Config_raw", "")
        found, factors = _ELEMENT.search(config, max(config.find("dRawDataCorrectionFactorIm"), 0)), []
        while found:
            factors.append(complex(float(found[2] or 0), float(found[3] or 0)))
            found = _ELEMENT.match(config, found.end())
        return np.array(factors, np.complex64)

    def encoding(self) -> Encoding:
        def kspace(name: str, default: float = 0.0) -> float:
            return self.number(f"MeasYaps.sKSpace.{name}", f"Phoenix.sKSpace.{name}", default=default)

        fov, base = self._field_of_view(), kspace("lBaseResolution")
        if not (fov > 0).all() or base < 1:
            raise ValueError(f"{self.path} has no field of view or matrix in its protocol: pass an imaging scan.")
        volume = kspace("ucDimension") == _VOLUME and kspace("lPartitions") > 1
        images = kspace("lImagesPerSlab", kspace("lPartitions")) if volume else 1
        recon = Space(np.maximum(np.round([base, base * fov[1] / fov[0], images]), 1).astype(int), fov)
        kind = _TRAJECTORIES.get(int(kspace("ucTrajectory", 1)), "other")
        if "pulseq" in str(self.value("MeasYaps.tSequenceFileName")).lower():
            kind = "Pulseq"
        phase = kspace("dPhaseOversamplingForDialog", self.number("Meas.phaseOversampling", "Config.phaseOversampling"))
        read = self.number("Meas.flReadoutOSFactor", "Dicom.flReadoutOSFactor", default=2.0)
        wider = np.array([read, 1 + phase, 1 + kspace("dSliceOversamplingForDialog") * volume])
        matrix = np.array([base * read, kspace("lPhaseEncodingLines", base), kspace("lPartitions") if volume else 1])
        if kind != "cartesian":
            wider[:2], matrix[:2] = 1, recon.matrix[:2]
        return Encoding(
            Space(np.round(matrix).astype(int), fov * wider),
            recon,
            kind,
            ramp=self._ramp(),
            embedded=_EMBEDDED.get(int(self.number("MeasYaps.sPat.ucRefScanMode"))),
            accelerated=any(self.number(f"MeasYaps.sPat.lAccelFact{axis}") > 1 for axis in ("PE", "3D")),
            multiband=int(self.number("MeasYaps.sSliceAcceleration.lMultiBandFactor", default=1)),
        )

    def _field_of_view(self) -> np.ndarray:
        slices = "MeasYaps.sSliceArray.asSlice"
        sizes = np.array(
            [
                [self.number(f"{slices}.{index}.{name}") for name in ("dReadoutFOV", "dPhaseFOV", "dThickness")]
                for index in range(int(np.clip(self.number("MeasYaps.sSliceArray.lSize"), 1, _MOST_SLICES)))
            ]
        )
        if not np.allclose(sizes[:, :2], sizes[0, :2]):
            log.warning("%s has slices with different fields of view: taking that of the first for all.", self.path)
        return sizes[0]

    def _ramp(self) -> Ramp | None:
        mode = self.number("Meas.alRegridMode.0")
        if mode not in (_TRAPEZOID, _SINUSOID):
            return None
        up, flat, down, delay = (
            self.number(f"Meas.alRegrid{name}Time.0") for name in ("Rampup", "Flattop", "Rampdown", "DelaySamples")
        )
        return Ramp(up, flat, down, delay, self.number("Meas.aflRegridADCDuration.0"), mode == _SINUSOID)
