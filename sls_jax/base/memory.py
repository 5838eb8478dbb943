"""Refuse a job that cannot fit, before it starts."""

from contextlib import suppress
from pathlib import Path

import psutil

# Containers and batch schedulers set these, and psutil does not see them.
_GROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_NEVER_A_PROBLEM = 2**24


def available_bytes() -> int:
    limits = [psutil.virtual_memory().available]
    for path in _GROUP_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def describe_bytes(count: int) -> str:
    if count >= 2**60:
        return f"about 2^{int(count).bit_length() - 1} bytes"
    for unit, power in (("PiB", 50), ("TiB", 40), ("GiB", 30)):
        if count >= 2**power:
            return f"{count / 2**power:.1f} {unit}"
    return f"{count / 2**20:.0f} MiB"


def require_memory(needed: int, job: str, cure: str, available: int | None = None) -> None:
    if available is None:
        if needed < _NEVER_A_PROBLEM:
            return
        available = available_bytes()
    if needed > available:
        raise ValueError(
            f"{job} needs {describe_bytes(needed)} of memory, and {describe_bytes(available)} "
            f"is available. {cure}"
        )
