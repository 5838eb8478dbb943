"""The multiplicative method, p <- p * psi / bound, for many values of t at once.

A task is the work on one t. It has a mass p for every point, so its masses may fill a device. They
therefore lie in a row of a `Batch`, where a compiled loop updates them in place, and the task's
state names that batch. An accelerated task on a cube keeps only the exponent of its masses, if it
starts from equal ones.

The scheduler deals the tasks out to the batches, and steps each batch as a whole. A task *pauses*
when the loop hands it back to the driver, for an estimate of its gap.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, wait
from dataclasses import dataclass, replace

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ...base.hardware import WorkerPool, core_count
from ...certificates.interface import OptimalityGap
from ...criteria.moments import Moments
from ...kernels.interface import MassUpdate
from ...kernels.masses import Masses
from ..dense import symmetric_design
from ..interface import Arrays, Proposal, Scheduler, Solver, SolverTraits, State
from ..working import WorkingProblem
from .accelerated import AcceleratedUpdate
from .batch import Batch
from .exponent_batches import LoopedBatch, SteppedBatch
from .exponential import ExponentUpdate
from .iteration import LoopState, UpdateRule
from .mesh import MeshBatch, connect
from .paper import PaperUpdate
from .placement import Placement, choose_placement, place_exponents
from .threads import ThreadedBatch

# Points that one compiled call may visit: about a tenth of a second, so that Ctrl-C stays quick.
_POINTS_PER_CALL = {"cpu": 2**25, "other": 2**32}
# The work on the q x q matrices in one step takes as long as visiting this many points.
_STEP_OVERHEAD = {"cpu": 2**10, "other": 2**20}


@dataclass(frozen=True, eq=False, kw_only=True)
class MultiplicativeState(State):
    """A task of the multiplicative method.

    Attributes:
        batch: Holds the task's masses and its `LoopState`, in the row `batch.rows[index]`.
        moments: The moments of the masses when the task last paused.
    """

    batch: Batch
    moments: Moments


class MultiplicativeSolver(Solver[MultiplicativeState]):
    """Solves every t from the starting masses, by the paper's update or by the accelerated one.

    Args:
        working: The problem.
        stores_masses: Whether to store the masses even where their exponent would do.
    """

    state_type = MultiplicativeState

    def __init__(self, working: WorkingProblem, stores_masses: bool = False) -> None:
        super().__init__(working)
        dtype = working.options.precision
        accelerate = working.options.accelerate
        self.traits = SolverTraits(
            patience=32 if dtype == np.float32 else 256,
            epsilon=float(np.finfo(dtype).eps),
            jitter=1e-6 if accelerate else 0.0,
        )
        self._is_symmetric_on_cube = working.is_symmetric and working.store.lattice is not None
        self._keeps_exponent = working.may_keep_exponent and not stores_masses
        self._scheduler: BatchScheduler
        if self._keeps_exponent:
            is_binary = working.lattice.levels == 2
            rule = ExponentUpdate(is_binary, working.is_symmetric)
            self._scheduler = ExponentScheduler(self, rule)
        elif accelerate:
            self._scheduler = StoredScheduler(self, AcceleratedUpdate(self._is_symmetric_on_cube))
        else:
            self._scheduler = StoredScheduler(self, PaperUpdate())

    def resuming(self, saved_states: Iterable[Arrays]) -> "MultiplicativeSolver":
        """A solver that stores masses if a saved state has them, as up to format version 2."""
        has_masses = any(Masses.from_entries(arrays).blocks for arrays in saved_states)
        if self._keeps_exponent and has_masses:
            self._scheduler.close()
            return MultiplicativeSolver(self.working, stores_masses=True)
        return self

    def init(self, index: int, previous: MultiplicativeState | None) -> MultiplicativeState:
        """The starting masses, in a free row of a batch."""
        batch = self._scheduler.emptiest_batch()
        batch.start(index)
        return MultiplicativeState(index=index, batch=batch, moments=self.working.start_moments)

    def steer(
        self, state: MultiplicativeState, estimate: OptimalityGap, earliest: int, latest: int
    ) -> MultiplicativeState:
        """Tell the compiled loop where psi was largest, and between which steps it may pause."""
        loop = state.batch.states
        row = state.batch.rows[state.index]
        loop.witness[row] = self.working.store.rows(estimate.worst_points.ids)[0]
        loop.scanned_at[row] = earliest
        loop.until[row] = latest
        return state

    def step(self, state: MultiplicativeState) -> MultiplicativeState:
        """One call of the compiled loop, for a task that is the only one in progress."""
        changed = self._scheduler.step([state])
        return changed[0] if changed else replace(state, is_busy=True)

    def moments(self, state: MultiplicativeState) -> Moments:
        """The moments that the last pass over the masses gave."""
        return state.moments

    def proposals(self, state: MultiplicativeState) -> Iterator[Proposal]:
        """The masses as a design. Symmetric masses on a cube become their class totals."""
        batch = state.batch
        index = state.index
        if self._is_symmetric_on_cube:
            return iter([Proposal(symmetric_design(self.working, batch.class_totals(index)))])
        return map(Proposal, batch.designs(index))

    def save(self, state: MultiplicativeState) -> Arrays:
        """The task's row of its batch."""
        return state.batch.save(state.index)

    def restore(self, index: int, arrays: Arrays) -> MultiplicativeState:
        """The saved row, in a free row of a batch."""
        batch = self._scheduler.emptiest_batch()
        batch.restore(index, arrays)
        state = MultiplicativeState(index=index, batch=batch, moments=self.working.start_moments)
        return _refreshed(state, batch)

    def scheduler(self) -> "BatchScheduler":
        """The scheduler that steps many tasks together."""
        return self._scheduler


