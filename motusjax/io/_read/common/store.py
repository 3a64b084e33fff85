"""Holding the samples of a long scan while it is read."""

import numpy as np

from ...._core.resources import require_memory

# Allocators hand blocks of this many bytes back to the system when they are freed, and keep smaller ones.
LARGE = 1 << 26


class SampleStore:
    """Packs small arrays into large blocks, so that a scan's memory is released as it moves on to the next stage.

    It stops with advice before they fill the memory.
    """

    def __init__(self, name: str) -> None:
        self.name, self.total, self.free = name, 0, np.empty(0, np.uint8)

    def kept(self, array: np.ndarray) -> np.ndarray:
        before, self.total = self.total, self.total + array.nbytes
        if self.total // LARGE > before // LARGE:
            remedy = "keep a part with select (--select), or take it frame by frame with stream_kspace"
            require_memory(1.25 * self.total, f"{self.name}, as far as it was read,", remedy)
        if self.total < LARGE or array.nbytes > LARGE // 2:
            return array
        if len(self.free) < array.nbytes:
            self.free = np.empty(LARGE, np.uint8)
        place, self.free = self.free[: array.nbytes].view(array.dtype).reshape(array.shape), self.free[array.nbytes :]
        place[...] = array
        return place
