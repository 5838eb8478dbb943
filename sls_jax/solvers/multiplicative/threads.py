"""One large cube on one CPU device, in parts that threads step side by side.

A part is small enough to stay in the cache from its update to its margins.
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
from .batch import Batch
from .iteration import LoopConstants, LoopState, Step, UpdateRule, record_step

_Result = TypeVar("_Result")


@partial(jax.jit, donate_argnums=0)
def rescale_part(
    part: Array, kernel: Kernel, factor: MassUpdate, first: int
) -> tuple[Array, Array]:
    return kernel.rescale(part, factor, first)


@partial(jax.jit, static_argnums=0)
def turn(
    rule: UpdateRule,
    setting: LoopConstants,
    state: LoopState,
    moving: Array,
    memory: dict[str, Array],
    sums: Array,
) -> tuple[LoopState, Step]:
    """Record the step just taken and propose the next, in one call."""
    state = record_step(state, moving, memory, sums)
    return state, rule.propose(setting, state)


class ThreadedBatch(Batch):
    def __init__(
        self,
        working: WorkingProblem,
        kernel: Kernel,
        rule: UpdateRule,
        slabs: int,
        pool: ThreadPoolExecutor,
    ) -> None:
        super().__init__(working, kernel, rule, 1, 1, working.store.extent)
        self._pool, self._slabs, self._length = pool, slabs, slabs * math.prod(kernel.shape[1:])
        self._parts: dict[int, Array] = {}

    def masses(self, index: int) -> Masses:
        return Masses(
            {k * self._length: np.asarray(x).ravel() for k, x in sorted(self._parts.items())}
        )

    def advance(self, steps: int) -> tuple[LoopState, np.ndarray]:
        state = jax.tree.map(lambda column: column[0], self.states)
        # Recording a step that does not move changes nothing, and proposes the first real one.
        moving, memory, sums = np.asarray(False), state.memory, state.sums
        with jax.default_device(self._working.devices[0]):
            for number in range(steps + 1):
                state, step = turn(self._rule, self._setting, state, moving, memory, sums)
                moving, memory = step.moving, step.memory
                if number == steps or not moving:
                    break
                sums = np.sum(self._on_threads(partial(self._step, step.factor)), axis=0)
        return jax.tree.map(lambda x: np.array(x)[None], (state, moving))

    def _step(self, factor: MassUpdate, k: int) -> Array:
        self._parts[k], sums = rescale_part(self._parts[k], self._kernel, factor, k * self._slabs)
        return sums

    def _load(self, row: int, masses: Masses, scale: float) -> None:
        def make(first: int, lead: tuple[int, ...]) -> Array:
            low, dtype = first // self._slabs * self._length, self._working.options.precision
            block = masses.read(low, low + self._length, dtype, scale)
            return jax.device_put(block.reshape(*lead, *self._kernel.shape[1:]), may_alias=False)

        self._fill(row, make)

    def _fill(self, row: int, make: Callable[..., Array]) -> None:
        def fill(k: int) -> None:
            self._parts.pop(k, None)  # First, so that the new part can take its memory.
            self._parts[k] = jax.block_until_ready(make(k * self._slabs, (self._slabs,)))

        self._on_threads(fill)

    def _each_part(self, row: int, summary: Callable[..., Array]) -> list[Array]:
        return self._on_threads(lambda k: np.asarray(summary(self._parts[k], k * self._slabs)))

    def _on_threads(self, work: Callable[[int], _Result]) -> list[_Result]:
        """The work on each part. A thread takes a stretch of them, to be handed over only once."""

        def stretch(numbers: np.ndarray) -> list[_Result]:
            with jax.enable_x64(True), jax.default_device(self._working.devices[0]):
                return list(map(work, numbers.tolist()))

        shares = np.array_split(np.arange(self._kernel.shape[0] // self._slabs), core_count())
        return [result for results in self._pool.map(stretch, shares) for result in results]
