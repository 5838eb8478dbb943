"""Runs that step together: what every way of holding their masses has in common."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial

import jax
import numpy as np
from jaxtyping import Float

from ...base.algebra import Array
from ...base.cluster import gather_from_processes
from ...base.double_double import DoubleDouble
from ...kernels.cube.lattice import Lattice, exact_summation_unit
from ...kernels.cube.streaming import (
    class_totals_on_device,
    fill_uniform_masses,
    split_sums_on_device,
)
from ...kernels.interface import Kernel
from ...kernels.masses import Masses
from ..interface import Arrays
from ..working import WorkingProblem
from .iteration import LoopConstants, LoopState, UpdateRule

# Below this many points, NumPy fills and sums a CPU's masses sooner than a program compiles.
_LEAST_ON_DEVICE = 2**16


class Batch(ABC):
    """Each run has a row of `states`, and of the masses. Rows come in `groups` of equal size.

    `cost` is the work of one step on one device, in points of a cube.
    """

    def __init__(
        self,
        working: WorkingProblem,
        kernel: Kernel,
        rule: UpdateRule,
        width: int,
        groups: int,
        cost: int,
    ) -> None:
        self._working, self._kernel, self._rule = working, kernel, rule
        self.width, self.groups, self.cost = width, groups, cost
        noise = np.float64(np.finfo(working.options.precision).eps)
        self._setting = LoopConstants(working.objective, working.tolerance, noise)
        sums, count = working.start_moments.sums(), np.int64(0)
        self._first = LoopState._make(
            [0.0, sums, count, count, count, 0 * sums[0, 1:], rule.first_memory(sums)]
        )
        self.states: LoopState = jax.tree.map(
            lambda x: np.repeat(np.asarray(x)[None], width, 0), self._first
        )
        self.rows: dict[int, int] = {}
        # The steps in progress on another thread, if any.
        self.work: Future[tuple[LoopState, np.ndarray]] | None = None

    def start(self, index: int) -> None:
        working = self._working
        row = self._assign(index, self._first._replace(t=working.ts[index]))
        if working.start is None and self._is_large():
            mass, dtype = 1 / working.start_total, working.options.precision
            self._fill(
                row,
                partial(
                    fill_uniform_masses, self._kernel, self._lattice.constraints, mass, dtype=dtype
                ),
            )
        else:
            self._load(row, working.start_masses, working.start_total)

    def restore(self, index: int, saved: Arrays) -> None:
        memory = {name: saved.get(name, first) for name, first in self._first.memory.items()}
        state = LoopState._make([*(saved[name] for name in LoopState._fields[:-1]), memory])
        self._load(self._assign(index, state), Masses.from_entries(saved), 1.0)

    def save(self, index: int) -> Arrays:
        fields = self.state(index)._asdict()
        return fields.pop("memory") | fields | self._where_they_lie(index).entries()

    def state(self, index: int) -> LoopState:
        states = self.states if self.work is None else self.work.result()[0]
        return jax.tree.map(lambda column: np.array(column[self.rows[index]]), states)

    def class_totals(self, index: int) -> Float[np.ndarray, "q"]:
        """The shares of the mass on the points with 1, ..., q ones."""
        if self._is_large():
            totals = self._added(
                index, partial(class_totals_on_device, self._kernel), (self._lattice.q + 1,)
            )
        else:
            totals = self._lattice.class_totals(self.masses(index))
        return totals[1:] / totals[1:].sum()

    def exact_sums(self, index: int) -> DoubleDouble | None:
        """None where the host is quicker."""
        if not self._is_large():
            return None
        unit, size = (
            exact_summation_unit(float(self.states.sums[self.rows[index], -1, -1])),
            self._lattice.q + 1,
        )
        sums = self._added(
            index, partial(split_sums_on_device, self._kernel, unit=unit), (2, size, size)
        )
        return self._lattice.combine_split_sums(sums, unit)

    @abstractmethod
    def masses(self, index: int) -> Masses: ...

    @abstractmethod
    def advance(self, steps: int) -> tuple[LoopState, np.ndarray]:
        """The states after up to `steps` steps, and which runs are still moving."""

    @abstractmethod
    def _load(self, row: int, masses: Masses, scale: float) -> None: ...

    @abstractmethod
    def _fill(self, row: int, make: Callable[..., Array]) -> None:
        """Replace each local part by make(first, leading shape), on the part's device."""

    @abstractmethod
    def _each_part(self, row: int, summary: Callable[..., Array]) -> list[Array]:
        """summary(part, first) for each local part."""

    def _where_they_lie(self, index: int) -> Masses:
        """The masses, which need be readable only until the next step."""
        return self.masses(index)

    def _is_large(self) -> bool:
        store, on_cpu = self._working.store, self._working.platform == "cpu"
        return store.lattice is not None and (store.extent >= _LEAST_ON_DEVICE or not on_cpu)

    @property
    def _lattice(self) -> Lattice:
        lattice = self._working.store.lattice
        assert lattice is not None
        return lattice

    def _added(
        self, index: int, summary: Callable[..., Array], shape: tuple[int, ...]
    ) -> np.ndarray:
        parts = map(np.asarray, self._each_part(self.rows[index], summary))
        return gather_from_processes(sum(parts, np.zeros(shape))).sum(0)

    def _assign(self, index: int, state: LoopState) -> int:
        """A row in the emptiest group, so that a short grid uses every device."""
        size, taken = self.width // self.groups, set(self.rows.values())
        loads = Counter(row // size for row in taken)
        first = size * min(range(self.groups), key=loads.__getitem__)
        self.rows[index] = row = min(set(range(first, first + size)) - taken)
        for column, value in zip(*map(jax.tree.leaves, (self.states, state)), strict=True):
            column[row] = value
        return row
