"""Short summaries of files. They hold sizes and geometry, and no free text but the names of structures."""

from pathlib import Path

from ..._motion.display import aligned
from .common.messages import Facts, PathLike, reading
from .formats import identify
from .formats.format import Format
from .raw.facts import raw_facts


def describe(path: PathLike) -> str:
    """A few lines on what an image, k-space, sequence or result file holds, without patient identifiers."""
    path, kind = identify(path)
    with reading(path, kind):
        return aligned({"format": str(kind)} | _facts(path, kind))


def _facts(path: Path, kind: Format) -> Facts:
    if kind.facts is not None:
        return kind.facts(path)
    if kind.raw is not None:
        with kind.raw(path, {}) as source:
            return raw_facts(source)
    if kind.variables is not None:
        return kind.variables(path).facts()
    if kind.stack is not None:
        return kind.stack(path).facts()
    if kind.points is not None:
        return {"points": str(len(kind.points(path, path.read_bytes(), None)))}
    raise ValueError(f"{path} is {kind.instead}")
