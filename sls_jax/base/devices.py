"""Find the devices that a user asked for, and share small arrays between processes."""

import os
import re
from typing import Any, TypeAlias

import jax
import numpy as np

Devices: TypeAlias = tuple[Any, ...]


def find_devices(device: str | None) -> Devices:
    """All devices of a platform ("cpu", "gpu"), or one of them ("gpu:1")."""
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
    return tuple(device for device in devices if device.process_index == jax.process_index())


def free_bytes(device: Any) -> int | None:
    """The free memory of an accelerator, or None if the device uses the host's."""
    stats = device.memory_stats() or {}
    return stats["bytes_limit"] - stats.get("bytes_in_use", 0) if "bytes_limit" in stats else None


def core_count() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def from_every_process(array: np.ndarray) -> np.ndarray:
    """Each process's array, stacked. Every process must call this together."""
    if jax.process_count() == 1:
        return array[None]
    from jax.experimental import multihost_utils

    with jax.enable_x64(True):
        return np.asarray(multihost_utils.process_allgather(array))
