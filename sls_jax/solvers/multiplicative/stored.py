"""A batch whose tasks store a mass for every point.

A task is the work on one t, and has a *row* in its batch. Two subclasses hold the masses:
`MeshBatch` on a mesh of devices, and `ThreadedBatch` for the threads of one CPU.

The *kernel* is the compiled code that updates the masses, and it decides the shape of their array.
A *slab* is a slice along the first axis of that array. Either subclass may cut the masses of a row
into *parts*, each of which is a range of slabs.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from functools import partial

import jax
import numpy as np
from jaxtyping import Float

from ...base.algebra import Array
from ...base.cluster import gather_from_processes
from ...base.double_double import DoubleDouble
from ...base.hardware import compiler_options
from ...designs.design import Design
from ...kernels.cube.lattice import exact_summation_unit
from ...kernels.cube.streaming import (
    class_totals_on_device,
    fill_uniform_masses,
    split_sums_on_device,
)
from ...kernels.interface import Kernel, MassUpdate
from ...kernels.masses import Masses
from ..dense import dense_designs
from ..interface import Arrays
from ..working import WorkingProblem
from .batch import Batch
from .iteration import UpdateRule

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


class StoredBatch(Batch):
    """The states and the masses of some tasks. The arguments are as for `Batch`, with a kernel."""

    def __init__(
        self,
        working: WorkingProblem,
        kernel: Kernel,
        rule: UpdateRule[MassUpdate],
        width: int,
        groups: int,
        cost: int,
    ) -> None:
        super().__init__(working, rule, width, groups, cost)
        self._kernel = kernel

    def start(self, index: int) -> None:
        """Give a task a free row, with the starting masses."""
        super().start(index)
        working = self._working
        row = self.rows[index]
        if working.start is None and self._prefers_device():
            make_uniform_part = partial(
                compiled_fill,
                self._kernel,
                self._working.lattice.constraints,
                1 / working.start_total,
                dtype=working.options.precision,
            )
            self._fill(row, make_uniform_part)
        else:
            self._load(row, working.start_masses, working.start_total)

    def save(self, index: int) -> Arrays:
        """A task's entries in a checkpoint: the rule's memory, the other fields, and the masses."""
        return super().save(index) | self._masses_to_save(index).entries()

    def restore(self, index: int, saved: Arrays) -> None:
        """Give a task a free row, with the state and the masses that `save` gave."""
        super().restore(index, saved)
        self._load(self.rows[index], Masses.from_entries(saved), 1.0)

    def designs(self, index: int) -> Iterator[Design]:
        """The designs to propose for a task's masses."""
        t = self._working.ts[index]
        return dense_designs(self._working, self.masses(index), t, self._exact_sums(index))

    def class_totals(self, index: int) -> Float[np.ndarray, "q"]:
        """The fractions of a task's mass on the points of a cube with 1, ..., q ones."""
        if self._prefers_device():
            summarise = partial(compiled_class_totals, self._kernel)
            totals = self._sum_over_parts(index, summarise, (self._working.lattice.q + 1,))
        else:
            totals = self._working.lattice.class_totals(self.masses(index))
        return totals[1:] / totals[1:].sum()

    def _exact_sums(self, index: int) -> DoubleDouble | None:
        """A task's sum of p z z', with z = (x, 1), computed on the device in double-double.

        The result is None where the host would be quicker.
        """
        if not self._prefers_device():
            return None
        total_mass = float(self.states.sums[self.rows[index], -1, -1])
        unit = exact_summation_unit(total_mass)
        size = self._working.lattice.q + 1
        summarise = partial(compiled_split_sums, self._kernel, unit=unit)
        split_sums = self._sum_over_parts(index, summarise, (2, size, size))
        return self._working.lattice.combine_split_sums(split_sums, unit)

    @abstractmethod
    def masses(self, index: int) -> Masses:
        """A task's masses, on the host."""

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

    def _sum_over_parts(
        self, index: int, summarise: Callable[..., Array], shape: tuple[int, ...]
    ) -> np.ndarray:
        """The sum of a summary with this shape over all parts of a task, in all processes."""
        summaries = map(np.asarray, self._summarise_parts(self.rows[index], summarise))
        local_sum = sum(summaries, np.zeros(shape))
        return gather_from_processes(local_sum).sum(0)
