"""Writing a file so that it is either whole or untouched."""

import contextlib
import errno
import os
import uuid
from collections.abc import Iterator
from pathlib import Path

PathLike = str | os.PathLike[str]


@contextlib.contextmanager
def atomic_write(path: PathLike) -> Iterator[Path]:
    """Yields a hidden path beside `path`, with the same ending, which takes its place once the block succeeds."""
    target = Path(path).expanduser()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder {target.parent} does not exist: create it or choose another.")
    if target.is_dir():
        raise IsADirectoryError(f"{target} is a folder: give a file name.")
    draft = target.with_name(f".{uuid.uuid4().hex[:8]}.{target.name[-200:]}")
    try:
        yield draft
        with draft.open("rb+") as written:
            os.fsync(written.fileno())
        draft.replace(target)
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        raise OSError(
            error.errno, f"{error.strerror}, so {target} was not written: make room or write elsewhere."
        ) from error
    finally:
        draft.unlink(missing_ok=True)
