"""A batch: the tasks of the multiplicative method that one compiled loop steps together.

A task is the work on one t, and is known by its `index`. It occupies one row of a batch, which
holds its `LoopState` and its masses. `Batch` keeps the states and gives out the rows. Its two
subclasses hold the masses: `MeshBatch` on a mesh of devices, and `ThreadedBatch` for the threads of
one CPU.

Here a row is always such a place for a task, and never a design point.

The *kernel* is the compiled code that updates the masses, and it decides the shape of their array.
A *slab* is a slice along the first axis of that array. Either subclass may cut the masses of a row
into *parts*, each of which is a range of slabs.
"""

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
from ...base.hardware import Device, compiler_options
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
_MIN_POINTS_ON_DEVICE = 2**16

# These take or make all the masses of a device, so they need the options that the step has.
compiled_fill = jax.jit(
    fill_uniform_masses,
    static_argnames=("leading_shape", "dtype"),
    compiler_options=compiler_options(),
)
compiled_class_totals = jax.jit(class_totals_on_device, compiler_options=compiler_options())
compiled_split_sums = jax.jit(split_sums_on_device, compiler_options=compiler_options())


class Batch(ABC):
    """The states and the masses of some tasks, each in a row of its own.

    Attributes:
        width: The number of rows.
        groups: The number of equal groups that the rows form. Each group has its own devices.
        cost: The work of one step on one device. The unit is the update of one point of a cube.
        states: The states of the tasks, on the host, with a leading axis for the rows.
        rows: The row of each task in progress, by the task's index.
        work: The call of `advance` that is in progress on another thread, if there is one.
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
        self._working = working
        self._kernel = kernel
        self._rule = rule
        self.width = width
        self.groups = groups
        self.cost = cost
        noise = np.float64(np.finfo(working.options.precision).eps)
        self._constants = LoopConstants(working.objective, working.tolerance, noise)
        self._first_state = _first_state(working, rule)
        self.states: LoopState = jax.tree.map(
            lambda leaf: np.repeat(leaf[None], width, 0), self._first_state
        )
        self.rows: dict[int, int] = {}
        self.work: Future[tuple[LoopState, np.ndarray]] | None = None

    def start(self, index: int) -> None:
        """Give a task a free row, with the starting masses."""
        working = self._working
        row = self._assign_row(index, self._first_state._replace(t=working.ts[index]))
        if working.start is None and self._prefers_device():
            make_uniform_part = partial(
                compiled_fill,
                self._kernel,
                self._lattice.constraints,
                1 / working.start_total,
                dtype=working.options.precision,
            )
            self._fill(row, make_uniform_part)
        else:
            self._load(row, working.start_masses, working.start_total)

    def save(self, index: int) -> Arrays:
        """A task's entries in a checkpoint: the rule's memory, the other fields, and the masses."""
        fields = self.state(index)._asdict()
        memory = fields.pop("memory")
        return memory | fields | self._masses_to_save(index).entries()

    def restore(self, index: int, saved: Arrays) -> None:
        """Give a task a free row, with what `save` gave. Memory that is missing starts afresh."""
        memory = {name: saved.get(name, first) for name, first in self._first_state.memory.items()}
        fields = {name: saved[name] for name in LoopState._fields if name != "memory"}
        row = self._assign_row(index, LoopState(memory=memory, **fields))
        self._load(row, Masses.from_entries(saved), 1.0)

    def state(self, index: int) -> LoopState:
        """A copy of a task's state, once any steps in progress have ended."""
        states = self.states if self.work is None else self.work.result()[0]
        return jax.tree.map(lambda column: np.array(column[self.rows[index]]), states)

    def class_totals(self, index: int) -> Float[np.ndarray, "q"]:
        """The fractions of a task's mass on the points of a cube with 1, ..., q ones."""
        if self._prefers_device():
            summarise = partial(compiled_class_totals, self._kernel)
            totals = self._sum_over_parts(index, summarise, (self._lattice.q + 1,))
        else:
            totals = self._lattice.class_totals(self.masses(index))
        return totals[1:] / totals[1:].sum()

    def exact_sums(self, index: int) -> DoubleDouble | None:
        """A task's sum of p z z', with z = (x, 1), computed on the device in double-double.

        The result is None where the host would be quicker.
        """
        if not self._prefers_device():
            return None
        total_mass = float(self.states.sums[self.rows[index], -1, -1])
        unit = exact_summation_unit(total_mass)
        size = self._lattice.q + 1
        summarise = partial(compiled_split_sums, self._kernel, unit=unit)
        split_sums = self._sum_over_parts(index, summarise, (2, size, size))
        return self._lattice.combine_split_sums(split_sums, unit)

    def hand_over(self, index: int, part_count: int) -> dict[Device, Array] | None:
        """A task's masses for another batch, cut into so many parts, with one on each device.

        The result is None if they cannot go from device to device. `masses` then gives them.
        """
        return None

    @abstractmethod
    def masses(self, index: int) -> Masses:
        """A task's masses, on the host."""

    @abstractmethod
    def advance(self, steps: int) -> tuple[LoopState, np.ndarray]:
        """Take up to `steps` steps, and return the states and which rows are still moving."""

    @abstractmethod
    def discard_masses(self) -> None:
        """Free the memory of the masses, once other batches have taken over all the tasks."""

    @abstractmethod
    def _load(self, row: int, masses: Masses, scale: float) -> None:
        """Replace the masses of a row by these, divided by `scale`."""

    @abstractmethod
    def _fill(self, row: int, make_part: Callable[..., Array]) -> None:
        """Set each local part of a row to make_part(first slab, leading shape), on its device."""

    @abstractmethod
    def _summarise_parts(self, row: int, summarise: Callable[..., Array]) -> list[Array]:
        """The result of summarise(part, first slab) for each local part of a row."""

    def _masses_to_save(self, index: int) -> Masses:
        """A task's masses, which need to be readable only until the next step."""
        return self.masses(index)

    def _prefers_device(self) -> bool:
        """Whether the space is a cube whose masses are better filled and summed on the device."""
        store = self._working.store
        on_cpu = self._working.platform == "cpu"
        return store.lattice is not None and (store.extent >= _MIN_POINTS_ON_DEVICE or not on_cpu)

    @property
    def _lattice(self) -> Lattice:
        """The cube. This is only for a space that is one."""
        lattice = self._working.store.lattice
        assert lattice is not None
        return lattice

    def _sum_over_parts(
        self, index: int, summarise: Callable[..., Array], shape: tuple[int, ...]
    ) -> np.ndarray:
        """The sum of a summary with this shape over all parts of a task, in all processes."""
        summaries = map(np.asarray, self._summarise_parts(self.rows[index], summarise))
        local_sum = sum(summaries, np.zeros(shape))
        return gather_from_processes(local_sum).sum(0)

    def _assign_row(self, index: int, state: LoopState) -> int:
        """Put a task's state in a free row, and return that row.

        The row is in the emptiest group, so that a short grid uses every device.
        """
        group_size = self.width // self.groups
        taken = set(self.rows.values())
        task_counts = Counter(row // group_size for row in taken)
        emptiest_group = min(range(self.groups), key=lambda group: task_counts[group])
        first_row = group_size * emptiest_group
        row = min(set(range(first_row, first_row + group_size)) - taken)
        self.rows[index] = row
        for column, value in zip(jax.tree.leaves(self.states), jax.tree.leaves(state), strict=True):
            column[row] = value
        return row


def _first_state(working: WorkingProblem, rule: UpdateRule) -> LoopState:
    """The state of a task before its first step, with 0 in place of its t."""
    sums = working.start_moments.sums()
    no_steps = np.zeros((), np.int64)
    return LoopState(
        t=np.zeros(()),
        sums=sums,
        iterations=no_steps,
        scanned_at=no_steps,
        until=no_steps,
        witness=0 * sums[0, 1:],
        memory={name: np.asarray(value) for name, value in rule.first_memory(sums).items()},
    )
