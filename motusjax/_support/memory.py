"""Refusing a problem that cannot fit, before anything is allocated."""

from pathlib import Path

import jax


def memory_limit() -> int:
    """The bytes that one device has: its own memory, or the machine's or container's for a CPU."""
    import psutil

    limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit") or psutil.virtual_memory().total
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        try:
            limit = min(limit, int(Path(path).read_text()))
        except (OSError, ValueError):
            continue
    return limit


def require_memory(needed: float, what: str, remedy: str) -> None:
    if needed > 2**26 and needed > (limit := memory_limit()):
        raise ValueError(f"{what} needs about {needed / 1e9:.3g} GB, but the limit is {limit / 1e9:.3g} GB: {remedy}.")
