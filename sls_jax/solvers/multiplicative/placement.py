"""The placement of the multiplicative method's tasks on cores and devices, within their memory.

A task is the work on one t, and has a mass for every point. The size of the space decides:

- On a small space, many tasks step together in one *wide* batch, since a step is mostly overhead.
- On a larger one, each core or device takes one task at a time.
- A very large cube is cut into parts, for the threads of a CPU or for several devices.

A task that keeps only the exponent of its masses is placed in the same way, and takes no memory.

A *batch* is a set of tasks that one compiled loop steps together, and has a *row* for each. A part
is a range of *slabs*, the slices along the first axis of a task's array of masses. To *shard* a
cube is to put its parts on different devices.
"""

import socket
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from ...base import cluster, hardware
from ...base.hardware import core_count, free_bytes, local_devices_of
from ...kernels.interface import Store
from ..working import WorkingProblem

# A cube with more points than this is cut up for a CPU's threads, into parts of at most half this.
MAX_UNCUT_POINTS = 2**20
# A step of a smaller cube than this is too short to be worth sharding between devices.
MIN_SHARDED_POINTS = 2**22
# Up to this many points, a compiled loop of pointwise passes beats matrix products that are called
# from Python, on a CPU and on an accelerator.
MAX_LOOPED_POINTS = {"cpu": 2**20, "other": 2**24}
# The most rows of a wide batch on one device.
_MAX_TASKS_PER_DEVICE = 64
# What cuBLAS, a scan and the final sums take on a GPU, whatever the size of the masses.
_WORKSPACE_BYTES = 2**28
_MEMORY_POOL_ADVICE = (
    "JAX takes 75% of a GPU, unless XLA_PYTHON_CLIENT_MEM_FRACTION gives another share."
)


class Placement(NamedTuple):
    """How the tasks are spread over the hardware.

    Attributes:
        mesh: The devices, with the tasks along the axis "t" and the parts of a cube along "cube".
        workers: The number of batches, each of which is stepped by a thread of its own.
        tasks_per_device: The rows that a batch has on each device.
        few_tasks: With this many tasks or fewer on a device, each is faster in a batch of its own.
        part_slabs: The slabs in each part of a cube that is cut up for threads, or 0 if it is not.
        shards_last_tasks: Whether the cubes of the last tasks are cut up between the devices, once
            there is no longer a task for each device.
        pass_threads: For tasks that keep an exponent, the threads that share out one pass. It is 0
            for a small cube, whose passes run inside a compiled loop.
    """

    mesh: Mesh
    workers: int
    tasks_per_device: int
    few_tasks: int
    part_slabs: int = 0
    shards_last_tasks: bool = False
    pass_threads: int = 0

    def mesh_for_last_tasks(self, task_count: int, width: int, groups: int) -> Mesh | None:
        """The mesh on which a batch's remaining tasks would be faster with one row to a device.

        Args:
            task_count: The number of tasks that are left in the batch.
            width: The batch's number of rows.
            groups: The length of the axis "t" of the batch's mesh, over which its rows are spread.

        Returns:
            That mesh, or None if the tasks should stay where they are.
        """
        if self.shards_last_tasks and 0 < task_count < groups:
            return Mesh(self.mesh.devices.reshape(1, -1), self.mesh.axis_names)
        if width > groups and 0 < task_count <= self.few_tasks * groups:
            return self.mesh
        return None


def choose_placement(working: WorkingProblem) -> Placement:
    """The placement for a problem, which is refused if its masses cannot fit in memory."""
    store = working.store
    devices = working.devices
    task_count = len(working.ts)
    on_cpu = working.platform == "cpu"
    is_cube = store.lattice is not None
    host_bytes, device_bytes = _free_memory(working)

    may_shard = working.options.shard == "auto" and is_cube and len(devices) > 1
    is_worth_sharding = may_shard and store.extent >= MIN_SHARDED_POINTS
    # Sharding only the last tasks would need room for up to two more cubes on a device, while they
    # move. Without that room, every task is sharded from the start.
    must_shard = may_shard and 3 * _bytes_per_task(working) > device_bytes
    shards_cube = (
        working.options.shard == "cube"
        or must_shard
        or (is_worth_sharding and task_count < len(devices))
    )
    on_one_cpu = on_cpu and len(devices) == 1
    is_threaded = on_one_cpu and is_cube and store.extent > MAX_UNCUT_POINTS
    placement = _spread_tasks(working, shards_cube, is_threaded)
    _require_memory(working, placement, is_threaded, host_bytes, device_bytes)
    part_slabs = _slabs_per_part(store) if is_threaded else 0
    return placement._replace(part_slabs=part_slabs, shards_last_tasks=is_worth_sharding)


def place_exponents(working: WorkingProblem) -> Placement:
    """The placement for tasks on a cube that store no masses.

    Sharing out a pass then costs no memory and leaves no device idle, so it is done wherever a pass
    is long enough.
    """
    extent = working.store.extent
    shard = working.options.shard
    on_cpu = working.platform == "cpu"
    is_long = extent >= MIN_SHARDED_POINTS
    is_threaded = is_long and on_cpu and len(working.devices) == 1
    shards_cube = shard == "cube" or (shard == "auto" and is_long)
    placement = _spread_tasks(working, shards_cube, is_threaded)
    if extent <= MAX_LOOPED_POINTS["cpu" if on_cpu else "other"]:
        return placement
    return placement._replace(pass_threads=core_count() if is_threaded else 1)