class BatchScheduler(Scheduler[MultiplicativeState], ABC):
    """Owns the batches, and the threads that step them. A subclass makes the batches."""

    def __init__(self, solver: MultiplicativeSolver, placement: Placement) -> None:
        super().__init__(solver)
        self._working = solver.working
        self._placement = placement
        self._working.require_nonsingular_start()
        if jax.process_count() > 1:
            connect(self._working.devices)
        self._batch_pool = WorkerPool(placement.workers)
        self._part_pool = WorkerPool(core_count())
        self._batches = [
            self._new_batch(placement.mesh, placement.tasks_per_device)
            for _ in range(placement.workers)
        ]
        self.capacity = sum(batch.width for batch in self._batches)

    def emptiest_batch(self) -> Batch:
        """The batch for a new task, so that a short grid uses every core.

        A batch that is being stepped has no row to give.
        """
        return min(
            self._batches,
            key=lambda batch: (batch.work is not None, len(batch.rows) / batch.width),
        )

    def step(self, states: list[MultiplicativeState]) -> list[MultiplicativeState]:
        """Step the batches until one returns, and give the states that paused or changed batch."""
        by_index = {state.index: state for state in states}
        changed = {state.index: state for state in self._split_nearly_empty_batches(by_index)}
        in_use = [batch for batch in self._batches if batch.rows]
        for batch in in_use:
            batch.work = batch.work or self._batch_pool.submit(self._advance, batch)
            if self._placement.workers == 1:
                # One after another, in a fixed order, as other processes expect. The call is still
                # made on another thread, so that this one stays free to handle Ctrl-C.
                batch.work.result()
        futures = [(batch, batch.work) for batch in in_use if batch.work is not None]
        wait([future for _, future in futures], return_when=FIRST_COMPLETED)
        for batch, future in futures:
            if future.done():
                for index in _paused_tasks(batch, *future.result()):
                    changed[index] = _refreshed(by_index[index], batch)
        return list(changed.values())

    def halt(self, states: list[MultiplicativeState]) -> list[MultiplicativeState]:
        """Pause every task, after the call that is in progress."""
        by_index = {state.index: state for state in states}
        halted = []
        for batch in self._batches:
            if not batch.rows:
                continue
            if batch.work is not None:
                batch.states = batch.work.result()[0]
            batch.states.until[:] = 0
            is_moving = np.ones(1, bool)
            while is_moving.any():  # A step that lowered phi is still to be undone.
                batch.states, is_moving = batch.advance(1)
            for index in _paused_tasks(batch, batch.states, is_moving):
                halted.append(_refreshed(by_index[index], batch))
        return halted

    def release(self, state: MultiplicativeState) -> None:
        """Free a finished task's row, which the loop then leaves as it is."""
        row = state.batch.rows.pop(state.index)
        state.batch.states.until[row] = 0

    def close(self) -> None:
        """Stop the threads, and free the masses, which a traceback would otherwise keep alive."""
        self._batch_pool.shutdown(wait=False, cancel_futures=True)
        self._part_pool.shutdown(wait=False, cancel_futures=True)
        while self._batches:
            _discard_when_idle(self._batches.pop())

    def _advance(self, batch: Batch) -> tuple[LoopState, np.ndarray]:
        """One call of a batch's compiled loop, on any thread."""
        platform = "cpu" if self._working.platform == "cpu" else "other"
        steps = _POINTS_PER_CALL[platform] // (batch.cost + _STEP_OVERHEAD[platform])
        return batch.advance(max(1, steps))

    def _split_nearly_empty_batches(
        self, states: dict[int, MultiplicativeState]
    ) -> list[MultiplicativeState]:
        """Move the last tasks of a nearly empty batch to batches with one row on each device.

        That saves stepping empty rows, or leaving devices idle.

        Returns:
            The states of the tasks that moved. They are busy, since they have not paused.
        """
        moved = []
        for batch in list(self._batches):
            mesh = self._placement.mesh_for_last_tasks(len(batch.rows), batch.width, batch.groups)
            if mesh is None or batch.work is not None:
                continue
            self._batches.remove(batch)
            for number, index in enumerate(batch.rows):
                if number % mesh.shape["t"] == 0:
                    narrow = self._new_batch(mesh, 1)
                    self._batches.append(narrow)
                narrow.adopt(index, batch)
                moved.append(replace(_refreshed(states[index], narrow), is_busy=True))
            batch.discard_masses()
        return moved

    @abstractmethod
    def _new_batch(self, mesh: Mesh, tasks_per_device: int) -> Batch:
        """An empty batch on these devices, with so many rows on each."""


