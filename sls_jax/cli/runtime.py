"""Settings of JAX that belong to the command, and that the library never touches."""

import os
import re
import stat
import sys
import warnings
from contextlib import suppress
from pathlib import Path

from ..base import checks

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


def join_processes(
    slurm: bool, coordinator: str | None, count: int | None, number: int | None
) -> bool:
    """Join the other processes of this run, if any, and say whether this one prints and writes."""
    by_hand = any(option is not None for option in (coordinator, count, number))
    if not by_hand and not slurm:
        return True
    import jax
    import numpy as np

    from ..base.devices import from_every_process

    if by_hand:
        if coordinator is None or count is None or number is None:
            raise ValueError("--coordinator, --processes and --process-id go together: give all.")
        if not re.fullmatch(r".+:\d{1,5}", coordinator):
            raise ValueError(f'--coordinator must be HOST:PORT, not "{coordinator}".')
        checks.whole_number(
            number, "--process-id", 0, checks.whole_number(count, "--processes") - 1
        )
        # Left alone, JAX would listen on every interface and look for a cluster to join.
        jax.distributed.initialize(
            coordinator,
            count,
            number,
            coordinator_bind_address=coordinator,
            cluster_detection_method="deactivate",
        )
    else:
        if "SLURM_JOB_ID" not in os.environ:
            raise ValueError("--slurm works under srun. Elsewhere, give --coordinator.")
        jax.distributed.initialize(cluster_detection_method="slurm")
    # The collectives print to standard output, which must hold nothing but the results.
    sys.stdout = open(os.dup(1), "w", encoding=sys.stdout.encoding, errors="replace")  # noqa: SIM115
    os.dup2(2, 1)
    # Gloo gives the first collective 30 s, and then the late process waits for ever. Just after
    # joining, all are in step; later, one may be held up by its imports or its files.
    from_every_process(np.zeros(1))
    return jax.process_index() == 0


def _prune(folder: Path) -> None:
    """Drop the oldest entries, and any that a kill left empty. Other files are not ours."""
    entries = [(path.stat(), path) for path in folder.iterdir() if _ENTRY.fullmatch(path.name)]
    total = 0
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        total += status.st_size
        if total > CACHE_BYTES or not status.st_size:
            path.unlink(missing_ok=True)
