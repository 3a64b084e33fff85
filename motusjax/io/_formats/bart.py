"""BART's pairs of a text header (.hdr) and column-major complex numbers (.cfl)."""

import math
from pathlib import Path

import numpy as np
from jaxtyping import Shaped

from .._arrays import Readouts, cartesian_scan, listed_scan, mismatch, split, trimmed
from .._files import Facts, by, header_lines, missing
from .._scan import Request, Scan, Trajectory
from .._stack import Stack, images_last
from .format import Format

_DIMENSIONS, _COILS, _TIME = 16, 3, 10


def _array(path: Path) -> np.ndarray:
    """The array with all of BART's dimensions, mapped into memory rather than loaded."""
    header, values = (_sibling(path, suffix) for suffix in (".hdr", ".cfl"))
    for part in (header, values):
        if not part.is_file():
            raise missing(part, "BART data need both the .hdr and the .cfl file, and this one is missing")
    shape = _dimensions(header)
    expected, found = 8 * math.prod(shape), values.stat().st_size
    if found != expected:
        raise ValueError(
            f"{values} has {found} bytes, but the dimensions {by(trimmed(shape))} in its header need {expected}: "
            "it is truncated, or the header belongs to another file."
        )
    return np.memmap(values, "<c8", "r", shape=shape, order="F")


def _stack(path: Path) -> Stack:
    array = _array(path)
    if sum(n > 1 for n in array.shape[:3]) < 2:
        raise ValueError(
            f"{path} has the dimensions {by(trimmed(array.shape))} and is not an image, which has two or three "
            "of BART's dimensions 0 to 2."
        )
    return Stack(images_last(array), sets=math.prod(array.shape[_COILS + 1 :]))


def _trajectory(path: Path) -> Trajectory:
    array = _array(path)
    if array.shape[0] not in (2, 3) or array.shape[_COILS] > 1:
        raise ValueError(
            f"{path} has the dimensions {by(trimmed(array.shape))}, but a BART trajectory is 3 x samples x readouts."
        )
    if array.imag.any():
        raise ValueError(f"{path} is complex, so it is not a BART trajectory: pass the samples as the k-space.")
    return Trajectory(_by_frames(path, array)[:, 0].transpose(0, 3, 2, 1).real, from_bart=True)


def _kspace(path: Path, request: Request) -> Scan:
    array, trajectory = _array(path), request.trajectory
    frames = _by_frames(path, array)
    if trajectory is None:
        flat = tuple(axis for axis in (2, 3, 4) if frames.shape[axis] == 1)
        scan = cartesian_scan(path, array, request, lambda d: frames.squeeze(flat) if 3 - len(flat) == d else None)
    else:
        if (readouts := _readouts(frames, trajectory)) is None:
            raise mismatch(
                path, trimmed(array.shape), trajectory, "1 x samples x readouts x coils with 3 x samples x readouts"
            )
        scan = listed_scan(path, readouts, trajectory, request)
    scan.sign = -1
    return scan


def _readouts(frames: Shaped[np.ndarray, "frames coils x y z"], trajectory: Trajectory) -> Readouts | None:
    """Either file may have its spokes, or its frames, end to end. The other then tells where they begin."""
    count, coils, *sizes = frames.shape
    points = trajectory.array if trajectory.from_bart else trajectory.listed()[None, None]
    total, listed = count * math.prod(sizes), math.prod(points.shape[:3])
    if total != listed and not (total == count * listed and len(points) == 1):
        return None
    own = next((n for n in sizes if n > 1), 1)
    stated = [n for n, whole in ((own, math.prod(sizes)), (points.shape[2], math.prod(points.shape[1:3]))) if n < whole]
    counts = {n for n in (count, len(points)) if n > 1}
    if len(set(stated)) > 1 or len(counts) > 1:
        return None
    length, times = min(stated or [own, points.shape[2]]), max(counts, default=1)
    if total % (times * length):
        return None
    samples = frames.transpose(1, 0, 4, 3, 2).reshape(coils, times, -1, length).swapaxes(0, 1)
    return split(Readouts(samples, points.reshape(-1, *samples.shape[2:], points.shape[-1])), None)


def _by_frames(path: Path, array: np.ndarray) -> Shaped[np.ndarray, "frames coils x y z"]:
    for axis, n in enumerate(array.shape):
        if n > 1 and axis > _COILS and axis != _TIME:
            raise ValueError(
                f"{path} has {n} entries in BART's dimension {axis}, but k-space has only 0 to 2 (samples), 3 (coils) "
                f"and 10 (time): pick one with `bart slice {axis} 0`, or move them with `bart transpose {axis} 10`."
            )
    kept = array[tuple(slice(None) if axis <= _COILS or axis == _TIME else 0 for axis in range(array.ndim))]
    return kept.transpose(4, 3, 0, 1, 2)


def _facts(path: Path) -> Facts:
    shape = _array(path).shape
    return {"dimensions": by(trimmed(shape)), "coils": str(shape[_COILS]), "frames": str(shape[_TIME])}


def _sibling(path: Path, suffix: str) -> Path:
    upper = path.with_suffix(suffix.upper())
    return upper if upper.is_file() else path.with_suffix(suffix)


def _dimensions(header: Path) -> tuple[int, ...]:
    with header.open("rb") as file:
        lines = [line for line in header_lines(file.read(1 << 20)) if line]
    titles = ["".join(line.lower().split()) for line in lines[:-1]]
    if "#dimensions" not in titles:
        raise ValueError(f'{header} is not a BART header: it needs a line "# Dimensions" and the sizes on the next.')
    words = lines[titles.index("#dimensions") + 1].split()
    if len(words) > 32 or not all(word.isdecimal() and int(word) > 0 for word in words):
        raise ValueError(f"{header} has the dimensions {' '.join(words)[:60]!r}: they must be positive whole numbers.")
    return tuple(map(int, words)) + (1,) * (_DIMENSIONS - len(words))


BART = Format(
    "BART",
    lambda path, _: path.suffix.lower() in (".cfl", ".hdr"),
    stack=_stack,
    kspace=_kspace,
    trajectory=_trajectory,
    facts=_facts,
)
