"""Refuse a job that cannot fit, before it starts."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil

ROOT = Path("/")
# For cgroups of version 2 and 1: the folder, the limit, the use, and the prefix of the statistics.
_GROUPS = {
    "": ("sys/fs/cgroup", "memory.max", "memory.current", ""),
    "memory": ("sys/fs/cgroup/memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
}
_NEVER_A_PROBLEM = 2**24


def available_bytes() -> int:
    return int(min([psutil.virtual_memory().available, *_room_in_groups()]))


def _room_in_groups() -> Iterator[int]:
    """Slurm and containers limit this process's cgroup or one above it, and psutil sees neither."""
    lines = []
    with suppress(OSError):
        lines = (ROOT / "proc/self/cgroup").read_text().splitlines()
    for _, controllers, path in (line.split(":", 2) for line in lines):
        for kind in _GROUPS.keys() & controllers.split(","):
            (top, *names), own = _GROUPS[kind], PurePosixPath(path.lstrip("/"))
            for group in (own, *own.parents):
                with suppress(OSError, ValueError):  # It is out of sight, or its limit is "max".
                    yield _room_in(ROOT / top / group, *names)


def _room_in(group: Path, limit: str, use: str, prefix: str) -> int:
    room = int((group / limit).read_text())
    with suppress(OSError):
        figures = dict(map(str.split, (group / "memory.stat").read_text().splitlines()))
        # Cached files count as used, but give way.
        cached = sum(int(figures.get(f"{prefix}{age}_file", 0)) for age in ("active", "inactive"))
        room -= max(0, int((group / use).read_text()) - cached)
    return max(0, room)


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
