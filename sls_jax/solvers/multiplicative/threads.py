"""A batch for one large cube on one CPU device, cut into parts that threads step side by side.

The batch has one task, which is the work on one t. A part is a range of *slabs*, the slices along
the first axis of the task's array of masses.

A step multiplies the masses p of a part, and then adds up their *sums*, the matrix sum p z z' with
z = (x, 1). A part is small enough to stay in the processor's cache between those two operations.
The loop over the steps is in Python, and makes one compiled call for each part and one for the
update rule.
"""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import TypeVar

import jax
import numpy as np

from ...base.algebra import Array
from ...base.hardware import core_count
from ...criteria import pytrees  # noqa: F401
from ...kernels.interface import Kernel, MassUpdate
from ...kernels.masses import Masses
from ..working import WorkingProblem
from .iteration import LoopConstants, LoopState, Step, UpdateRule, record_step
from .stored import StoredBatch

_Result = TypeVar("_Result")


class ThreadedBatch(StoredBatch):
    """A batch with a single row, whose masses are in numbered parts of `part_slabs` slabs each."""

    def __init__(
        self,
        working: WorkingProblem,
        kernel: Kernel,
        rule: UpdateRule,
        part_slabs: int,
        pool: ThreadPoolExecutor,
    ) -> None:
        super().__init__(working, kernel, rule, width=1, groups=1, cost=working.store.extent)
        self._pool = pool
        self._part_slabs = part_slabs
        self._part_length = part_slabs * math.prod(kernel.shape[1:])
        self._parts: dict[int, Array] = {}

    def masses(self, index: int) -> Masses:
        """The task's masses, with a block for each part."""
        blocks = {
            number * self._part_length: np.asarray(part).ravel()
            for number, part in sorted(self._parts.items())
        }
        return Masses(blocks)

    def advance(self, steps: int) -> tuple[LoopState, np.ndarray]:
        """Take up to `steps` steps, each of which passes over the parts on all the threads."""
        state = jax.tree.map(lambda column: column[0], self.states)
        # Recording a step that does not move changes nothing, and proposes the first real one.
        moving = np.asarray(False)
        memory = state.memory
        sums = state.sums
        with jax.default_device(self._working.devices[0]):
            for steps_taken in range(steps + 1):
                state, step = _record_and_propose(
                    self._rule, self._constants, state, moving, memory, sums
                )
                moving = step.moving
                memory = step.memory
                if steps_taken == steps or not moving:
                    break
                sums = np.sum(self._map_parts(partial(self._step_part, step.factor)), axis=0)
        return jax.tree.map(lambda leaf: np.array(leaf)[None], (state, moving))

    def discard_masses(self) -> None:
        """Free the memory of the parts."""
        self._parts.clear()

    def _step_part(self, factor: MassUpdate, number: int) -> Array:
        """Multiply the masses of one part by a factor, and return their sums."""
        first_slab = number * self._part_slabs
        self._parts[number], sums = _rescale_part(
            self._parts[number], self._kernel, factor, first_slab
        )
        return sums

    def _load(self, row: int, masses: Masses, scale: float) -> None:
        dtype = self._working.options.precision

        def make_part(first_slab: int, leading_shape: tuple[int, ...]) -> Array:
            first_id = first_slab // self._part_slabs * self._part_length
            flat = masses.read(first_id, first_id + self._part_length, dtype, scale)
            part = flat.reshape(*leading_shape, *self._kernel.shape[1:])
            return jax.device_put(part, may_alias=False)

        self._fill(row, make_part)

    def _fill(self, row: int, make_part: Callable[..., Array]) -> None:
        def replace_part(number: int) -> None:
            self._parts.pop(number, None)  # First, so that the new part can take its memory.
            part = make_part(number * self._part_slabs, (self._part_slabs,))
            self._parts[number] = jax.block_until_ready(part)

        self._map_parts(replace_part)

    def _summarise_parts(self, row: int, summarise: Callable[..., Array]) -> list[Array]:
        def summarise_part(number: int) -> Array:
            return np.asarray(summarise(self._parts[number], number * self._part_slabs))

        return self._map_parts(summarise_part)

    def _map_parts(self, function: Callable[[int], _Result]) -> list[_Result]:
        """The result of a function for the number of each part, in order, computed on the threads.

        Each thread takes a whole range of parts, so that it has to be handed work only once.
        """

        def map_range(numbers: np.ndarray) -> list[_Result]:
            with jax.enable_x64(True), jax.default_device(self._working.devices[0]):
                return [function(number) for number in numbers.tolist()]

        part_count = self._kernel.shape[0] // self._part_slabs
        ranges = np.array_split(np.arange(part_count), core_count())
        return [result for results in self._pool.map(map_range, ranges) for result in results]


@partial(jax.jit, donate_argnums=0)
def _rescale_part(
    part: Array, kernel: Kernel, factor: MassUpdate, first_slab: int
) -> tuple[Array, Array]:
    """The masses of a part times a factor, in the part's own memory, and their sums."""
    return kernel.rescale(part, factor, first_slab)


@partial(jax.jit, static_argnums=0)
def _record_and_propose(
    rule: UpdateRule,
    constants: LoopConstants,
    state: LoopState,
    moving: Array,
    memory: dict[str, Array],
    sums: Array,
) -> tuple[LoopState, Step]:
    """Record the step just taken and propose the next, in one compiled call."""
    state = record_step(state, moving, memory, sums)
    return state, rule.propose(constants, state)
