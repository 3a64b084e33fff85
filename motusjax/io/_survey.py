"""A look at readouts from all over a raw file before it is read: to choose its virtual channels, and to see if it fits.

A scan's first readouts would not do: they may lie at the edge of k-space, or before the steady state.

Readout oversampling is left as it is. Taking it out would lower the noise of each sample, and a tracker that had
learned that noise would flag every frame that comes from the scanner. On spokes it also holds the corners of the field
of view, and calibration looks in it for signal from outside.
"""

import numpy as np
from jaxtyping import Complex

from .._core.coil_compression import principal_coils, whitening
from .._core.grid import nyquist
from .._core.resources import host_memory, require_memory
from ._files import log
from ._readouts import Acquisition, ReadAhead, Source
from ._scan import READING_REMEDY, Request, Select

_SURVEY_BYTES = 2**25
# The strongest samples of a survey choose the virtual coils. In most scans this share lies near the centre of k-space.
_STRONGEST = 0.02
# While a scan is read, each sample takes its coils' bytes and a tenth more, and this many for its coordinates, weight
# and readout. For one coil that is five times its size in the file.
_BYTES_BESIDE, _MOST_GROWTH = 32, 5.1


def survey_scan(source: Source, start: ReadAhead, request: Request) -> Complex[np.ndarray, "kept measured"] | None:
    """What whitens and compresses the channels, if `request.compress` is fewer. Refuses a scan that will not fit."""
    channels = len(start.first.samples)
    kept = min(channels, request.compress or channels)
    if source.survey is None or request.live or (kept == channels and _MOST_GROWTH * source.size < host_memory()):
        return None
    lines, share = _survey(source, start.first, request)
    count = sum(line.samples.shape[1] for line in lines) / share
    _require_room(source, start, request, count * (8.8 * kept + _BYTES_BESIDE))
    if kept == channels or not lines:
        return None
    log.info("%s: compressing its %d channels to %d as it is read.", source.name, channels, kept)
    whitened, samples = _whitening(start), np.hstack([line.samples[:, line.kept] for line in lines])
    samples = whitened.astype(np.complex64) @ (samples / (np.abs(samples).max() or 1))
    return (_strongest_combinations(samples)[:kept] @ whitened).astype(np.complex64)


def _survey(source: Source, first: Acquisition, request: Request) -> tuple[list[Acquisition], float]:
    """Imaging readouts from all over the scan, and the share of them that they are."""
    assert source.survey is not None
    share, select = min(_SURVEY_BYTES / max(source.size, 1), 1.0), _known_selection(source, request)
    while True:
        lines = [
            line
            for line in source.survey(share)
            if line.kind == "imaging" and line.is_selected(select) and len(line.samples) == len(first.samples)
        ]
        # One slice of many takes a wider survey.
        found = sum(line.samples.nbytes for line in lines)
        if share == 1 or found > _SURVEY_BYTES / 8:
            return [
                line for line in lines if np.isfinite(line.samples).all() and line.samples[:, line.kept].size
            ], share
        share = min(8 * share, 1.0)


def _known_selection(source: Source, request: Request) -> Select:
    """A pulse sequence gives a readout its counters by its place among all, which a survey does not see."""
    return {} if source.encodings[0].trajectory == "Pulseq" else request.select


def _whitening(start: ReadAhead) -> Complex[np.ndarray, "measured measured"]:
    """By the noise that precedes the scan, if there is any."""
    channels = len(start.first.samples)
    own = [one.samples[:, one.kept] for one in start.held if one.kind == "noise" and len(one.samples) == channels]
    noise = np.hstack(own) if own else np.zeros(0)
    return whitening(noise) if noise.any() and np.isfinite(noise).all() else np.eye(channels, dtype=complex)


def _strongest_combinations(samples: Complex[np.ndarray, "channels M"]) -> Complex[np.ndarray, "channels channels"]:
    """The principal coils of the strongest samples. Those count alike, or the few at the very centre would decide."""
    power = (np.abs(samples) ** 2).sum(0)
    # Where noise is the strongest that there is, it adds alike to all combinations.
    strongest = np.argsort(power)[-max(int(_STRONGEST * len(power)), 20 * len(samples)) :]
    return principal_coils(samples[:, strongest].astype(complex), 1 / np.maximum(power[strongest], 1e-30))[0]


def _require_room(source: Source, start: ReadAhead, request: Request, needed: float) -> None:
    if _known_selection(source, request) != request.select:
        return
    if request.reference is not None and (request.per_frame or request.duration):
        # Such frames are cropped to the grid's band as they come, and keep at least this share.
        needed *= np.minimum(nyquist(request.reference.grid).min() / start.encoding.band, 1).prod()
    require_memory(needed, source.name, READING_REMEDY, host_memory())
