"""JAX's persistent compilation cache, so that only the first run of a kind of problem waits for the compiler."""

import os
import sys
from pathlib import Path

import jax

_LEAST_COMPILE_SECONDS = 0.05


def enable() -> None:
    """Fill in what JAX's own settings and environment variables leave open."""
    if not jax.config.values["jax_enable_compilation_cache"]:
        return
    if jax.config.values["jax_compilation_cache_dir"] is None:
        try:
            folder = _user_cache() / "motusjax"
            # Private, because JAX runs what it finds there.
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except (OSError, RuntimeError):
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", _LEAST_COMPILE_SECONDS)


def _user_cache() -> Path:
    chosen = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME", "")
    if os.path.isabs(chosen):
        return Path(chosen)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
