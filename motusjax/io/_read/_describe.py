"""Short summaries of files. They hold sizes and geometry, and none of a header's free text."""

from collections import Counter, defaultdict
from pathlib import Path

import numpy as np

from ..._result.result import load
from .._summary import aligned, result_facts
from ._bart import COILS, TIME, read_cfl, trimmed
from ._dicom_files import find_series, summary
from ._formats import Format, identify
from ._images import read_stack
from ._messages import PathLike, by
from ._mrd_scan import COUNTERS, counter
from ._mrd_source import open_file
from ._stack import Stack
from ._variables import Variables

Facts = dict[str, str]


def describe(path: PathLike) -> str:
    """A few lines on what an image, k-space or result file holds, without patient identifiers."""
    path, kind = identify(path)
    return aligned({"format": str(kind)} | _facts(path, kind))


def _facts(path: Path, kind: Format) -> Facts:
    if kind is Format.RESULT:
        return _result(path)
    if kind in (Format.ISMRMRD, Format.STREAM):
        return _raw(path, kind)
    if kind is Format.BART:
        shape = read_cfl(path).shape
        return {"dimensions": by(trimmed(shape)), "coils": str(shape[COILS]), "frames": str(shape[TIME])}
    if kind in (Format.NUMPY, Format.MATLAB):
        arrays = Variables(path, kind).arrays
        facts = {f"variable {name}": f"{by(array.shape)}, {array.dtype.name}" for name, array in arrays.items()}
        return facts or {"variables": "no numeric arrays"}
    if kind is Format.DICOM and len(found := find_series(path)) > 1:
        return {f"{index + 1}.": summary(series) for index, series in enumerate(found)}
    return _image(read_stack(path, kind))


def _result(path: Path) -> Facts:
    result = load(path)
    place, ndim = result.reference.geometry, len(result.reference.shape)
    where = {"geometry": "not stated"} if place is None else _place(np.array(place.centre), np.array(place.axes)[:ndim])
    return result_facts(result) | where | {f"warning {n}": text for n, text in enumerate(result.warnings, 1)}


def _image(stack: Stack) -> Facts:
    facts = {"voxels": f"{by(stack.shape)}, {stack.array.dtype.name}", "frames": str(len(stack.array))}
    if stack.spacing is None:
        return facts | {"spacing": "not stated: give spacing (--spacing)"}
    facts["spacing"] = f"{by(stack.spacing[stack.long_axes].tolist())} mm"
    if stack.origin is None or stack.axes is None:
        return facts | {"geometry": "not stated"}
    centre = stack.origin + (np.array(stack.array.shape[1:]) // 2 * stack.spacing) @ stack.axes
    return facts | _place(centre, stack.axes[stack.long_axes])


def _place(centre: np.ndarray, axes: np.ndarray) -> Facts:
    names = (("right", "left"), ("anterior", "posterior"), ("inferior", "superior"))
    nearest = np.abs(axes).argmax(1)
    towards = ", ".join(names[j][int(axis[j] > 0)] for axis, j in zip(axes, nearest, strict=True))
    tilt = np.degrees(np.arccos(np.clip(np.abs(axes).max(1).min(), 0, 1)))
    return {
        "centre": f"{', '.join(f'{x:.1f}' for x in centre)} mm (LPS)",
        "axes towards": towards + (f" (oblique by up to {tilt:.0f} degrees)" if tilt >= 0.5 else ""),
    }


def _raw(path: Path, kind: Format) -> Facts:
    kinds: Counter[str] = Counter()
    seen: dict[str, set[int]] = defaultdict(set)
    frames, first, extent = set(), None, 0.0
    with open_file(path, kind) as source:
        for readout in source.acquisitions:
            kinds["imaging" if readout.is_imaging else "noise" if readout.is_noise else "other"] += 1
            if readout.is_imaging:
                first = first or readout
                frames.add((counter(readout, "repetition"), counter(readout, "phase")))
                extent = max(extent, float(np.abs(readout.coordinates[:, :2]).max(initial=0)))
                seen["coils"].add(readout.samples.shape[0])
                seen["samples"].add(readout.samples.shape[1])
                for name in COUNTERS:
                    seen[name].add(counter(readout, name))
    encoding = source.encodings[min(min(seen["encoding_space_ref"], default=0), len(source.encodings) - 1)]
    facts = {
        "trajectory": f"{encoding.ndim}D {encoding.trajectory}" + (f", stored, up to {extent:.4g}" if extent else ""),
        "encoded": f"{by(encoding.encoded.matrix)} over {by(encoding.encoded.fov.tolist())} mm",
        "reconstructed": f"{by(encoding.recon.matrix)} over {by(encoding.recon.fov.tolist())} mm",
        "readouts": ", ".join(f"{kinds[name]} {name}" for name in ("imaging", "noise", "other")),
    }
    if first is None:
        return facts
    facts |= {"samples a readout": _span(seen["samples"]), "coils": _span(seen["coils"]), "frames": str(len(frames))}
    facts |= {name: _span(seen[name]) for name in COUNTERS if len(seen[name]) > 1}
    axes = np.array([first.head[name] for name in ("read_dir", "phase_dir", "slice_dir")])
    return facts | (_place(first.head["position"], axes[: encoding.ndim]) if axes.any() else {"geometry": "not stated"})


def _span(values: set[int]) -> str:
    return str(min(values)) if len(values) == 1 else f"{min(values)} to {max(values)}"
