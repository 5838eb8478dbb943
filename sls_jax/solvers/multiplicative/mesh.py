"""A batch whose masses lie on a mesh of devices, and stay there from the first step to the last.

A task is the work on one t, and a batch has a *row* for each of its tasks. A row's masses are an
array of *slabs*, and a *part* is a range of those slabs.

The mesh is a grid of devices with two axes. Along "t" the devices hold different tasks, and along
"cube" they hold different parts of the same task's masses. A single device is a mesh of 1 x 1. What
one device holds is its *shard*: an array with one part of each of its rows. A row's *position* is
its index along the first axis of that array.

The compiled functions below step the masses, and move them within a device or between devices,
without passing them through the host.
"""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ...base import cluster
from ...base.algebra import Array
from ...base.hardware import Device, Devices, compiler_options
from ...criteria import pytrees  # noqa: F401
from ...kernels.interface import Kernel, MassUpdate
from ...kernels.masses import LazyBlock, Masses
from ..working import WorkingProblem
from .iteration import LoopConstants, LoopState, UpdateRule, iterate
from .stored import StoredBatch


class _PartLocation(NamedTuple):
    """Where one part of a row's masses lies.

    Attributes:
        device: The device whose shard has the part.
        position: The row's position in that shard.
        first_id: The id of the part's first point.
    """

    device: Device
    position: int
    first_id: int


