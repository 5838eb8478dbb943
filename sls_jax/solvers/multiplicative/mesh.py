"""Runs that step together in one compiled loop, on one device or on many."""

import math
from collections.abc import Callable
from functools import cache
from typing import cast

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ...base.algebra import Array
from ...base.devices import Device
from ...kernels import trees  # noqa: F401
from ...kernels.interface import Factor, Kernel
from ...kernels.masses import Masses
from ..problem import Problem
from .batch import Batch
from .iteration import Rule, Setting, State, iterate


@cache
def compiled_chunk(mesh: Mesh, rule: Rule) -> jax.stages.Wrapped:
    """`iterate` with t along one axis of the mesh and the cube along the other."""
    by_t, by_both, everywhere = PartitionSpec("t"), PartitionSpec("t", "cube"), PartitionSpec()

    def share(
        masses: Array,
        kernel: Kernel,
        setting: Setting,
        states: State,
        steps: Array,
    ) -> tuple[Array, State, Array]:
        def rescale(part: Array, factor: Factor) -> tuple[Array, Array]:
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
    return jax.jit(chunk, donate_argnums=0, out_shardings=outputs)


class MeshBatch(Batch):
    def __init__(
        self, problem: Problem, kernel: Kernel, rule: Rule, mesh: Mesh, runs_per_device: int
    ) -> None:
        super().__init__(problem, kernel, rule, runs_per_device * mesh.shape["t"])
        self._mesh = mesh
        slabs = -(-kernel.shape[0] // mesh.shape["cube"])  # Spare slabs hold zeros.
        self._shard_shape = (runs_per_device, slabs, *kernel.shape[1:])
        self._length = math.prod(self._shard_shape[1:])
        self._places = {
            device: place
            for place, device in np.ndenumerate(mesh.devices)
            if device.process_index == jax.process_index()
        }
        self._shards: dict[Device, Array] = {}

    def _load(self, row: int, masses: Masses, scale: float) -> None:
        for device, place, low in self._holders(row):
            if self._shard_shape[0] == 1:
                self._shards.pop(device, None)
            block = masses.read(low, low + self._length, self._problem.options.precision, scale)
            block = block.reshape(self._shard_shape[1:])
            if self._shard_shape[0] == 1:
                self._shards[device] = jax.device_put(block[None], device, may_alias=False)
            else:
                self._on_host(device)[place] = block

    def masses(self, run: int) -> Masses:
        blocks, row = {}, self.rows[run]
        for device, place, low in self._holders(row):
            if self._shard_shape[0] == 1:
                blocks[low] = np.asarray(self._shards[device]).ravel()
            else:
                blocks[low] = self._on_host(device)[place].flatten()
        return Masses(blocks, shared=jax.process_count() > 1)

    def advance(self, steps: int) -> tuple[State, np.ndarray]:
        mesh = self._mesh
        shape = (self.width, self._shard_shape[1] * mesh.shape["cube"], *self._shard_shape[2:])
        masses = jax.make_array_from_single_device_arrays(
            shape,
            NamedSharding(mesh, PartitionSpec("t", "cube")),
            list(map(self._take, self._places)),
        )
        masses, states, moving = compiled_chunk(mesh, self._rule)(
            masses, self._kernel, self._setting, self.states, np.int64(steps)
        )
        self._shards = {shard.device: shard.data for shard in masses.addressable_shards}
        return jax.tree.map(np.array, states), np.asarray(moving)

    def _is_large(self) -> bool:
        return super()._is_large() and self._shard_shape[0] == 1

    def _fill(self, row: int, make: Callable[..., Array]) -> None:
        count = self._shard_shape[1]
        for device, _, low in self._holders(row):
            self._shards.pop(device, None)
            with jax.default_device(device):
                self._shards[device] = make(low // self._length * count, (1, count))

    def _each_part(self, row: int, summary: Callable[..., Array]) -> list[Array]:
        slabs = (
            (device, low // self._length * self._shard_shape[1])
            for device, _, low in self._holders(row)
        )
        return [summary(self._shards[device], first) for device, first in slabs]

    def _holders(self, row: int) -> list[tuple[Device, int, int]]:
        """The local devices with a part of this row: its place there, and its first id."""
        group, place = divmod(row, self._shard_shape[0])
        places = self._places.items()
        return [(device, place, k * self._length) for device, (i, k) in places if i == group]

    def _on_host(self, device: Device) -> np.ndarray:
        if device not in self._shards:
            self._shards[device] = np.zeros(self._shard_shape, self._problem.options.precision)
        elif not isinstance(self._shards[device], np.ndarray):
            self._shards[device] = np.array(self._shards[device])
        return np.asarray(self._shards[device])

    def _take(self, device: Device) -> jax.Array:
        if not isinstance(self._shards.get(device), jax.Array):
            self._shards[device] = jax.device_put(self._on_host(device), device)
        return cast(jax.Array, self._shards.pop(device))
