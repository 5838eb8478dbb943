"""Share a multiplicative sweep out over cores and devices, within the memory that they have."""

from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from ...base import memory
from ...base.devices import core_count, free_bytes, from_every_process, local
from ...kernels.interface import Store
from ..problem import Problem

# A cube with more points than this is cut into parts of half as many for the threads of a CPU.
LARGEST_WHOLE = 2**20


class Placement(NamedTuple):
    mesh: Mesh
    workers: int
    runs_per_device: int
    # With this many runs or fewer on a device, each is faster in a batch of its own.
    few_runs: int
    # Slabs in each part of a cube that threads share, or 0.
    part_slabs: int
    # The work of one step of one run on one device, in points of a cube.
    step_cost: int


def place(problem: Problem) -> Placement:
    space, devices, runs = problem.space, problem.devices, len(problem.ts)
    on_cpu, is_cube = devices[0].platform == "cpu", space.store.streams
    run_bytes = space.store.extent * problem.options.precision.itemsize
    host_room, device_room = _room(problem)
    by_cube = _splits_cube(problem, run_bytes, device_room)
    mesh = Mesh(np.array(devices).reshape((1, -1) if by_cube else (-1, 1)), ("t", "cube"))

    cost = space.store.extent * (1 if is_cube else space.store.dimension) // mesh.shape["cube"] + 1
    widest = min(64, (2**16 if on_cpu else 2**24) // (cost - 1 or 1))
    few = widest // 4 if on_cpu else 1
    alone = on_cpu and len(devices) == 1
    threaded = alone and is_cube and space.store.extent > LARGEST_WHOLE
    workers = min(core_count(), runs) if alone and not threaded else 1
    wide = widest >= (16 if on_cpu else 2) and runs > few * workers * mesh.shape["t"]
    width = widest if wide else 1

    keeps = not (is_cube and problem.is_symmetric)  # A symmetric design is its class totals.
    shard_bytes = run_bytes // mesh.shape["cube"] * width
    kept = runs * run_bytes // jax.process_count() if keeps else 0
    job, cure = f"the multiplicative method on {space}, for {runs:,} t,", _cure(problem)
    if on_cpu:
        # On a CPU a finished design takes over the memory that its run had.
        running = shard_bytes * workers * len(local(devices))
        needed = max(running, kept) + (0 if threaded else shard_bytes)
    else:
        memory.require_memory(shard_bytes * 9 // 8, f"on each device, {job}", cure, device_room)
        needed = kept + shard_bytes * len(local(devices))
    memory.require_memory(needed * 17 // 16, job, cure, host_room)
    return Placement(mesh, workers, width, few, _part_slabs(space.store) if threaded else 0, cost)


def _room(problem: Problem) -> tuple[int, int]:
    """Free bytes on a host and on a device: the least over all processes, so that they agree."""
    mine, host = local(problem.devices), memory.available_bytes()
    device = min(free_bytes(each) or host // len(mine) for each in mine)
    least = from_every_process(np.array([host, device])).min(0)
    return int(least[0]), int(least[1])


def _splits_cube(problem: Problem, run_bytes: int, device_room: int) -> bool:
    if problem.options.shard != "auto":
        return problem.options.shard == "cube"
    if not problem.store.streams:
        return False
    idle = len(problem.ts) < len(problem.devices) and problem.store.extent >= 4 * LARGEST_WHOLE
    return idle or 2 * run_bytes > device_room


def _part_slabs(store: Store) -> int:
    """The most slabs that divide the cube evenly, and leave a part for each core."""
    slabs = store.kernel("cpu").shape[0]
    most = min(LARGEST_WHOLE // 2, store.extent // core_count()) * slabs // store.extent
    return next(count for count in range(max(most, 1), 0, -1) if slabs % count == 0)


def _cure(problem: Problem) -> str:
    space = problem.space
    if space.store.streams and space.is_symmetric:
        other = f'method="auto" or weight_classes({space.q}), which store no masses'
    else:
        other = 'method="newton", which stores no masses'
    return f'Use {other}; or dtype="float32", fewer values of t, or more devices.'
