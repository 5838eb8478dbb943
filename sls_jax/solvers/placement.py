"""Share a multiplicative sweep out over cores and devices, within the memory that they have."""

from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from ..base import memory
from ..base.devices import core_count, free_bytes, from_every_process, local
from ..spaces.cube import Cube
from ..spaces.digits import digits_within
from .problem import Problem

# From this size on, a step outlasts by far the cost of handing its parts to threads.
THREADED_FROM = 2**22
_LARGEST_PART = 2**22
# Beyond this, one step on one core would keep Ctrl-C waiting.
_LARGEST_FOR_ONE_CORE = 2**26
# Above this, the finished designs of a symmetric problem keep their class totals alone.
_MOST_KEPT_BYTES = 2**28


class Placement(NamedTuple):
    mesh: Mesh
    workers: int
    lanes_per_device: int
    # With this many lanes or fewer on a device, each is faster in a batch of its own.
    few_lanes: int
    # Slabs in each part of a cube that threads share, or 0.
    part_slabs: int
    # The work of one step of one lane on one device, in points of a cube.
    step_cost: int
    keeps_masses: bool


def place(problem: Problem) -> Placement:
    space, devices, runs = problem.space, problem.devices, len(problem.ts)
    on_cpu, is_cube = devices[0].platform == "cpu", isinstance(space, Cube)
    lane_bytes = space.extent * problem.dtype.itemsize
    host_room, device_room = _room(problem)
    by_cube = _splits_cube(problem, lane_bytes, device_room)
    mesh = Mesh(np.array(devices).reshape((1, -1) if by_cube else (-1, 1)), ("t", "cube"))

    cost = space.extent * (1 if is_cube else space.dimension) // mesh.shape["cube"] + 1
    widest = min(64, (2**16 if on_cpu else 2**24) // (cost - 1 or 1))
    few = widest // 4 if on_cpu else 1
    alone = on_cpu and len(devices) == 1
    # A core for each t needs no waiting between steps, so it wins if the cores stay busy.
    cores = core_count()
    by_t = (runs % cores == 0 or runs >= 2 * cores) and 4 * cores * lane_bytes < host_room
    large = space.extent >= (_LARGEST_FOR_ONE_CORE * 2 if by_t else THREADED_FROM)
    threaded = alone and is_cube and large
    workers = min(cores, runs) if alone and not threaded else 1
    wide = widest >= (16 if on_cpu else 2) and runs > few * workers * mesh.shape["t"]
    lanes = widest if wide else 1

    keeps = not (is_cube and problem.is_symmetric) or runs * lane_bytes <= _MOST_KEPT_BYTES
    shard_bytes = lane_bytes // mesh.shape["cube"] * lanes
    kept = runs * lane_bytes // jax.process_count() if keeps else 0
    job, cure = f"the multiplicative method on {space}, for {runs:,} t,", _cure(problem)
    if on_cpu:
        # On a CPU a finished design takes over the memory that its run had.
        running = shard_bytes * workers * len(local(devices))
        needed = max(running, kept) + (0 if threaded else shard_bytes)
    else:
        memory.require_memory(shard_bytes * 9 // 8, f"on each device, {job}", cure, device_room)
        needed = kept + shard_bytes * len(local(devices))
    memory.require_memory(needed * 17 // 16, job, cure, host_room)
    return Placement(
        mesh, workers, lanes, few, _part_slabs(problem) if threaded else 0, cost, keeps
    )


def _room(problem: Problem) -> tuple[int, int]:
    """Free bytes on a host and on a device: the least over all processes, so that they agree."""
    mine, host = local(problem.devices), memory.available_bytes()
    device = min(free_bytes(each) or host // len(mine) for each in mine)
    least = from_every_process(np.array([host, device])).min(0)
    return int(least[0]), int(least[1])


def _splits_cube(problem: Problem, lane_bytes: int, device_room: int) -> bool:
    if problem.shard != "auto":
        return problem.shard == "cube"
    if not isinstance(problem.space, Cube):
        return False
    idle = len(problem.ts) < len(problem.devices) and problem.space.extent >= THREADED_FROM
    return idle or 2 * lane_bytes > device_room


def _part_slabs(problem: Problem) -> int:
    cube = problem.space
    assert isinstance(cube, Cube)
    slabs = cube.kernel("cpu").shape[0]
    points = min(_LARGEST_PART, cube.extent // core_count())
    return int(cube.levels ** digits_within(cube.levels, points * slabs // cube.extent))


def _cure(problem: Problem) -> str:
    space = problem.space
    if isinstance(space, Cube) and space.is_symmetric:
        other = f'method="auto" or weight_classes({space.q}), which store no masses'
    else:
        other = 'method="newton", which stores no masses'
    return f'Use {other}; or dtype="float32", fewer values of t, or more devices.'