def _spread_tasks(working: WorkingProblem, shards_cube: bool, is_threaded: bool) -> Placement:
    """The mesh, the batches and their width, given whether devices or threads share one cube."""
    devices = working.devices
    task_count = len(working.ts)
    on_cpu = working.platform == "cpu"
    mesh_shape = (1, -1) if shards_cube else (-1, 1)
    mesh = Mesh(np.array(devices).reshape(mesh_shape), ("t", "cube"))
    on_one_cpu = on_cpu and len(devices) == 1
    workers = min(core_count(), task_count) if on_one_cpu and not is_threaded else 1

    max_width = _max_tasks_per_device(working, mesh)
    min_useful_width = 16 if on_cpu else 2
    few_tasks = max_width // 4 if on_cpu else 1
    has_many_tasks = task_count > few_tasks * workers * mesh.shape["t"]
    is_wide = max_width >= min_useful_width and has_many_tasks and mesh.shape["cube"] == 1
    return Placement(mesh, workers, max_width if is_wide else 1, few_tasks)


def bytes_needed_on_gpu(shard_bytes: int) -> int:
    """The memory that a GPU needs for masses of this size, with the scratch of any one program.

    It holds only under `hardware.compiler_options`, and `scripts/bench gpu-program` checks it.
    """
    return _with_margin(shard_bytes) + _WORKSPACE_BYTES


def _bytes_per_task(working: WorkingProblem) -> int:
    """The size of one task's masses."""
    return working.store.extent * working.options.precision.itemsize


def _max_tasks_per_device(working: WorkingProblem, mesh: Mesh) -> int:
    """The most tasks that one device can usefully step together. It is 0 for a large space."""
    store = working.store
    cost_per_point = 1 if store.lattice is not None else store.dimension
    cost_per_task = store.extent * cost_per_point // mesh.shape["cube"]
    max_cost = 2**16 if working.platform == "cpu" else 2**24
    return min(_MAX_TASKS_PER_DEVICE, max_cost // max(cost_per_task, 1))


def _slabs_per_part(store: Store) -> int:
    """The number of slabs in each part of a cube that is cut up for threads.

    It is the largest that divides the cube evenly, into small enough parts and one for each core.
    """
    slab_count = store.kernel("cpu").shape[0]
    max_points = min(MAX_UNCUT_POINTS // 2, store.extent // core_count())
    max_slabs = max(max_points * slab_count // store.extent, 1)
    return next(slabs for slabs in range(max_slabs, 0, -1) if slab_count % slabs == 0)


def _free_memory(working: WorkingProblem) -> tuple[int, int]:
    """The free bytes for one process on its host, and on one device.

    Each is the least that any process has, so that all of them choose the same placement.
    """
    hosts = cluster.exchange_messages(socket.gethostname().encode())
    processes_on_host = hosts.count(hosts[cluster.process_index()])
    host_bytes = hardware.available_bytes() // processes_on_host
    reported = [free_bytes(device) for device in local_devices_of(working.devices)]
    # A device that reports nothing, as a CPU does, has an equal part of the host's memory.
    device_bytes = min(host_bytes // len(reported) if free is None else free for free in reported)
    least = cluster.gather_from_processes(np.array([host_bytes, device_bytes])).min(0)
    return int(least[0]), int(least[1])


def _require_memory(
    working: WorkingProblem,
    placement: Placement,
    is_threaded: bool,
    host_bytes: int,
    device_bytes: int,
) -> None:
    """Refuse a placement that needs more than the free bytes of the host or of a device."""
    task_count = len(working.ts)
    task_bytes = _bytes_per_task(working)
    shard_bytes = task_bytes // placement.mesh.shape["cube"] * placement.tasks_per_device
    if working.store.lattice is not None and working.is_symmetric:
        result_bytes = 0  # A symmetric design is kept as its class totals.
    else:
        result_bytes = task_count * task_bytes // jax.process_count()
    job = f"the multiplicative method on {working.space}, for {task_count:,} t,"
    advice = _advice_on_memory(working)

    if working.platform == "cpu":
        batch_bytes = shard_bytes * placement.workers * len(local_devices_of(working.devices))
        # On a CPU a finished design takes over the memory that its task had.
        needed_on_host = max(batch_bytes, result_bytes)
        if not is_threaded:
            needed_on_host += shard_bytes
    else:
        hardware.require_memory(
            bytes_needed_on_gpu(shard_bytes),
            f"on each device, {job}",
            f"{_MEMORY_POOL_ADVICE} {advice}",
            device_bytes,
        )
        needed_on_host = result_bytes
        # A start or a checkpoint is loaded one shard at a time.
        if working.start is not None or working.options.checkpoint is not None:
            needed_on_host += shard_bytes
    with cluster.fail_together():
        hardware.require_memory(_with_margin(needed_on_host), job, advice, host_bytes)


def _with_margin(byte_count: int) -> int:
    """A size with a sixteenth added, to be safe."""
    return byte_count * 17 // 16


def _advice_on_memory(working: WorkingProblem) -> str:
    """What a user can do if the masses do not fit."""
    space = working.space
    if space.store.lattice is not None and space.is_symmetric:
        alternative = f'method="auto" or weight_classes({space.q}), which store no masses'
    else:
        alternative = 'method="newton", which stores no masses'
    if space.store.lattice is not None and not working.may_keep_exponent:
        alternative = f"accelerate=True with no start, or {alternative}"
    return f'Use {alternative}; or dtype="float32", fewer values of t, or more devices.'
