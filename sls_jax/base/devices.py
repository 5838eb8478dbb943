"""Find the devices that a user asked for."""

import os
import re
from typing import Any, TypeAlias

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


def local(devices: Devices) -> Devices:
    return tuple(device for device in devices if device.process_index == process_index())


def scan_devices(device: str | None) -> Devices | None:
    """This process's share of the devices asked for. None leaves the choice until it is needed."""
    return None if device is None else local(find_devices(device))


def free_bytes(device: Device) -> int | None:
    """What is left of JAX's share of an accelerator, or None if the device uses the host's."""
    stats = device.memory_stats() or {}
    return stats["bytes_limit"] - stats.get("bytes_in_use", 0) if "bytes_limit" in stats else None


def core_count() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
