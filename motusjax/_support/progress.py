"""Progress bars."""

from typing import Any

import jax


def progress_bar(total: int, unit: str, show: bool | None, description: str | None = None) -> Any:
    """A tqdm bar on the first host. With `show=None` it appears on a terminal only."""
    from tqdm import tqdm

    hidden = True if jax.process_index() else (None if show is None else not show)
    return tqdm(total=total, unit=unit, desc=description, disable=hidden)
