"""Settings of JAX that belong to the command, and that the library never touches."""

import os
import re
import stat
import warnings
from contextlib import suppress
from pathlib import Path

CACHE_BYTES = 128 * 2**20
_ENTRY = re.compile(r".+-[0-9a-f]{64}-(cache|atime)")


def use_compilation_cache() -> None:
    """Keep compiled code between runs. It is code that will run, so only its owner may write it."""
    with suppress(OSError, RuntimeError):
        base = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        chosen = os.environ.get("SLS_JAX_CACHE", str(base / "sls-jax"))
        if not chosen:
            return
        folder = Path(chosen)
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
        if hasattr(os, "getuid") and (
            status.st_uid != os.getuid() or status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
        ):
            return
        _prune(folder)
        # JAX reads these when it is imported, which a small problem never asks for.
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
        os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
        # A damaged entry costs only a compilation.
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


def _prune(folder: Path) -> None:
    """Drop the oldest entries, and any that a kill left empty. Other files are not ours."""
    entries = [(path.stat(), path) for path in folder.iterdir() if _ENTRY.fullmatch(path.name)]
    total = 0
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        total += status.st_size
        if total > CACHE_BYTES or not status.st_size:
            path.unlink(missing_ok=True)
