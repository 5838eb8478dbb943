"""The hardware at hand: the devices that do the work, the cores, and the free memory.

JAX reserves most of a GPU's memory as soon as one array is put there. So work goes only where it
must. A user chooses devices by the argument `device`, or else by `jax.default_device`, and all that
JAX does then stays on them. If the user chose none, small work goes to the CPU, and large work to
JAX's default platform. Code that calls JAX does so inside `float64_on` or `float64_for`.
"""

import os
import re
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from contextvars import ContextVar, copy_context
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple, ParamSpec, TypeAlias, TypeVar

import psutil

from .cluster import process_count, process_index

# JAX gives its devices no type that can be named.
Device: TypeAlias = Any
Devices: TypeAlias = tuple[Device, ...]
_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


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
# A CPU passes over fewer points than this in milliseconds, so they are not worth reserving a GPU.
MIN_GPU_POINTS = 2**24
# The platforms whose float64 follows IEEE 754, on which every bound on a rounding error rests. A
# TPU emulates float64 with fewer digits, and Apple's Metal has none.
_IEEE_PLATFORMS = ("cpu", "gpu", "cuda", "rocm")

# The devices that the innermost `using_device` named.
_named_devices: ContextVar[Devices | None] = ContextVar("named_devices", default=None)


def find_devices(device: str | None) -> Devices:
    """The JAX devices that a user's `device` argument names, across all processes.

    Args:
        device: A platform ("cpu", "gpu") for all its devices, one device ("gpu:1"), or None for
            those of an enclosing `using_device` or `jax.default_device`. Failing those, None is
            all devices of JAX's default platform, or the CPU if they lack IEEE float64.

    Raises:
        ValueError: If the name is unknown, the device is absent or lacks IEEE float64, or a single
            device is named while there are several processes.
    """
    import jax

    if device is None:
        return _chosen_devices() or _with_ieee_float64(tuple(jax.devices()))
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
    if devices[0].platform not in _IEEE_PLATFORMS:
        raise ValueError(
            f'device "{device}" has no IEEE float64, which the certificate needs: use "cpu", or an '
            "NVIDIA GPU."
        )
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


def default_platform() -> str:
    """The platform to which JAX now sends work that names no device."""
    import jax

    default = jax.default_device.value or jax.default_backend()
    return default if isinstance(default, str) else str(default.platform)


def devices_for(point_count: int) -> Devices:
    """The devices of this process for a pass over so many points.

    They are those that the user chose. If there are none, a small pass goes to the CPU.
    """
    devices = _chosen_devices()
    if devices is None and point_count < MIN_GPU_POINTS:
        devices = _cpu_devices()
    return local_devices_of(devices or find_devices(None))


@contextmanager
def using_device(device: str | None) -> Iterator[None]:
    """Keep the work inside the block on the devices that a user's `device` argument names.

    None changes nothing, and does not import JAX.
    """
    if device is None:
        yield
        return
    devices = find_devices(device)
    token = _named_devices.set(devices)
    try:
        with _as_default(local_devices_of(devices)[0]):
            yield
    finally:
        _named_devices.reset(token)


@contextmanager
def float64_on(device: Device) -> Iterator[None]:
    """Enable float64 in JAX inside the block, and send to this device whatever names no other."""
    import jax

    with jax.enable_x64(True), _as_default(device):
        yield


def float64_for(point_count: int = 0) -> AbstractContextManager[None]:
    """`float64_on` the first device for so many points. By default the work counts as small."""
    return float64_on(devices_for(point_count)[0])


class WorkerPool(ThreadPoolExecutor):
    """A pool of threads in which each call has the devices and the precision of its caller.

    JAX's contexts hold for one thread, so in a plain pool the work would go to the first device.
    """

    def submit(
        self,
        function: Callable[_Arguments, _Result],
        /,
        *arguments: _Arguments.args,
        **keywords: _Arguments.kwargs,
    ) -> Future[_Result]:
        """Schedule a call, with the settings that hold in this thread now."""
        jax = sys.modules.get("jax")
        if jax is None:  # Then nobody has chosen a device.
            return super().submit(function, *arguments, **keywords)
        has_float64 = jax.enable_x64.value
        default_device = jax.default_device.value

        def call() -> _Result:
            with jax.enable_x64(has_float64), jax.default_device(default_device):
                return function(*arguments, **keywords)

        return super().submit(copy_context().run, call)


def compiler_options() -> dict[str, bool | int]:
    """The `compiler_options` of `jax.jit` for every program that passes over a large space.

    They concern only GPUs, and a CPU's compiler ignores them. JAX refuses them on a function that
    is called inside another `jit`.
    """
    return {
        # The autotuner times each kernel on new arrays of full size, beside the masses that already
        # fill the device. Without it the program also does not depend on timings, so that
        # `scripts/bench gpu-program` can read what users get.
        "xla_gpu_autotune_level": 0,
        # Otherwise a process that compiles waits for all the others to compile the same program.
        "xla_gpu_shard_autotuning": False,
        # XLA's own products rely on tuning, and fail to compile for many batches of small matrices.
        # Those of cuBLAS do neither.
        "xla_gpu_enable_triton_gemm": False,
    }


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


def _chosen_devices() -> Devices | None:
    """The devices of the enclosing `using_device`, or else of `jax.default_device`, or None."""
    import jax

    if (named := _named_devices.get()) is not None:
        return named
    default = jax.default_device.value  # A device, the name of a platform, or None.
    if default is None:
        return None
    if isinstance(default, str):
        return _with_ieee_float64(tuple(jax.devices(default)))
    if process_count() > 1:  # All must agree on the devices, and each knows only its own default.
        return _with_ieee_float64(tuple(jax.devices(default.platform)))
    return _with_ieee_float64((default,))


def _with_ieee_float64(devices: Devices) -> Devices:
    """These devices if they have IEEE float64, and otherwise the CPU."""
    platform = devices[0].platform
    if platform in _IEEE_PLATFORMS:
        return devices
    cpus = _cpu_devices()
    if not cpus:
        raise ValueError(
            f"JAX sees only {platform}, which has no IEEE float64, and the certificate needs that. "
            "Add cpu to JAX_PLATFORMS."
        )
    return cpus


def _cpu_devices() -> Devices:
    """JAX's CPU devices. There are none if JAX_PLATFORMS leaves them out."""
    import jax

    try:
        return tuple(jax.devices("cpu"))
    except RuntimeError:
        return ()


def _as_default(device: Device) -> AbstractContextManager[object]:
    """`jax.default_device`, unless that would change nothing: JAX compiles again for each value."""
    import jax

    current = jax.default_device.value or jax.local_devices()[0]
    return nullcontext() if current == device else jax.default_device(device)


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
