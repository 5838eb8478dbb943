"""Find the devices that a user asked for."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import Any, TypeAlias

import psutil

from .cluster import process_index

# JAX gives its devices no type that can be named.
Device: TypeAlias = Any
Devices: TypeAlias = tuple[Device, ...]


def find_devices(device: str | None) -> Devices:
    """All devices of a platform ("cpu", "gpu"), or one of them ("gpu:1")."""
    import jax

    if device is None:
        return tuple(jax.devices())
    match = re.fullmatch(r"(cpu|gpu|cuda|tpu)(?::(\d+))?", str(device))
    if match is None:
        raise ValueError(f'unknown device {device!r}: use "cpu", "gpu", or one such as "gpu:1".')
    platform, number = match.groups()
    try:
        found = tuple(jax.devices(platform))
    except RuntimeError:
        raise ValueError(
            f'device "{device}" is not there: JAX sees only {jax.default_backend()}. '
            "For an NVIDIA GPU, install the cuda extra."
        ) from None
    if number is None:
        return found
    if jax.process_count() > 1:
        raise ValueError(f'device "{device}" would leave other processes idle: use "{platform}".')
    if int(number) >= len(found):
        raise ValueError(f'device "{device}" is not there: the last is {len(found) - 1}.')
    return (found[int(number)],)


def local_devices_of(devices: Devices) -> Devices:
    return tuple(device for device in devices if device.process_index == process_index())


def scan_devices(device: str | None) -> Devices | None:
    """This process's share of the devices asked for. None leaves the choice until it is needed."""
    return None if device is None else local_devices_of(find_devices(device))


def free_bytes(device: Device) -> int | None:
    """What is left of JAX's share of an accelerator, or None if the device uses the host's."""
    stats = device.memory_stats() or {}
    return stats["bytes_limit"] - stats.get("bytes_in_use", 0) if "bytes_limit" in stats else None


def core_count() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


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
