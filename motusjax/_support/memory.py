"""Refusing a problem that cannot fit, before anything is allocated."""

from pathlib import Path

import jax

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory_limit(device: jax.Device | None = None) -> int:
    """The bytes that a local `device` has, by default the first: an accelerator's own memory, or else the host's."""
    device = device or jax.local_devices()[0]
    own = None if device.platform == "cpu" else (device.memory_stats() or {}).get("bytes_limit")
    return own or host_memory()


def host_memory() -> int:
    """The machine's bytes, or fewer if a container limits them."""
    import psutil

    limit = psutil.virtual_memory().total
    for path in _CGROUP_LIMITS:
        try:
            limit = min(limit, int(Path(path).read_text()))
        except (OSError, ValueError):
            continue
    return limit


def require_memory(needed: float, what: str, remedy: str, limit: int | None = None) -> None:
    """Refuse to need more bytes than `limit`, which by default is the first device's."""
    if needed > 2**26 and needed > (most := limit or memory_limit()):
        raise ValueError(f"{what} needs about {needed / 1e9:.3g} GB, but the limit is {most / 1e9:.3g} GB: {remedy}.")
