"""Where the masses of the multiplicative method live, and what steps them."""

import math
from abc import ABC, abstractmethod
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache, partial
from typing import cast

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ...base.algebra import Array
from ...base.devices import Device
from ...criteria.interface import Objective
from ...criteria.moments import Quadratic
from ...kernels import trees  # noqa: F401
from ...kernels.interface import Kernel
from ...kernels.masses import Masses
from ..options import Tolerance
from ..problem import Problem
from .iteration import State, Step, iterate, propose, record


class Batch(ABC):
    """Runs that step together, each in a row of `states`."""

    def __init__(self, problem: Problem, kernel: Kernel, width: int) -> None:
        self._problem, self._kernel, self.width = problem, kernel, width
        self.states = State(*(np.stack([x] * width) for x in first_state(problem, 0.0)))
        self.rows: dict[int, int] = {}
        # The step in progress on another thread, if any.
        self.work: Future[tuple[State, np.ndarray]] | None = None

    def take_in(self, run: int, state: State, masses: Masses, scale: float) -> None:
        self.rows[run] = row = min(set(range(self.width)) - set(self.rows.values()))
        self.load(row, masses, scale)
        for column, value in zip(self.states, state, strict=True):
            column[row] = value

    def state_of(self, run: int) -> State:
        states = self.states if self.work is None else self.work.result()[0]
        return State(*(np.array(column[self.rows[run]]) for column in states))

    @abstractmethod
    def load(self, row: int, masses: Masses, scale: float) -> None: ...

    @abstractmethod
    def masses(self, row: int) -> Masses: ...

    @abstractmethod
    def advance(self, steps: int) -> tuple[State, np.ndarray]:
        """The states after up to `steps` steps, and which runs are still moving."""


def first_state(problem: Problem, t: float) -> State:
    sums, count = problem.start_moments.sums(), np.int64(0)
    return State._make([t, sums, 0 * sums, -np.inf, 1.0, count, count, count, 0 * sums[0, 1:]])


@cache
def compiled_chunk(mesh: Mesh) -> jax.stages.Wrapped:
    """`iterate` with t along one axis of the mesh and the cube along the other."""
    by_t, by_both, everywhere = PartitionSpec("t"), PartitionSpec("t", "cube"), PartitionSpec()

    def share(
        masses: Array,
        kernel: Kernel,
        objective: Objective,
        tolerance: Tolerance,
        states: State,
        steps: Array,
    ) -> tuple[Array, State, Array]:
        def rescale(part: Array, factor: Quadratic) -> tuple[Array, Array]:
            if mesh.shape["cube"] == 1:
                return kernel.rescale(part, factor, 0)
            part, sums = kernel.rescale(part, factor, len(part) * jax.lax.axis_index("cube"))
            return part, jax.lax.psum(sums, "cube")  # All that travels in a step.

        return iterate(rescale, objective, tolerance, masses, states, steps)

    chunk = jax.shard_map(
        share,
        mesh=mesh,
        in_specs=(by_both, everywhere, everywhere, everywhere, by_t, everywhere),
        out_specs=(by_both, by_t, by_t),
        check_vma=False,
    )
    outputs = tuple(NamedSharding(mesh, spec) for spec in (by_both, everywhere, everywhere))
    return jax.jit(chunk, donate_argnums=0, out_shardings=outputs)


