"""Stacking a DICOM series into volumes. The array's axes are columns, rows and slices."""

from collections import defaultdict
from pathlib import Path

import numpy as np
from jaxtyping import Float

from ...common.containers import read_dicom
from ...common.messages import log, parsing
from ...common.stack import Stack
from ..itk import load
from .dose import evenly_spaced
from .files import Moment, Slice

_SAME_PLACE = 0.01  # mm
_DAY = 86400.0  # s


def volumes(path: Path, slices: list[Slice]) -> Stack:
    first = slices[0]
    if any(item.mosaic for item in slices):
        raise ValueError(f"{path} is a mosaic of slices: convert it to NIfTI, for example with dcm2niix.")
    if first.spacing and any(not item.spacing or not np.allclose(item.spacing, first.spacing, 1e-3) for item in slices):
        raise ValueError(f"{path} has slices whose pixels differ in size: pass the slices of one volume.")
    if first.axes is None or any(item.position is None for item in slices):
        if len(slices) > 1:
            raise ValueError(f"{path} does not say where its slices lie: export the original series.")
        return Stack(_voxels([slices]), None if first.spacing is None else np.array([*first.spacing, 1.0]))
    axes = np.vstack([first.axes, np.cross(*first.axes)])
    planes = _planes(path, slices, axes[2])
    positions = np.array([plane[0].position for plane in planes])
    offsets = (positions - positions[0]) @ axes.T
    # Within one file no plane can be missing.
    if first.dose and len({item.path for item in slices}) == 1 and _uneven(np.diff(offsets[:, 2])):
        voxels, gap = evenly_spaced(_voxels(planes), offsets[:, 2])
        log.info("%s has unevenly spaced planes: interpolating the dose to planes %.3g mm apart.", path, gap)
    else:
        gap, voxels = _slice_gap(path, offsets), _voxels(planes)
    spacing = None if first.spacing is None else np.array([*first.spacing, gap])
    return Stack(voxels, spacing, positions[0], axes, frame_of_reference=first.frame_of_reference)


def _planes(path: Path, slices: list[Slice], normal: Float[np.ndarray, " 3"]) -> list[list[Slice]]:
    """The slices by position along the normal, and at each position by time."""
    heights = np.array([item.position for item in slices]) @ normal
    order = np.argsort(heights)
    groups = np.split(order, 1 + np.flatnonzero(np.diff(heights[order]) > _SAME_PLACE))
    counts = sorted({len(group) for group in groups})
    if len(counts) > 1:
        raise ValueError(
            f"{path} has {counts[-1]} images at some slice positions and {counts[0]} at others: files are missing. "
            "Copy the whole series."
        )
    return [_in_order_of_time([slices[i] for i in group]) for group in groups]


def _in_order_of_time(slices: list[Slice]) -> list[Slice]:
    """By the first clock that tells them apart. Instance numbers come last, since any export may deal them anew."""
    position, acquired, acquisition, trigger, created, instance = zip(*(item.clocks for item in slices), strict=True)
    # Evenly spaced triggers of one acquisition are the phases of a gated cine, each gathered from many heartbeats.
    steps = np.diff(np.sort(trigger))
    gated = len(set(acquisition)) == 1 and len(steps) and np.ptp(steps) < steps.min() / 2
    clocks = [position, *([trigger] if gated else []), _seconds(acquired), acquisition, trigger, _seconds(created)]
    return [slices[i] for i in np.lexsort(np.array([*clocks, instance, [item.frame for item in slices]])[::-1])]


def _seconds(moments: tuple[Moment | None, ...]) -> Float[np.ndarray, " n"]:
    """On one axis of time, or zeros unless all are known."""
    known = [moment for moment in moments if moment is not None]
    if len(known) < len(moments):
        return np.zeros(len(moments))
    days, seconds = [moment.day for moment in known], np.array([moment.seconds for moment in known])
    if None not in days and len(set(days)) > 1:
        return _DAY * (np.array(days) - days[0]) + seconds
    # The date may be absent, or stay the same past midnight. A scan starts after the longest pause around the clock.
    ordered = np.sort(seconds % _DAY)
    return (seconds % _DAY - ordered[np.diff(ordered, prepend=ordered[-1] - _DAY).argmax()]) % _DAY


def _uneven(gaps: Float[np.ndarray, " n"]) -> bool:
    return bool(len(gaps) and np.ptp(gaps) > max(0.02 * gaps.min(), 2 * _SAME_PLACE))


def _slice_gap(path: Path, offsets: Float[np.ndarray, "slices 3"]) -> float:
    gaps = np.diff(offsets[:, 2])
    if not len(gaps):
        return 1.0
    if _uneven(gaps):
        raise ValueError(
            f"{path} has slices from {gaps.min():.4g} to {gaps.max():.4g} mm apart, so some are missing (first after "
            f"slice {np.argmax(gaps > gaps.mean()) + 1} of {len(offsets)}): copy the whole series."
        )
    if np.abs(offsets[:, :2]).max() > max(0.1, 1e-3 * offsets[-1, 2]):
        raise ValueError(f"{path} has slices that are shifted against each other: resample it to a square grid.")
    return float(gaps.mean())


def _voxels(planes: list[list[Slice]]) -> Float[np.ndarray, "images x y z"]:
    voxels = np.empty((len(planes[0]), *planes[0][0].shape, len(planes)), np.float32)
    places = defaultdict(list)
    for z, plane in enumerate(planes):
        for time, item in enumerate(plane):
            places[item.path].append((time, z, item))
    for path, members in places.items():
        pixels, rescaled = _pixels(path)
        for time, z, item in members:
            values = pixels[item.frame].T
            voxels[time, ..., z] = values if rescaled else values * item.slope + item.intercept
    return voxels


def _pixels(path: Path) -> tuple[np.ndarray, bool]:
    """A file's frames, and whether slope and intercept have been applied."""
    import pydicom
    import SimpleITK

    with parsing(path, "DICOM"):
        file = read_dicom(path)
        syntax = file.file_meta.setdefault("TransferSyntaxUID", pydicom.uid.ImplicitVRLittleEndian).value
        compressed = syntax.is_compressed and syntax != pydicom.uid.RLELossless
    if file.get("SamplesPerPixel", 1) != 1:
        raise ValueError(f"{path} holds colours, not MR intensities: export the original series.")
    if compressed:  # pydicom needs plug-ins for the JPEG family, which ITK has built in
        pixels = SimpleITK.GetArrayFromImage(load(path, "DICOM", "GDCMImageIO"))
    with parsing(path, "DICOM"):
        shape = (int(file.get("NumberOfFrames") or 1), file.Rows, file.Columns)
        return (pixels if compressed else file.pixel_array).reshape(shape), compressed
