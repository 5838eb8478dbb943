"""Where the masses of the multiplicative method live, and what steps them."""

import math
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import Any, Protocol

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ..base.algebra import Array
from ..criteria import Criterion, Quadratic
from ..spaces.base import Kernel
from ..spaces.masses import Masses
from .iteration import Lane, Step, iterate, propose, record
from .problem import Problem, Tolerance


class Batch(Protocol):
    width: int

    def load(self, lane: int, masses: Masses, scale: float) -> None: ...

    def masses(self, lane: int) -> Masses: ...

    def advance(self, lanes: Lane, steps: int) -> tuple[Lane, np.ndarray]:
        """The lanes after up to `steps` steps, and which of them are still moving."""


@cache
def compiled_chunk(mesh: Mesh) -> Any:
    """`iterate` with t along one axis of the mesh and the cube along the other."""
    by_t, by_both, everywhere = PartitionSpec("t"), PartitionSpec("t", "cube"), PartitionSpec()

    def share(
        masses: Array,
        kernel: Kernel,
        criterion: Criterion,
        tolerance: Tolerance,
        lanes: Lane,
        steps: Array,
    ) -> tuple[Array, Lane, Array]:
        def rescale(part: Array, factor: Quadratic) -> tuple[Array, Array]:
            if mesh.shape["cube"] == 1:
                return kernel.rescale(part, factor, 0)
            part, sums = kernel.rescale(part, factor, len(part) * jax.lax.axis_index("cube"))
            return part, jax.lax.psum(sums, "cube")  # All that travels in a step.

        return iterate(rescale, criterion, tolerance, masses, lanes, steps)

    chunk = jax.shard_map(
        share,
        mesh=mesh,
        in_specs=(by_both, everywhere, everywhere, everywhere, by_t, everywhere),
        out_specs=(by_both, by_t, by_t),
        check_vma=False,
    )
    outputs = tuple(NamedSharding(mesh, spec) for spec in (by_both, everywhere, everywhere))
    return jax.jit(chunk, donate_argnums=0, out_shardings=outputs)


