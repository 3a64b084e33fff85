"""What the table of readers knows about a format."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..._core.image import Image
from .._arrays import Variables
from .._contours import Structure
from .._files import Facts
from .._readouts import Source
from .._scan import Request, Scan, Select, Trajectory
from .._stack import Stack


@dataclass(frozen=True)
class Format:
    """A way to recognise a format, and a reader for each thing that its files can give.

    Attributes:
        recognises: By a file's path and its first bytes.
        endings: A file of such a name that is not recognised is reported as a damaged one of this format.
        stack: Its images, if the format says which axes are space.
        variables: Its named arrays, which may be images, maps, k-space or a trajectory.
        kspace: Its samples, if they are an array in the format's own layout.
        raw: Its readouts, of the measurement that is selected.
        trajectory: Its coordinates.
        points: Its points in LPS mm, from its path, its content and the reference.
        structures: Its regions of interest.
        facts: For `describe`, where those of its images, variables, readouts or points will not do.
        instead: What such a file is and what to do with it, if it is no input. It may name what was `{wanted}`.
    """

    name: str
    recognises: Callable[[Path, bytes], bool]
    endings: tuple[str, ...] = ()
    stack: Callable[[Path], Stack] | None = None
    variables: Callable[[Path], Variables] | None = None
    kspace: Callable[[Path, Request], Scan] | None = None
    raw: Callable[[Path, Select], AbstractContextManager[Source]] | None = None
    trajectory: Callable[[Path], Trajectory] | None = None
    points: Callable[[Path, bytes, Image | None], np.ndarray] | None = None
    structures: Callable[[Path], list[Structure]] | None = None
    facts: Callable[[Path], Facts] | None = None
    instead: str = ""

    def __str__(self) -> str:
        return self.name

    @property
    def a_file(self) -> str:
        return f"{'an' if self.name.startswith(('I', 'MRD', 'NRRD', 'RT', 'HDF', 'e')) else 'a'} {self.name} file"
