"""Move masses on a device, and between devices, without the host."""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ...base import cluster
from ...base.algebra import Array
from ...base.hardware import Device, Devices
from ...criteria import pytrees  # noqa: F401
from ...kernels.interface import Kernel, MassUpdate
from ...kernels.masses import LazyBlock, Masses
from ..working import WorkingProblem
from .batch import Batch
from .iteration import LoopConstants, LoopState, UpdateRule, iterate


@partial(jax.jit, donate_argnums=0)
def with_row(shard: Array, row: Array, place: int) -> Array:
    return jax.lax.dynamic_update_slice_in_dim(shard, row, place, 0)


@jax.jit
def row_of(shard: Array, place: int) -> Array:
    return jax.lax.dynamic_slice_in_dim(shard, place, 1)


@partial(jax.jit, static_argnums=2)
def slice_of(shard: Array, start: int, count: int) -> Array:
    return jax.lax.dynamic_slice_in_dim(shard.reshape(-1), start, count)


@cache
def compiled_handover(mesh: Mesh, parts: int) -> jax.stages.Wrapped:
    """From whole cubes on each device, hand one row out: a part to each device, or all to all."""

    def share(shard: jax.Array, row: Array) -> Array:
        me, count = jax.lax.axis_index("t").astype(row.dtype), -(-shard.shape[1] // parts)
        group, place = jnp.divmod(row, len(shard))

        def send(part: Array, received: Array) -> Array:
            # Part by part, so that no device needs room for a second cube.
            slabs = shard.at[place, part * count + jnp.arange(count)].get(mode="fill", fill_value=0)
            sent = jax.lax.psum(jnp.where(me == group, slabs, 0), "t")
            return jnp.where(me % parts == part, sent[None], received)

        return jax.lax.fori_loop(
            0, parts, send, jnp.zeros((1, count, *shard.shape[2:]), shard.dtype)
        )

    by_t = PartitionSpec("t")
    specs = (PartitionSpec("t", "cube"), PartitionSpec())
    return jax.jit(jax.shard_map(share, mesh=mesh, in_specs=specs, out_specs=by_t, check_vma=False))


@cache
def connect(devices: Devices) -> None:
    """Make the first collective while the processes are in step.

    Gloo gives that one 30 s, which a process that compiles for longer than the others would miss.
    """
    mesh = Mesh(np.array(devices), ("all",))
    numbers = jax.make_array_from_callback(
        (len(devices),), NamedSharding(mesh, PartitionSpec("all")), lambda _: np.zeros(1, np.int32)
    )
    total = jax.jit(jnp.sum, out_shardings=NamedSharding(mesh, PartitionSpec()))
    compiled = total.lower(numbers).compile()
    cluster.exchange_messages()
    compiled(numbers).block_until_ready()


@cache
def compiled_chunk(mesh: Mesh, rule: UpdateRule, is_wide: bool) -> jax.stages.Wrapped:
    """`iterate` with t along one axis of the mesh and the cube along the other."""
    by_t, by_both, everywhere = PartitionSpec("t"), PartitionSpec("t", "cube"), PartitionSpec()

    def share(
        masses: Array,
        kernel: Kernel,
        setting: LoopConstants,
        states: LoopState,
        steps: Array,
    ) -> tuple[Array, LoopState, Array]:
        def rescale(part: Array, factor: MassUpdate) -> tuple[Array, Array]:
            if mesh.shape["cube"] == 1:
                return kernel.rescale(part, factor, 0)
            part, sums = kernel.rescale(part, factor, len(part) * jax.lax.axis_index("cube"))
            return part, jax.lax.psum(sums, "cube")  # All that travels in a step.

        return iterate(rescale, rule, setting, masses, states, steps)

    chunk = jax.shard_map(
        share,
        mesh=mesh,
        in_specs=(by_both, everywhere, everywhere, by_t, everywhere),
        out_specs=(by_both, by_t, by_t),
        check_vma=False,
    )
    outputs = tuple(NamedSharding(mesh, spec) for spec in (by_both, everywhere, everywhere))
    # XLA's own products fail to compile for many batches of small matrices, and cuBLAS's do not.
    by_library = is_wide and mesh.devices.flat[0].platform != "cpu"
    options = {"xla_gpu_enable_triton_gemm": False} if by_library else None
    return jax.jit(chunk, donate_argnums=0, out_shardings=outputs, compiler_options=options)


class MeshBatch(Batch):
    """Each device has a shard: a part of the masses of each of its rows."""

    def __init__(
        self,
        working: WorkingProblem,
        kernel: Kernel,
        rule: UpdateRule,
        mesh: Mesh,
        runs_per_device: int,
    ) -> None:
        slabs = -(-kernel.shape[0] // mesh.shape["cube"])  # Spare slabs hold zeros.
        self._shard_shape = (runs_per_device, slabs, *kernel.shape[1:])
        self._mesh, self._length = mesh, math.prod(self._shard_shape[1:])
        store, groups = working.store, mesh.shape["t"]
        cost = (
            runs_per_device * self._length * (1 if store.lattice is not None else store.dimension)
        )
        super().__init__(working, kernel, rule, runs_per_device * groups, groups, cost)
        self._places = {
            device: place
            for place, device in np.ndenumerate(mesh.devices)
            if device.process_index == jax.process_index()
        }
        self._shards: dict[Device, Array] = {}
        # The rows of a wide batch on a CPU are small, and NumPy changes them with no compiling.
        self._by_numpy = runs_per_device > 1 and working.platform == "cpu"

    def masses(self, index: int) -> Masses:
        rows = ((low, self._row(*where)) for *where, low in self._holders(self.rows[index]))
        return Masses({low: np.asarray(x).ravel() for low, x in rows}, jax.process_count() > 1)

    def advance(self, steps: int) -> tuple[LoopState, np.ndarray]:
        masses, self._shards = self._joined(), {}
        masses, states, moving = compiled_chunk(self._mesh, self._rule, self.width > self.groups)(
            masses, self._kernel, self._setting, self.states, np.int64(steps)
        )
        self._shards = {shard.device: shard.data for shard in masses.addressable_shards}
        return jax.tree.map(np.array, states), np.asarray(moving)

    def adopt(self, index: int, source: "MeshBatch") -> None:
        """Take a run over from a batch of whole cubes."""
        row, parts = self._assign(index, source.state(index)), self._mesh.shape["cube"]
        if (handed := source.hand_over(index, parts)) is None:
            return self._load(row, source.masses(index).gather(self._working.store.extent), 1.0)
        for device, place, _ in self._holders(row):
            self._put(device, place, partial(handed.pop, device))

    def discard_masses(self) -> None:
        """Free the devices' memory, once other batches have taken over all the tasks."""
        self._shards.clear()

    def hand_over(self, index: int, parts: int) -> dict[Device, Array] | None:
        """A run's masses, cut into so many parts, on each device. None if NumPy holds them."""
        if self._by_numpy:
            return None
        cut = compiled_handover(self._mesh, parts)(self._joined(), np.int64(self.rows[index]))
        return {shard.device: shard.data for shard in jax.block_until_ready(cut).addressable_shards}

    def _where_they_lie(self, index: int) -> Masses:
        if self._working.platform == "cpu":
            return self.masses(index)
        blocks, length = {}, self._length
        for device, place, low in self._holders(self.rows[index]):
            shard = self._shards[device]
            whole = LazyBlock.block(partial(_fetched, shard), shard.dtype, shard.size)
            blocks[low] = whole[place * length :][:length]
        return Masses(blocks)

    def _is_large(self) -> bool:
        return super()._is_large() and not self._by_numpy

    def _load(self, row: int, masses: Masses, scale: float) -> None:
        def block(low: int) -> Array:
            flat = masses.read(low, low + self._length, self._working.options.precision, scale)
            rows = flat.reshape(1, *self._shard_shape[1:])
            return rows if self._by_numpy else jax.device_put(rows, may_alias=False)

        for device, place, low in self._holders(row):
            self._put(device, place, partial(block, low))

    def _fill(self, row: int, make: Callable[..., Array]) -> None:
        for device, place, low in self._holders(row):
            self._put(device, place, partial(make, self._slab_at(low), (1, self._shard_shape[1])))

    def _each_part(self, row: int, summary: Callable[..., Array]) -> list[Array]:
        return [
            summary(self._row(*where), self._slab_at(low)) for *where, low in self._holders(row)
        ]

    def _holders(self, row: int) -> list[tuple[Device, int, int]]:
        """The local devices with a part of this row: its place there, and its first id."""
        group, place = divmod(row, self._shard_shape[0])
        places = self._places.items()
        return [(device, place, k * self._length) for device, (i, k) in places if i == group]

    def _slab_at(self, low: int) -> int:
        return low // self._length * self._shard_shape[1]

    def _row(self, device: Device, place: int) -> Array:
        if self._by_numpy:
            return self._in_numpy(device)[place].copy()
        shard = self._shards[device]
        return shard if len(shard) == 1 else row_of(shard, place)

    def _put(self, device: Device, place: int, make: Callable[[], Array]) -> None:
        if self._by_numpy:
            self._in_numpy(device)[place] = make()[0]
            return
        with jax.default_device(device):
            if self._shard_shape[0] == 1:
                self._shards.pop(device, None)  # First, so that the new row can take its memory.
                self._shards[device] = jax.device_put(make(), device)
            else:
                self._shards[device] = with_row(self._on_device(device), make(), place)

    def _in_numpy(self, device: Device) -> np.ndarray:
        if device not in self._shards:
            self._shards[device] = np.zeros(self._shard_shape, self._working.options.precision)
        elif not isinstance(self._shards[device], np.ndarray):
            self._shards[device] = np.array(self._shards[device])
        return np.asarray(self._shards[device])

    def _on_device(self, device: Device) -> jax.Array:
        if device not in self._shards:
            dtype = self._working.options.precision
            self._shards[device] = jnp.zeros(self._shard_shape, dtype, device=device)
        elif isinstance(self._shards[device], np.ndarray):
            self._shards[device] = jax.device_put(self._shards[device], device)
        return cast(jax.Array, self._shards[device])

    def _joined(self) -> jax.Array:
        mesh, (_, slabs, *slab) = self._mesh, self._shard_shape
        return jax.make_array_from_single_device_arrays(
            (self.width, slabs * mesh.shape["cube"], *slab),
            NamedSharding(mesh, PartitionSpec("t", "cube")),
            list(map(self._on_device, self._places)),
        )


def _fetched(shard: Array, start: int, count: int) -> np.ndarray:
    return np.asarray(slice_of(shard, start, count))
