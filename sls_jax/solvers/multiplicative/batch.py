"""A batch: the tasks of the multiplicative method that one compiled loop steps together.

A task is the work on one t, and is known by its `index`. It occupies one row of a batch, which
holds its `LoopState`. Here a row is always such a place for a task, and never a design point.

`Batch` keeps the states and gives out the rows. The subclasses in `stored` also hold a mass for
every point, and those in `exponent_batches` need none.
"""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import Future
from typing import Self

import jax
import numpy as np
from jaxtyping import Float

from ...designs.design import Design
from ..interface import Arrays
from ..working import WorkingProblem
from .iteration import LoopConstants, LoopState, UpdateRule


class Batch(ABC):
    """The states of some tasks, each in a row of its own.

    Attributes:
        width: The number of rows.
        groups: The number of equal groups that the rows form. Each group has its own devices.
        cost: The work of one step on one device. The unit is the update of one point of a cube.
        states: The states of the tasks, on the host, with a leading axis for the rows.
        rows: The row of each task in progress, by the task's index.
        work: The call of `advance` that is in progress on another thread, if there is one.
    """

    def __init__(
        self, working: WorkingProblem, rule: UpdateRule, width: int, groups: int, cost: int
    ) -> None:
        self._working = working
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
        """Give a task a free row, with the starting design."""
        self._assign_row(index, self._first_state._replace(t=self._working.ts[index]))

    def save(self, index: int) -> Arrays:
        """A task's entries in a checkpoint: the rule's memory, and the other fields."""
        fields = self.state(index)._asdict()
        memory = fields.pop("memory")
        return dict(memory | fields)

    def restore(self, index: int, saved: Arrays) -> None:
        """Give a task a free row, with what `save` gave. Memory that is missing starts afresh."""
        memory = {name: saved.get(name, first) for name, first in self._first_state.memory.items()}
        fields = {name: saved[name] for name in LoopState._fields if name != "memory"}
        self._assign_row(index, LoopState(memory=memory, **fields))

    def adopt(self, index: int, source: Self) -> None:
        """Take a task over from another batch."""
        self._assign_row(index, source.state(index))

    def state(self, index: int) -> LoopState:
        """A copy of a task's state, once any steps in progress have ended."""
        states = self.states if self.work is None else self.work.result()[0]
        return jax.tree.map(lambda column: np.array(column[self.rows[index]]), states)

    def discard_masses(self) -> None:  # noqa: B027
        """Free the memory of any masses, once other batches have taken over all the tasks."""

    @abstractmethod
    def advance(self, steps: int) -> tuple[LoopState, np.ndarray]:
        """Take up to `steps` steps, and return the states and which rows are still moving."""

    @abstractmethod
    def class_totals(self, index: int) -> Float[np.ndarray, "q"]:
        """The fractions of a symmetric task's mass on the points of a cube with 1, ..., q ones."""

    @abstractmethod
    def designs(self, index: int) -> Iterator[Design]:
        """The designs to propose for a task, the preferred one first."""

    def _assign_row(self, index: int, state: LoopState) -> None:
        """Put a task's state in a free row.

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