class MeshBatch(StoredBatch):
    """A batch with `tasks_per_device` rows for each place along the mesh's axis "t"."""

    def __init__(
        self,
        working: WorkingProblem,
        kernel: Kernel,
        rule: UpdateRule,
        mesh: Mesh,
        tasks_per_device: int,
    ) -> None:
        self._mesh = mesh
        self._tasks_per_device = tasks_per_device
        # This rounds up, and the spare slabs hold zeros.
        self._part_slabs = -(-kernel.shape[0] // mesh.shape["cube"])
        self._part_shape = (self._part_slabs, *kernel.shape[1:])
        self._part_length = math.prod(self._part_shape)
        self._shard_shape = (tasks_per_device, *self._part_shape)
        store = working.store
        cost_per_point = 1 if store.lattice is not None else store.dimension
        cost = tasks_per_device * self._part_length * cost_per_point
        groups = mesh.shape["t"]
        super().__init__(working, kernel, rule, tasks_per_device * groups, groups, cost)
        # The coordinates in the mesh of each device of this process.
        self._local_devices = {
            device: coordinates
            for coordinates, device in np.ndenumerate(mesh.devices)
            if device.process_index == jax.process_index()
        }
        self._shards: dict[Device, Array] = {}
        # A CPU has several rows only if they are small, and NumPy changes them with no compiling.
        self._edits_in_numpy = tasks_per_device > 1 and working.platform == "cpu"

    def masses(self, index: int) -> Masses:
        """The parts of a task's masses that this process holds, on the host."""
        blocks = {
            location.first_id: np.asarray(self._read_part(location)).ravel()
            for location in self._locations(self.rows[index])
        }
        return Masses(blocks, shared=jax.process_count() > 1)

    def advance(self, steps: int) -> tuple[LoopState, np.ndarray]:
        """Take up to `steps` steps in one compiled call, which updates the shards in place."""
        masses = self._global_array()
        self._shards = {}  # The call takes over their memory, so they must not be read again.
        take_steps = compiled_chunk(self._mesh, self._rule)
        masses, states, moving = take_steps(
            masses, self._kernel, self._constants, self.states, np.int64(steps)
        )
        self._shards = _local_shards(masses)
        return jax.tree.map(np.array, states), np.asarray(moving)

    def adopt(self, index: int, source: Self) -> None:
        """Take a task over from a batch that has not cut its masses into parts."""
        super().adopt(index, source)
        row = self.rows[index]
        parts = source.hand_over(index, self._mesh.shape["cube"])
        if parts is None:
            self._load(row, source.masses(index).gather(self._working.store.extent), 1.0)
            return
        for location in self._locations(row):
            self._write_part(location, partial(parts.pop, location.device))

    def hand_over(self, index: int, part_count: int) -> dict[Device, Array] | None:
        """A task's masses in so many parts, one on each device; or None if NumPy edits them."""
        if self._edits_in_numpy:
            return None
        distribute = _compiled_handover(self._mesh, part_count)
        parts = distribute(self._global_array(), np.int64(self.rows[index]))
        return _local_shards(jax.block_until_ready(parts))

    def discard_masses(self) -> None:
        """Free the devices' memory."""
        self._shards.clear()

    def _load(self, row: int, masses: Masses, scale: float) -> None:
        dtype = self._working.options.precision

        def make_part(first_id: int) -> Array:
            flat = masses.read(first_id, first_id + self._part_length, dtype, scale)
            part = flat.reshape(1, *self._part_shape)
            return part if self._edits_in_numpy else jax.device_put(part, may_alias=False)

        for location in self._locations(row):
            self._write_part(location, partial(make_part, location.first_id))

    def _fill(self, row: int, make_part: Callable[..., Array]) -> None:
        for location in self._locations(row):
            first_slab = self._first_slab(location)
            self._write_part(location, partial(make_part, first_slab, (1, self._part_slabs)))

    def _summarise_parts(self, row: int, summarise: Callable[..., Array]) -> list[Array]:
        return [
            summarise(self._read_part(location), self._first_slab(location))
            for location in self._locations(row)
        ]

    def _masses_to_save(self, index: int) -> Masses:
        """A task's masses. An accelerator's stay there, and are fetched as they are read."""
        if self._working.platform == "cpu":
            return self.masses(index)
        blocks = {}
        for device, position, first_id in self._locations(self.rows[index]):
            shard = self._shards[device]
            flat_shard = LazyBlock.block(partial(_fetch_slice, shard), shard.dtype, shard.size)
            blocks[first_id] = flat_shard[position * self._part_length :][: self._part_length]
        return Masses(blocks)

    def _prefers_device(self) -> bool:
        return super()._prefers_device() and not self._edits_in_numpy

    def _locations(self, row: int) -> list[_PartLocation]:
        """The locations of those parts of a row that this process holds."""
        group, position = divmod(row, self._tasks_per_device)
        return [
            _PartLocation(device, position, part_number * self._part_length)
            for device, (device_group, part_number) in self._local_devices.items()
            if device_group == group
        ]

    def _first_slab(self, location: _PartLocation) -> int:
        """The number of a part's first slab in the whole array of masses."""
        return location.first_id // self._part_length * self._part_slabs

    def _read_part(self, location: _PartLocation) -> Array:
        """One part of a row's masses."""
        if self._edits_in_numpy:
            return self._shard_in_numpy(location.device)[location.position].copy()
        shard = self._shards[location.device]
        return shard if len(shard) == 1 else _row_of(shard, location.position)

    def _write_part(self, location: _PartLocation, make_part: Callable[[], Array]) -> None:
        """Replace one part of a row by make_part(), which has a leading axis of length 1."""
        device, position, _ = location
        if self._edits_in_numpy:
            self._shard_in_numpy(device)[position] = make_part()[0]
            return
        with jax.default_device(device):
            if self._tasks_per_device == 1:
                self._shards.pop(device, None)  # First, so that the new row can take its memory.
                self._shards[device] = jax.device_put(make_part(), device)
            else:
                shard = self._shard_on_device(device)
                self._shards[device] = _with_row(shard, make_part(), position)

    def _shard_in_numpy(self, device: Device) -> np.ndarray:
        """A device's shard, which from now on is kept as a writable NumPy array."""
        if device not in self._shards:
            self._shards[device] = np.zeros(self._shard_shape, self._working.options.precision)
        elif not isinstance(self._shards[device], np.ndarray):
            self._shards[device] = np.array(self._shards[device])
        return np.asarray(self._shards[device])

    def _shard_on_device(self, device: Device) -> jax.Array:
        """A device's shard, which from now on is kept on that device."""
        if device not in self._shards:
            dtype = self._working.options.precision
            self._shards[device] = jnp.zeros(self._shard_shape, dtype, device=device)
        elif isinstance(self._shards[device], np.ndarray):
            self._shards[device] = jax.device_put(self._shards[device], device)
        return cast(jax.Array, self._shards[device])

    def _global_array(self) -> jax.Array:
        """The shards of all the processes, seen as one array with a row for each task."""
        slab_count = self._part_slabs * self._mesh.shape["cube"]
        return jax.make_array_from_single_device_arrays(
            (self.width, slab_count, *self._part_shape[1:]),
            NamedSharding(self._mesh, PartitionSpec("t", "cube")),
            [self._shard_on_device(device) for device in self._local_devices],
        )


@cache
def compiled_chunk(mesh: Mesh, rule: UpdateRule) -> jax.stages.Wrapped:
    """The compiled function that takes a chunk of steps: `iterate`, on every device of a mesh.

    Args:
        mesh: The devices, with the tasks along one axis and the parts of the cube along the other.
        rule: Chooses each step.

    Returns:
        A function of the masses, the kernel, the `LoopConstants`, the states and the most steps to
        take. It returns what `iterate` does, and reuses the memory of the masses.
    """
    by_task = PartitionSpec("t")
    by_task_and_part = PartitionSpec("t", "cube")
    replicated = PartitionSpec()

    def on_shard(
        masses: Array,
        kernel: Kernel,
        constants: LoopConstants,
        states: LoopState,
        steps: Array,
    ) -> tuple[Array, LoopState, Array]:
        def rescale(part: Array, factor: MassUpdate) -> tuple[Array, Array]:
            if mesh.shape["cube"] == 1:
                return kernel.rescale(part, factor, 0)
            first_slab = len(part) * jax.lax.axis_index("cube")
            part, sums = kernel.rescale(part, factor, first_slab)
            return part, jax.lax.psum(sums, "cube")  # Nothing else travels in a step.

        return iterate(rescale, rule, constants, masses, states, steps)

    on_mesh = jax.shard_map(
        on_shard,
        mesh=mesh,
        in_specs=(by_task_and_part, replicated, replicated, by_task, replicated),
        out_specs=(by_task_and_part, by_task, by_task),
        check_vma=False,
    )
    outputs = tuple(
        NamedSharding(mesh, spec) for spec in (by_task_and_part, replicated, replicated)
    )
    return jax.jit(
        on_mesh, donate_argnums=0, out_shardings=outputs, compiler_options=compiler_options()
    )


@cache
def connect(devices: Devices) -> None:
    """Open the connections between processes, by an operation that they all start together.

    Gloo, the library for such collective operations on CPUs, allows the first one 30 s. If that
    came in the first step, a process that compiles for longer than the others would miss it.
    """
    mesh = Mesh(np.array(devices), ("all",))
    zeros = jax.make_array_from_callback(
        (len(devices),), NamedSharding(mesh, PartitionSpec("all")), lambda _: np.zeros(1, np.int32)
    )
    total = jax.jit(
        jnp.sum,
        out_shardings=NamedSharding(mesh, PartitionSpec()),
        compiler_options=compiler_options(),
    )
    compiled_total = total.lower(zeros).compile()
    cluster.exchange_messages()  # This waits until every process has compiled.
    compiled_total(zeros).block_until_ready()


@cache
def _compiled_handover(mesh: Mesh, part_count: int) -> jax.stages.Wrapped:
    """The compiled function that sends one row of a batch out to all the devices.

    It takes the masses, which must not be cut along "cube", and the number of the row. Device k
    receives the part k % part_count, so with a single part each receives the whole row.
    """

    def on_shard(shard: jax.Array, row: Array) -> Array:
        this_group = jax.lax.axis_index("t").astype(row.dtype)
        part_slabs = -(-shard.shape[1] // part_count)
        sending_group, position = jnp.divmod(row, len(shard))

        def send_part(number: Array, received: Array) -> Array:
            # Part by part, so that no device needs room for a second cube.
            slabs = number * part_slabs + jnp.arange(part_slabs)
            part = shard.at[position, slabs].get(mode="fill", fill_value=0)
            sent = jax.lax.psum(jnp.where(this_group == sending_group, part, 0), "t")
            return jnp.where(this_group % part_count == number, sent[None], received)

        empty_part = jnp.zeros((1, part_slabs, *shard.shape[2:]), shard.dtype)
        return jax.lax.fori_loop(0, part_count, send_part, empty_part)

    on_mesh = jax.shard_map(
        on_shard,
        mesh=mesh,
        in_specs=(PartitionSpec("t", "cube"), PartitionSpec()),
        out_specs=PartitionSpec("t"),
        check_vma=False,
    )
    return jax.jit(on_mesh, compiler_options=compiler_options())


def _local_shards(array: jax.Array) -> dict[Device, Array]:
    """What each device of this process holds of an array."""
    return {shard.device: shard.data for shard in array.addressable_shards}


@partial(jax.jit, donate_argnums=0, compiler_options=compiler_options())
def _with_row(shard: Array, row: Array, position: int) -> Array:
    """A shard with one row replaced, in the shard's own memory."""
    return jax.lax.dynamic_update_slice_in_dim(shard, row, position, 0)


@partial(jax.jit, compiler_options=compiler_options())
def _row_of(shard: Array, position: int) -> Array:
    """One row of a shard, with a leading axis of length 1."""
    return jax.lax.dynamic_slice_in_dim(shard, position, 1)


@partial(jax.jit, static_argnums=2, compiler_options=compiler_options())
def _slice_of(shard: Array, start: int, count: int) -> Array:
    """So many entries of the flattened shard, on its device."""
    return jax.lax.dynamic_slice_in_dim(shard.reshape(-1), start, count)


def _fetch_slice(shard: Array, start: int, count: int) -> np.ndarray:
    """So many entries of the flattened shard, on the host."""
    return np.asarray(_slice_of(shard, start, count))
