"""The hardware at hand: the devices that a user asked for, the cores, and the free memory."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple, TypeAlias

import psutil

from .cluster import process_index

# JAX gives its devices no type that can be named.
Device: TypeAlias = Any
Devices: TypeAlias = tuple[Device, ...]


class _CgroupLayout(NamedTuple):
    """Where one version of Linux's control groups (cgroups) keeps its figures on memory.

    Attributes:
        mount: The folder of the topmost cgroup, relative to `ROOT`.
        limit_file: The file in a cgroup's folder that holds its limit, in bytes.
        usage_file: The file that holds the bytes in use.
        statistics_prefix: What stands before the keys in the file memory.stat.
    """

    mount: str
    limit_file: str
    usage_file: str
    statistics_prefix: str


# The root of the file system, under which /proc and /sys are read.
ROOT = Path("/")
# The key is the name of the controller in /proc/self/cgroup: none in version 2, and "memory" in 1.
_CGROUP_LAYOUTS = {
    "": _CgroupLayout("sys/fs/cgroup", "memory.max", "memory.current", ""),
    "memory": _CgroupLayout(
        "sys/fs/cgroup/memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"
    ),
}
# A smaller need is taken to fit, without asking the system.
_MIN_CHECKED_BYTES = 2**24


def find_devices(device: str | None) -> Devices:
    """The JAX devices that a user's `device` argument names, across all processes.

    Args:
        device: A platform ("cpu", "gpu") for all its devices, one device ("gpu:1"), or None for
            all devices of JAX's default platform.

    Raises:
        ValueError: If the name is unknown, the device is absent, or a single device is named while
            there are several processes.
    """
    import jax

    if device is None:
        return tuple(jax.devices())
    match = re.fullmatch(r"(cpu|gpu|cuda|tpu)(?::(\d+))?", str(device))
    if match is None:
        raise ValueError(f'unknown device {device!r}: use "cpu", "gpu", or one such as "gpu:1".')
    platform, number = match.groups()
    try:
        devices = tuple(jax.devices(platform))
    except RuntimeError:
        raise ValueError(
            f'device "{device}" is not there: JAX sees only {jax.default_backend()}. '
            "For an NVIDIA GPU, install the cuda extra."
        ) from None
    if number is None:
        return devices
    if jax.process_count() > 1:
        raise ValueError(f'device "{device}" would leave other processes idle: use "{platform}".')
    if int(number) >= len(devices):
        raise ValueError(f'device "{device}" is not there: the last is {len(devices) - 1}.')
    return (devices[int(number)],)


def local_devices_of(devices: Devices) -> Devices:
    """Those of the devices that belong to this process."""
    return tuple(device for device in devices if device.process_index == process_index())


def scan_devices(device: str | None) -> Devices | None:
    """The devices on which this process scans a space: its own among those that the user named.

    If the user named none, the result is None, which leaves the choice until a device is needed.
    """
    return None if device is None else local_devices_of(find_devices(device))


def core_count() -> int:
    """The number of CPU cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def require_memory(needed: int, job: str, cure: str, available: int | None = None) -> None:
    """Raise a ValueError if a job needs more memory than is available.

    Args:
        needed: The bytes that the job needs.
        job: What needs them, as the subject of the message.
        cure: The sentence of advice that ends the message.
        available: The bytes that are free, or None for those of the host.
    """
    if available is None:
        if needed < _MIN_CHECKED_BYTES:
            return
        available = available_bytes()
    if needed > available:
        raise ValueError(
            f"{job} needs {describe_bytes(needed)} of memory, and {describe_bytes(available)} "
            f"is available. {cure}"
        )


def free_bytes(device: Device) -> int | None:
    """The unused part of JAX's allowance on an accelerator, or None if it uses host memory."""
    statistics = device.memory_stats() or {}
    if "bytes_limit" not in statistics:
        return None
    return statistics["bytes_limit"] - statistics.get("bytes_in_use", 0)


def available_bytes() -> int:
    """The host memory that this process can still take, within the limits of its cgroups."""
    return int(min([psutil.virtual_memory().available, *_free_bytes_in_cgroups()]))


def describe_bytes(count: int) -> str:
    """A number of bytes as text for a message, such as "1.5 GiB"."""
    if count >= 2**60:
        return f"about 2^{int(count).bit_length() - 1} bytes"
    for unit, power in (("PiB", 50), ("TiB", 40), ("GiB", 30)):
        if count >= 2**power:
            return f"{count / 2**power:.1f} {unit}"
    return f"{count / 2**20:.0f} MiB"


def _free_bytes_in_cgroups() -> Iterator[int]:
    """The bytes left under each limit on the cgroup of this process, or on a cgroup above it.

    Slurm and containers set such limits, and psutil does not see them.
    """
    lines = []
    with suppress(OSError):
        lines = (ROOT / "proc/self/cgroup").read_text().splitlines()
    for line in lines:
        _, controllers, path = line.split(":", 2)
        innermost = PurePosixPath(path.lstrip("/"))
        for controller in _CGROUP_LAYOUTS.keys() & controllers.split(","):
            layout = _CGROUP_LAYOUTS[controller]
            for cgroup in (innermost, *innermost.parents):
                # The cgroup may be out of sight (OSError), or its limit may be "max" (ValueError).
                with suppress(OSError, ValueError):
                    yield _free_bytes_in_cgroup(ROOT / layout.mount / cgroup, layout)


def _free_bytes_in_cgroup(folder: Path, layout: _CgroupLayout) -> int:
    """The limit of one cgroup less its usage, or the whole limit if the usage cannot be read."""
    free = int((folder / layout.limit_file).read_text())
    with suppress(OSError):
        statistics = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
        # Cached files count as used, but the system gives up their memory on demand.
        cached = sum(
            int(statistics.get(f"{layout.statistics_prefix}{state}_file", 0))
            for state in ("active", "inactive")
        )
        used = int((folder / layout.usage_file).read_text())
        free -= max(0, used - cached)
    return max(0, free)