class StoredScheduler(BatchScheduler):
    """The scheduler of tasks that store their masses."""

    def __init__(self, solver: MultiplicativeSolver, rule: UpdateRule[MassUpdate]) -> None:
        working = solver.working
        placement = choose_placement(working)
        self._rule = rule
        self._kernel = working.store.kernel(working.platform, working.options.precision)
        if jax.process_count() == 1:
            everywhere = NamedSharding(placement.mesh, PartitionSpec())
            self._kernel = jax.device_put(self._kernel, everywhere)
        super().__init__(solver, placement)

    def _new_batch(self, mesh: Mesh, tasks_per_device: int) -> Batch:
        part_slabs = self._placement.part_slabs
        if part_slabs:
            return ThreadedBatch(
                self._working, self._kernel, self._rule, part_slabs, self._part_pool
            )
        return MeshBatch(self._working, self._kernel, self._rule, mesh, tasks_per_device)


class ExponentScheduler(BatchScheduler):
    """The scheduler of tasks that keep the exponent of their masses."""

    def __init__(self, solver: MultiplicativeSolver, rule: ExponentUpdate) -> None:
        self._rule = rule
        super().__init__(solver, place_exponents(solver.working))

    def _new_batch(self, mesh: Mesh, tasks_per_device: int) -> Batch:
        threads = self._placement.pass_threads
        if threads:
            return SteppedBatch(
                self._working, self._rule, mesh, tasks_per_device, threads, self._part_pool
            )
        return LoopedBatch(self._working, self._rule, mesh, tasks_per_device)


def _discard_when_idle(batch: Batch) -> None:
    """Free a batch's masses, as soon as no thread is stepping them."""
    if batch.work is None:
        batch.discard_masses()
    else:
        batch.work.add_done_callback(lambda _: batch.discard_masses())


def _paused_tasks(batch: Batch, loop: LoopState, is_moving: np.ndarray) -> list[int]:
    """Take in the outcome of a batch's call, and give the indices of its tasks that have paused."""
    batch.states = loop
    batch.work = None
    return [index for index, row in batch.rows.items() if not is_moving[row]]


@np.errstate(all="ignore")  # The driver deals with a task that has broken down.
def _refreshed(state: MultiplicativeState, batch: Batch) -> MultiplicativeState:
    """A task's state, brought up to date with its row of this batch."""
    row = batch.rows[state.index]
    sums = batch.states.sums[row]
    return MultiplicativeState(
        index=state.index,
        iterations=int(batch.states.iterations[row]),
        rejections=state.rejections,
        batch=batch,
        moments=Moments.from_sums(sums / sums[-1, -1]),
    )