class MeshBatch:
    """Lanes that step together in one compiled loop, on one device or on many."""

    def __init__(self, problem: Problem, kernel: Kernel, mesh: Mesh, lanes_per_device: int) -> None:
        self._problem, self._kernel, self._mesh = problem, kernel, mesh
        slabs = -(-kernel.shape[0] // mesh.shape["cube"])  # Spare slabs hold zeros.
        self._shard_shape = (lanes_per_device, slabs, *kernel.shape[1:])
        self._length = math.prod(self._shard_shape[1:])
        self.width = lanes_per_device * mesh.shape["t"]
        self._places = {
            device: place
            for place, device in np.ndenumerate(mesh.devices)
            if device.process_index == jax.process_index()
        }
        self._shards: dict[Any, Array] = {}

    def load(self, lane: int, masses: Masses, scale: float) -> None:
        for device, row, low in self._holders(lane):
            if self._shard_shape[0] == 1:
                self._shards.pop(device, None)
            block = masses.read(low, low + self._length, self._problem.dtype, scale)
            block = block.reshape(self._shard_shape[1:])
            if self._shard_shape[0] == 1:
                self._shards[device] = jax.device_put(block[None], device, may_alias=False)
            else:
                self._on_host(device)[row] = block

    def masses(self, lane: int) -> Masses:
        blocks = {}
        for device, row, low in self._holders(lane):
            if self._shard_shape[0] == 1:
                blocks[low] = np.asarray(self._shards[device]).ravel()
            else:
                blocks[low] = self._on_host(device)[row].flatten()
        return Masses(blocks, shared=jax.process_count() > 1)

    def advance(self, lanes: Lane, steps: int) -> tuple[Lane, np.ndarray]:
        problem, mesh = self._problem, self._mesh
        shape = (self.width, self._shard_shape[1] * mesh.shape["cube"], *self._shard_shape[2:])
        masses = jax.make_array_from_single_device_arrays(
            shape,
            NamedSharding(mesh, PartitionSpec("t", "cube")),
            [self._take(device) for device in self._places],
        )
        masses, lanes, moving = compiled_chunk(mesh)(
            masses, self._kernel, problem.criterion, problem.tolerance, lanes, np.int64(steps)
        )
        self._shards = {shard.device: shard.data for shard in masses.addressable_shards}
        return Lane(*map(np.array, lanes)), np.asarray(moving)

    def _holders(self, lane: int) -> list[tuple[Any, int, int]]:
        """The local devices with a part of this lane: the lane's row there, and its first id."""
        group, row = divmod(lane, self._shard_shape[0])
        places = self._places.items()
        return [(device, row, k * self._length) for device, (i, k) in places if i == group]

    def _on_host(self, device: Any) -> np.ndarray:
        if device not in self._shards:
            self._shards[device] = np.zeros(self._shard_shape, self._problem.dtype)
        elif not isinstance(self._shards[device], np.ndarray):
            self._shards[device] = np.array(self._shards[device])
        return np.asarray(self._shards[device])

    def _take(self, device: Any) -> jax.Array:
        if not isinstance(self._shards.get(device), jax.Array):
            self._shards[device] = jax.device_put(self._on_host(device), device)
        return self._shards.pop(device)


@partial(jax.jit, donate_argnums=0)
def rescale_part(
    part: Array, kernel: Kernel, factor: Quadratic, first: Array
) -> tuple[Array, Array]:
    return kernel.rescale(part, factor, first)


@jax.jit
def turn(
    criterion: Criterion, tolerance: Tolerance, noise: Array, lane: Lane, step: Step, sums: Array
) -> tuple[Lane, Step]:
    """Record the step just taken and propose the next, in one call."""
    lane = record(criterion, noise, lane, step, sums)
    return lane, propose(criterion, tolerance, noise, lane)


class ThreadedBatch:
    """One large cube on one CPU device, in parts that threads step side by side.

    XLA runs a loop over cache-sized slabs on one core, so the cores are shared out here.
    """

    width = 1

    def __init__(
        self, problem: Problem, kernel: Kernel, slabs: int, pool: ThreadPoolExecutor
    ) -> None:
        self._problem, self._kernel, self._pool = problem, kernel, pool
        self._part_shape = (slabs, *kernel.shape[1:])
        self._length = math.prod(self._part_shape)
        self._parts: list[Array] = [None] * (kernel.shape[0] // slabs)

    def load(self, lane: int, masses: Masses, scale: float) -> None:
        def fill(number: int) -> None:
            low = number * self._length
            block = masses.read(low, low + self._length, self._problem.dtype, scale)
            with jax.enable_x64(True):
                device = self._problem.devices[0]
                part = jax.device_put(block.reshape(self._part_shape), device, may_alias=False)
                self._parts[number] = part.block_until_ready()

        list(self._pool.map(fill, range(len(self._parts))))

    def masses(self, lane: int) -> Masses:
        return Masses({k * self._length: np.asarray(x).ravel() for k, x in enumerate(self._parts)})

    def advance(self, lanes: Lane, steps: int) -> tuple[Lane, np.ndarray]:
        problem, lane = self._problem, Lane(*(field[0] for field in lanes))
        noise = np.float64(np.finfo(problem.dtype).eps)
        rule = problem.criterion, problem.tolerance, noise
        # Recording a step that does not move changes nothing, and proposes the first real one.
        blank = Quadratic(lane.sums[1:, 1:], lane.witness, noise)
        step, sums = Step(blank, np.False_, noise, noise), lane.sums
        with jax.default_device(problem.devices[0]):
            for number in range(steps + 1):
                lane, step = jax.tree.map(np.asarray, turn(*rule, lane, step, sums))
                if number == steps or not step.moving:
                    break
                sums = sum(
                    self._pool.map(partial(self._step, step.factor), range(len(self._parts)))
                )
        return Lane(*(np.array(field)[None] for field in lane)), np.asarray(step.moving)[None]

    def _step(self, factor: Quadratic, number: int) -> np.ndarray:
        with jax.enable_x64(True):
            first = np.int64(number * self._part_shape[0])
            self._parts[number], sums = rescale_part(
                self._parts[number], self._kernel, factor, first
            )
            return np.asarray(sums)
