"""Share a multiplicative sweep out over cores and devices, within the memory that they have."""

import socket
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from ...base import cluster, hardware
from ...base.hardware import core_count, free_bytes, local_devices_of
from ...kernels.interface import Store
from ..working import WorkingProblem

# A cube with more points than this is cut into parts of half as many for the threads of a CPU.
LARGEST_WHOLE = 2**20
# A step of a smaller cube than this is too short to be worth sharing between devices.
LEAST_SHARED = 2**22
# What cuBLAS and the small tables take on a GPU, whatever the size of the masses.
_WORKSPACE = 2**27
_POOL = "JAX takes 75% of a GPU, unless XLA_PYTHON_CLIENT_MEM_FRACTION gives another share."


class Placement(NamedTuple):
    mesh: Mesh
    workers: int
    tasks_per_device: int
    # With this many runs or fewer on a device, each is faster in a batch of its own.
    few_tasks: int
    # Slabs in each part of a cube that threads share, or 0.
    part_slabs: int
    # Whether the devices share the cubes of the last runs, once there is not one for each.
    shards_last_tasks: bool

    def mesh_for_last_tasks(self, runs: int, width: int, groups: int) -> Mesh | None:
        """Where the runs of a batch would be better off with one row on a device, if anywhere."""
        if self.shards_last_tasks and 0 < runs < groups:
            return Mesh(self.mesh.devices.reshape(1, -1), self.mesh.axis_names)
        return self.mesh if width > groups and 0 < runs <= self.few_tasks * groups else None


def choose_placement(working: WorkingProblem) -> Placement:
    space, devices, runs = working.space, working.devices, len(working.ts)
    on_cpu, is_cube = working.platform == "cpu", space.store.lattice is not None
    run_bytes = space.store.extent * working.options.precision.itemsize
    host_room, device_room = _room(working)
    may_share = working.options.shard == "auto" and is_cube and len(devices) > 1
    is_worth_sharing = may_share and space.store.extent >= LEAST_SHARED
    # Handing the last cubes out takes room for up to two more.
    by_cube = (
        working.options.shard == "cube"
        or (may_share and 3 * run_bytes > device_room)
        or (is_worth_sharing and runs < len(devices))
    )
    mesh = Mesh(np.array(devices).reshape((1, -1) if by_cube else (-1, 1)), ("t", "cube"))

    cost = space.store.extent * (1 if is_cube else space.store.dimension) // mesh.shape["cube"]
    widest = min(64, (2**16 if on_cpu else 2**24) // max(cost, 1))
    few = widest // 4 if on_cpu else 1
    alone = on_cpu and len(devices) == 1
    threaded = alone and is_cube and space.store.extent > LARGEST_WHOLE
    workers = min(core_count(), runs) if alone and not threaded else 1
    wide = widest >= (16 if on_cpu else 2) and runs > few * workers * mesh.shape["t"]
    width = widest if wide and mesh.shape["cube"] == 1 else 1

    keeps = not (is_cube and working.is_symmetric)  # A symmetric design is its class totals.
    shard_bytes = run_bytes // mesh.shape["cube"] * width
    kept = runs * run_bytes // jax.process_count() if keeps else 0
    job, cure = f"the multiplicative method on {space}, for {runs:,} t,", _cure(working)
    if on_cpu:
        # On a CPU a finished design takes over the memory that its run had.
        running = shard_bytes * workers * len(local_devices_of(devices))
        needed = max(running, kept) + (0 if threaded else shard_bytes)
    else:
        on_each = shard_bytes * 17 // 16 + _WORKSPACE
        hardware.require_memory(on_each, f"on each device, {job}", f"{_POOL} {cure}", device_room)
        # A start or a checkpoint is loaded one shard at a time.
        is_loaded = working.start is not None or working.options.checkpoint is not None
        needed = kept + shard_bytes * is_loaded
    with cluster.fail_together():
        hardware.require_memory(needed * 17 // 16, job, cure, host_room)
    slabs = _part_slabs(space.store) if threaded else 0
    return Placement(mesh, workers, width, few, slabs, is_worth_sharing)


def _room(working: WorkingProblem) -> tuple[int, int]:
    """Free bytes for a process and on a device: the least of any process, so that all agree."""
    hosts = cluster.exchange_messages(socket.gethostname().encode())
    host = hardware.available_bytes() // hosts.count(hosts[cluster.process_index()])
    free = list(map(free_bytes, local_devices_of(working.devices)))
    device = min(host // len(free) if each is None else each for each in free)
    least = cluster.gather_from_processes(np.array([host, device])).min(0)
    return int(least[0]), int(least[1])


def _part_slabs(store: Store) -> int:
    """The most slabs that divide the cube evenly, and leave a part for each core."""
    slabs = store.kernel("cpu").shape[0]
    most = min(LARGEST_WHOLE // 2, store.extent // core_count()) * slabs // store.extent
    return next(count for count in range(max(most, 1), 0, -1) if slabs % count == 0)


def _cure(working: WorkingProblem) -> str:
    space = working.space
    if space.store.lattice is not None and space.is_symmetric:
        other = f'method="auto" or weight_classes({space.q}), which store no masses'
    else:
        other = 'method="newton", which stores no masses'
    return f'Use {other}; or dtype="float32", fewer values of t, or more devices.'
