"""A view of the samples that spikes, gradient delays and eddy currents leave alone. It estimates none of them."""

import numpy as np
from jaxtyping import Float

from ...._core.kspace import find_readouts
from ..common.scan import Block, Frame

# Samples in a shell of k-space, and the most that one may exceed nine tenths of them.
_SHELL, _OVER_SHELL = 64, 2.0
_SHORTEST_SPOKE = 16  # samples


def robust_frame(frames: list[Frame]) -> Frame:
    """All frames as one, in the file's own coordinates, whatever their units."""
    blocks = [block for frame in frames for block in frame]
    return [_with_magnitude_projections(block) for block in _without_spikes(blocks)]


def _without_spikes(blocks: Frame) -> Frame:
    """Each sample is limited to the level of those at its distance from the centre of k-space."""
    from scipy.ndimage import percentile_filter

    points = np.vstack([block.coordinates for block in blocks])
    order = np.argsort(np.linalg.norm(points / (np.abs(points).max(0) + 1e-30), axis=1))
    sizes = np.concatenate([np.abs(block.samples).max(0) for block in blocks])
    limits = np.empty_like(sizes)
    limits[order] = _OVER_SHELL * percentile_filter(sizes[order], 90, _SHELL)
    factors = np.divide(limits, sizes, out=np.ones(len(sizes), np.float32), where=sizes > limits)
    parts = np.split(factors, np.cumsum([len(block.coordinates) for block in blocks])[:-1])
    return [block._replace(samples=block.samples * part) for block, part in zip(blocks, parts, strict=True)]


def _with_magnitude_projections(block: Block) -> Block:
    """A spoke's Fourier transform is a projection of the object. A delay along the spoke, and a phase that follows its
    direction, change only that projection's phase, so each spoke is replaced by the spectrum of its magnitude."""
    labels = find_readouts(block.coordinates) if block.readouts is None else block.readouts
    samples, edges = block.samples.astype(np.complex64), np.flatnonzero(np.diff(labels)) + 1
    for values, points in zip(np.split(samples, edges, 1), np.split(block.coordinates, edges), strict=True):
        if (steps := _steps_along_spoke(points)) is not None:
            count = 2 * len(steps)
            projection = np.abs(np.fft.ifft(values, count))
            ramp = np.exp(-2j * np.pi * steps[0] * np.fft.fftfreq(count))
            values[...] = np.fft.fft(projection * ramp)[:, : len(steps)]
    return block._replace(samples=samples)


def _steps_along_spoke(points: Float[np.ndarray, "n d"]) -> Float[np.ndarray, " n"] | None:
    """Each sample's place in steps from k = 0, or None unless they lie evenly on a line through that point."""
    if len(points) < _SHORTEST_SPOKE or not (step := (points[-1] - points[0]) / (len(points) - 1)).any():
        return None
    steps = points[0] @ step / (step @ step) + np.arange(len(points))
    on_line = np.abs(points - np.outer(steps, step)).max() < 0.1 * np.abs(step).max()
    return steps if on_line and steps[0] < 0 < steps[-1] else None