class MeshBatch(Batch):
    """Runs that step together in one compiled loop, on one device or on many."""

    def __init__(self, problem: Problem, kernel: Kernel, mesh: Mesh, runs_per_device: int) -> None:
        super().__init__(problem, kernel, runs_per_device * mesh.shape["t"])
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

    def load(self, row: int, masses: Masses, scale: float) -> None:
        for device, place, low in self._holders(row):
            if self._shard_shape[0] == 1:
                self._shards.pop(device, None)
            block = masses.read(low, low + self._length, self._problem.options.precision, scale)
            block = block.reshape(self._shard_shape[1:])
            if self._shard_shape[0] == 1:
                self._shards[device] = jax.device_put(block[None], device, may_alias=False)
            else:
                self._on_host(device)[place] = block

    def masses(self, row: int) -> Masses:
        blocks = {}
        for device, place, low in self._holders(row):
            if self._shard_shape[0] == 1:
                blocks[low] = np.asarray(self._shards[device]).ravel()
            else:
                blocks[low] = self._on_host(device)[place].flatten()
        return Masses(blocks, shared=jax.process_count() > 1)

    def advance(self, steps: int) -> tuple[State, np.ndarray]:
        problem, mesh = self._problem, self._mesh
        shape = (self.width, self._shard_shape[1] * mesh.shape["cube"], *self._shard_shape[2:])
        masses = jax.make_array_from_single_device_arrays(
            shape,
            NamedSharding(mesh, PartitionSpec("t", "cube")),
            list(map(self._take, self._places)),
        )
        masses, states, moving = compiled_chunk(mesh)(
            masses, self._kernel, problem.objective, problem.tolerance, self.states, np.int64(steps)
        )
        self._shards = {shard.device: shard.data for shard in masses.addressable_shards}
        return State(*map(np.array, states)), np.asarray(moving)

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


@partial(jax.jit, donate_argnums=0)
def rescale_part(
    part: Array, kernel: Kernel, factor: Quadratic, first: Array
) -> tuple[Array, Array]:
    return kernel.rescale(part, factor, first)


@jax.jit
def turn(
    objective: Objective, tolerance: Tolerance, noise: Array, state: State, step: Step, sums: Array
) -> tuple[State, Step]:
    """Record the step just taken and propose the next, in one call."""
    state = record(objective, noise, state, step, sums)
    return state, propose(objective, tolerance, noise, state)


class ThreadedBatch(Batch):
    """One large cube on one CPU device, in parts that threads step side by side.

    XLA runs a loop over cache-sized slabs on one core, so the cores are shared out here.
    """

    def __init__(
        self, problem: Problem, kernel: Kernel, slabs: int, pool: ThreadPoolExecutor
    ) -> None:
        super().__init__(problem, kernel, 1)
        self._pool = pool
        self._part_shape = (slabs, *kernel.shape[1:])
        self._length = math.prod(self._part_shape)
        self._parts: list[Array] = [np.zeros(0)] * (kernel.shape[0] // slabs)

    def load(self, row: int, masses: Masses, scale: float) -> None:
        def fill(number: int) -> None:
            low = number * self._length
            block = masses.read(low, low + self._length, self._problem.options.precision, scale)
            with jax.enable_x64(True):
                device = self._problem.devices[0]
                part = jax.device_put(block.reshape(self._part_shape), device, may_alias=False)
                self._parts[number] = part.block_until_ready()

        list(self._pool.map(fill, range(len(self._parts))))

    def masses(self, row: int) -> Masses:
        return Masses({k * self._length: np.asarray(x).ravel() for k, x in enumerate(self._parts)})

    def advance(self, steps: int) -> tuple[State, np.ndarray]:
        problem, state = self._problem, State(*(field[0] for field in self.states))
        noise = np.float64(np.finfo(problem.options.precision).eps)
        rule = problem.objective, problem.tolerance, noise
        # Recording a step that does not move changes nothing, and proposes the first real one.
        blank = Quadratic(state.sums[1:, 1:], state.witness, noise)
        step, sums = Step._make([blank, np.False_, noise, noise]), state.sums
        with jax.default_device(problem.devices[0]):
            for number in range(steps + 1):
                state, step = jax.tree.map(np.asarray, turn(*rule, state, step, sums))
                if number == steps or not step.moving:
                    break
                sums = np.sum(
                    list(self._pool.map(partial(self._step, step.factor), range(len(self._parts)))),
                    axis=0,
                )
        return State(*(np.array(field)[None] for field in state)), np.asarray(step.moving)[None]

    def _step(self, factor: Quadratic, number: int) -> np.ndarray:
        with jax.enable_x64(True):
            first = np.int64(number * self._part_shape[0])
            self._parts[number], sums = rescale_part(
                self._parts[number], self._kernel, factor, first
            )
            return np.asarray(sums)
