"""Working through a scan a block at a time, so that no step holds a second copy of it."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .arrays import changed
from .grid import with_margin
from .kspace import KSpace, Labels, given_readouts, labelled_trajectory, outside_samples

# Samples of each coil. A dozen coils of this many stay below the 32 MB from which allocators map fresh memory.
_BLOCK_SAMPLES = 2**18
# A frame is cut only if it is longer than this, as its own readouts are the best guide to each other.
_LONGEST_FRAME = 2**21


class Block(NamedTuple):
    """`kspace` is a view of these `frames` and `columns` of a scan. It holds whole readouts."""

    frames: slice
    columns: slice
    kspace: KSpace


def blocks_of(kspace: KSpace, stretches: Iterable[range] | None = None) -> Iterator[Block]:
    """Of all frames, or of those in `stretches`."""
    length = kspace.samples.shape[-1]
    for stretch in [range(len(kspace))] if stretches is None else stretches:
        count = -(-len(stretch) // max(_BLOCK_SAMPLES // length, 1))
        for rows in np.array_split(np.asarray(stretch), count):
            frames = slice(int(rows[0]), int(rows[-1]) + 1)
            if length > _LONGEST_FRAME:
                yield from _parts_of_frame(kspace[frames], frames)
            else:
                yield Block(frames, slice(0, length), kspace[frames])


def _parts_of_frame(frame: KSpace, frames: slice) -> Iterator[Block]:
    start, length = 0, frame.samples.shape[-1]
    while start < length:
        stop = min(start + _LONGEST_FRAME // 2, length)
        if stop < length:
            labels = labelled_trajectory(_columns(frame, slice(start, stop)))[1].ravel()
            # The last samples may belong to the next readout, with too few of it in sight to tell.
            stop = start + (int(np.searchsorted(labels, labels[-3])) or len(labels))
        yield Block(frames, slice(start, stop), _columns(frame, slice(start, stop)))
        start = stop


def _columns(kspace: KSpace, columns: slice) -> KSpace:
    arrays = {name: array[..., columns] for name, array in _per_sample(kspace).items()}
    if "_labels" in arrays:
        arrays["_labels"] = arrays["_labels"] - arrays["_labels"][..., :1]
    return changed(kspace, trajectory=kspace.trajectory[..., columns, :], **arrays)


def _per_sample(kspace: KSpace) -> dict[str, Any]:
    """The arrays whose last axis counts the samples."""
    arrays = {name: getattr(kspace, name) for name in ("samples", "weights", "_labels", "_outside")}
    return {name: array for name, array in arrays.items() if array is not None}


def is_used(kspace: KSpace) -> Bool[np.ndarray, "frames M"]:
    return np.ones(kspace.samples[:, 0].shape, bool) if kspace.weights is None else np.asarray(kspace.weights) > 0


def squared_radius(trajectory: Float[np.ndarray, "*frames M d"], scale: Any = 1.0) -> Float[np.ndarray, "*frames M"]:
    """`|scale k|²`, as a product: a sum over an axis of two or three takes several times as long."""
    k = np.asarray(trajectory)
    return np.square(k) @ np.broadcast_to(np.square(scale), k.shape[-1]).astype(k.dtype)


def in_band(trajectory: Float[np.ndarray, "*frames M d"], band: tuple[float, ...]) -> Bool[np.ndarray, "*frames M"]:
    """`grid.within`, one axis at a time for the same reason."""
    k = np.asarray(trajectory)
    limits = with_margin(band).astype(k.dtype)
    return np.logical_and.reduce([np.abs(k[..., axis]) <= limit for axis, limit in enumerate(limits)])


def whole_readouts(marked: Bool[np.ndarray, "*frames M"], labels: Labels) -> Bool[np.ndarray, "*frames M"]:
    """All samples of the readouts that have a `marked` one."""
    starts = np.flatnonzero(np.diff(labels, prepend=-1))
    chosen = np.logical_or.reduceat(marked.ravel(), starts)
    return chosen.repeat(np.diff(starts, append=marked.size)).reshape(marked.shape)


def compacted(kspace: KSpace, kept: Bool[np.ndarray, "*frames M"]) -> KSpace:
    """The samples that are `kept`, in their order. Frames are padded to one length, with at least one sample.

    A readout that is interrupted counts as two. Frames go on sharing a trajectory if `kept` has no frame axis.
    """
    labels = labelled_trajectory(kspace)[1]
    rows = np.atleast_2d(kept)
    counts = rows.sum(1)
    filled = np.arange(max(counts.max(), 1)) < counts[:, None]
    columns = np.zeros(filled.shape, np.intp)
    columns[filled] = np.flatnonzero(rows) % rows.shape[1]
    # Padding repeats the last sample's position, as the readers' does.
    columns = np.maximum.accumulate(columns, 1)

    def taken(array: np.ndarray, axis: int, has_frames: bool) -> np.ndarray:
        if kept.ndim == 1:
            return array.take(columns[0], axis)
        return np.stack([(array[n] if has_frames else array).take(own, axis) for n, own in enumerate(columns)])

    arrays = {n: taken(np.asarray(a), -1, True) for n, a in _per_sample(kspace).items() if n != "_labels"}
    if not filled.all():
        arrays.setdefault("weights", np.ones(arrays["samples"][:, 0].shape, np.float32))
        for array in arrays.values():
            np.copyto(array, 0, where=~filled[:, None] if array.ndim == 3 else ~filled)
    # Padding is a readout of its own.
    gaps = np.diff(columns, prepend=-1) > 1
    gaps |= np.diff(filled, prepend=True)
    labels = taken(labels, -1, labels.ndim == 2)
    starts = (np.diff(labels, prepend=-1) != 0) | (gaps[0] if kept.ndim == 1 else gaps)
    starts[..., 0] = False
    trajectory = taken(np.asarray(kspace.trajectory), -2, kspace.trajectory.ndim == 3)
    return changed(kspace, trajectory=trajectory, _labels=np.cumsum(starts, -1, np.float32), **arrays)


def within_band(kspace: KSpace, band: tuple[float, ...]) -> KSpace:
    """The samples of a block that have weight and lie within `band` cycles/mm on each axis."""
    kept = in_band(np.asarray(kspace.trajectory), band)
    return compacted(kspace, kept if kept.ndim == 1 else kept & is_used(kspace))


def joined(blocks: Iterable[Block]) -> KSpace:
    """One scan of blocks in their order, whose samples may have been mixed or compacted since."""
    parts, places = [], []
    lengths: list[int] = []
    for block in blocks:
        count, length = len(block.kspace), block.kspace.samples.shape[-1]
        # A block that does not begin a frame goes on from the last one.
        start = lengths.pop() if block.columns.start else 0
        places.append((slice(len(lengths), len(lengths) + count), slice(start, start + length)))
        parts.append(block.kspace)
        lengths += [start + length] * count
    if len(parts) == 1:
        return parts[0]
    whole = _room_for(parts, lengths)
    # Each part is released once it is copied, and zeros take no memory until they are written.
    parts.reverse()
    for frames, columns in places:
        _copy(parts.pop(), whole, frames, columns)
    return whole


def _room_for(parts: list[KSpace], lengths: list[int]) -> KSpace:
    first, frames, length, even = parts[0], len(lengths), max(lengths), len(set(lengths)) == 1

    def zeros(name: str, frame_axis: bool, *rest: int) -> np.ndarray | None:
        given = [array for part in parts if (array := getattr(part, name)) is not None]
        return np.zeros((frames,) * frame_axis + rest, given[0].dtype) if given else None

    shared = even and all(part.trajectory.ndim == 2 for part in parts)
    alike = even and all(own is None or own.ndim == 1 for own in map(given_readouts, parts))
    weights = zeros("weights", True, length)
    return changed(
        first,
        samples=zeros("samples", True, first.coils, length),
        trajectory=zeros("trajectory", not shared, length, first.trajectory.shape[-1]),
        weights=np.zeros((frames, length), np.float32) if weights is None and not even else weights,
        times=zeros("times", True),
        _labels=zeros("_labels", not alike, length),
        _outside=zeros("_outside", True, first.coils, length),
    )


def _copy(part: KSpace, whole: Any, frames: slice, columns: slice) -> None:
    """What lies beyond `columns` is padded, until a later part fills it."""
    whole.samples[frames, :, columns] = part.samples
    trajectory = whole.trajectory[frames] if whole.trajectory.ndim == 3 else whole.trajectory
    trajectory[..., columns, :], trajectory[..., columns.stop :, :] = part.trajectory, part.trajectory[..., -1:, :]
    if whole.weights is not None:
        whole.weights[frames, columns] = 1 if part.weights is None else part.weights
    if part.times is not None:
        whole.times[frames] = part.times
    if (outside := outside_samples(whole)) is not None:
        np.asarray(outside)[frames, :, columns] = outside_samples(part)
    if (own := given_readouts(part)) is not None:
        labels = np.asarray(given_readouts(whole))
        labels = labels[frames] if labels.ndim == 2 else labels
        labels[..., columns] = own + (labels[..., columns.start - 1, None] + 1 if columns.start else 0)
        labels[..., columns.stop :] = labels[..., columns.stop - 1, None] + 1
