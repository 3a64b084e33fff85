"""DICOM series, classic and enhanced, and doses, as volumes. The array's axes are columns, rows and slices."""

from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np
from jaxtyping import Float

from .._files import Facts, log, parsing, read_dicom
from .._stack import Stack
from .dicom_files import Moment, Slice, dose_facts, evenly_spaced, find_series, is_dicom, summary
from .format import Format
from .itk import load

Parts = list[list[Slice]]  # one series, or the two that make a complex image

_PAIRS = (("magnitude", "phase"), ("real", "imaginary"))
# What vendors store for a full turn: radians, degrees, milliradians, and 12 to 16 bits.
_SIGNED_TURNS, _UNSIGNED_TURNS = (
    (2 * np.pi, 360, 2000 * np.pi, 8192, 65536),
    (2 * np.pi, 360, 4096, 2000 * np.pi, 65536),
)
_NAMED_TURNS = {"rad": 2 * np.pi, "deg": 360.0, "mrad": 2000 * np.pi, "millirad": 2000 * np.pi}

_SAME_PLACE = 0.01  # mm
_DAY = 86400.0  # s


def image_parts(path: Path) -> Parts:
    """The series that make the one image which `path` means."""
    found = find_images(path)
    if len(found) > 1:
        if not path.is_dir():
            raise ValueError(f"{path} mixes echoes, image types or orientations: convert the one you need to NIfTI.")
        choices = "; ".join(f"{summary(p[-1])}, such as {p[-1][0].path.relative_to(path)}" for p in found[:6])
        raise ValueError(f"{path} holds {len(found)} series: pass one file of the one you mean ({choices}).")
    return found[0]


def _stack(path: Path) -> Stack:
    return combined(path, image_parts(path))


def _facts(path: Path) -> Facts:
    found = find_images(path)
    if len(found) == 1 and found[0][0][0].component not in ("phase", "imaginary"):
        first = found[0][0][0]
        return combined(path, found[0]).facts() | (dose_facts(first.path) if first.dose else {})
    return {f"{index + 1}.": " and ".join(map(summary, parts)) for index, parts in enumerate(found)}


DICOM = Format("DICOM", lambda _, start: is_dicom(start), (".dcm", ".ima"), stack=_stack, facts=_facts)


# Magnitude and phase, or real and imaginary parts, as one complex image.


def find_images(path: Path) -> list[Parts]:
    """The images in a folder, or that which a file is part of. A file of magnitudes alone means just those."""
    own = find_series(path)
    if path.is_dir():
        return _paired(own)
    if all(series[0].component == "magnitude" for series in own):
        return [[series] for series in own]
    if len(found := _paired(own)) == 1 and len(found[0]) == 2:
        return found
    others = [series for series in find_series(path.parent, "*") if not any(_is_copy(series, one) for one in own)]
    return [parts for parts in _paired(own + others) if any(series is one for series in parts for one in own)] or found


def combined(path: Path, parts: Parts) -> Stack:
    first, (component, *other) = volumes(path, parts[0]), (series[0].component for series in parts)
    if any(item.distortion_corrected for item in parts[0]):
        log.warning(
            "%s was corrected for gradient distortion, and k-space is not: far from the isocentre the difference is "
            "read as motion. Use the uncorrected (ND) series if there is one.",
            path,
        )
    if not other:
        if component in ("phase", "imaginary"):
            raise ValueError(
                f"{path} holds only the {component} part of an image, which shows no anatomy: pass the magnitude "
                "series, or a folder with both parts."
            )
        if component == "real":
            log.warning("%s holds only the real part of an image: add the imaginary part, or pass the magnitude.", path)
        return first
    second = volumes(path, parts[1]).array
    log.info("%s: combining the %s and %s images into one complex image.", path, component, other[0])
    values = (
        first.array + 1j * second
        if component == "real"
        else first.array * np.exp(1j * _radians(path, second, parts[1][0]))
    )
    return replace(first, array=values.astype(np.complex64))


def _paired(found: list[list[Slice]]) -> list[Parts]:
    """Pairs the series that have just one partner. Further components of a paired image are left out."""
    images: list[Parts] = []
    for names in _PAIRS:
        firsts, seconds = ([series for series in found if series[0].component == name] for name in names)
        for second in seconds:
            partners = [series for series in firsts if _covers_the_same(series, second)]
            partners = [series for series in partners if series[0].series[0] == second[0].series[0]] or partners
            if len(partners) == 1 and not any(_is_part(partners[0], parts) for parts in images):
                images.append([partners[0], second])
    return images + [[series] for series in found if not any(_is_part(series, parts) for parts in images)]


def _is_part(series: list[Slice], parts: Parts) -> bool:
    spare = series[0].component not in [one[0].component for one in parts] and _covers_the_same(series, parts[0])
    return spare or any(series is one for one in parts)


def _is_copy(series: list[Slice], other: list[Slice]) -> bool:
    return series[0].series == other[0].series and _covers_the_same(series, other)


def _covers_the_same(series: list[Slice], other: list[Slice]) -> bool:
    """Whether both have the same echo, grid and frames."""

    def places(slices: list[Slice]) -> np.ndarray:
        rows = [
            np.r_[item.position, item.axes.ravel()]
            for item in slices
            if item.position is not None and item.axes is not None
        ]
        return np.sort(rows, 0)

    one, two = series[0], other[0]
    if (len(series), one.shape, one.spacing, one.series[-1]) != (len(other), two.shape, two.spacing, two.series[-1]):
        return False
    return places(series).shape == places(other).shape and np.allclose(places(series), places(other), atol=0.01)


def _radians(path: Path, values: Float[np.ndarray, "..."], item: Slice) -> Float[np.ndarray, "..."]:
    """DICOM gives phase no unit. A rescaled range is symmetric about zero, and any other shows in the values."""
    low, high = float(values.min()), float(values.max())
    turn = next((turn for name, turn in _NAMED_TURNS.items() if item.units.startswith(name)), None)
    if turn is None and item.intercept < 0 and high <= -1.01 * item.intercept:
        turn = -2 * item.intercept
    if turn is None:
        reach, turns = (2 * max(high, -low), _SIGNED_TURNS) if low < 0 else (high, _UNSIGNED_TURNS)
        turn = next((turn for turn in turns if reach <= 1.001 * turn), reach)
        if reach < 0.9 * turn:
            log.warning(
                "%s does not state the unit of its phase, from %g to %g: taking %.5g as a turn.", path, low, high, turn
            )
        if low >= 0 and turn in (4096, 65536):  # whole numbers count from -pi
            values = values - turn / 2
    return values * np.float32(2 * np.pi / turn)


# Stacking a series into volumes.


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
        if compressed:  # ITK never returns from some damaged lists of fragments
            list(pydicom.encaps.generate_fragments(file.PixelData))
    if file.get("SamplesPerPixel", 1) != 1:
        raise ValueError(f"{path} holds colours, not MR intensities: export the original series.")
    if compressed:  # pydicom needs plug-ins for the JPEG family, which ITK has built in
        pixels = SimpleITK.GetArrayFromImage(load(path, "DICOM", "GDCMImageIO"))
    with parsing(path, "DICOM"):
        shape = (int(file.get("NumberOfFrames") or 1), file.Rows, file.Columns)
        return (pixels if compressed else file.pixel_array).reshape(shape), compressed
