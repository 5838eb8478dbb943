"""The multiplicative method for many values of t at once: it deals the runs out to batches."""

from collections.abc import Iterator
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from ...base.hardware import core_count
from ...certificates.interface import OptimalityGap
from ...criteria.moments import Moments
from ...designs.design import Design
from ..dense import dense_results, even_design
from ..method import Method, Pause, Saved
from ..problem import Problem
from .accelerated import AcceleratedUpdate
from .batch import Batch
from .iteration import LoopState, UpdateRule
from .mesh import MeshBatch, connect
from .paper import PaperUpdate
from .placement import choose_placement
from .threads import ThreadedBatch

# Points that one compiled call may visit: about a tenth of a second, so Ctrl-C stays quick.
_CHUNK = {"cpu": 2**25, "other": 2**32}
# What the small algebra of one step costs, in points.
_OVERHEAD = {"cpu": 2**10, "other": 2**20}


class Multiplicative(Method):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        dtype, platform = problem.options.precision, problem.platform
        self.epsilon, self.patience = float(np.finfo(dtype).eps), 32 if dtype == np.float32 else 256
        is_even = problem.is_symmetric and problem.store.is_lattice
        self._rule: UpdateRule = (
            AcceleratedUpdate(is_even) if problem.options.accelerate else PaperUpdate()
        )
        self.drift = 1e-6 if problem.options.accelerate else 0.0
        self._placement = placement = choose_placement(problem)
        problem.require_regular_start()
        self._platform = "cpu" if platform == "cpu" else "other"
        self._kernel = problem.store.kernel(platform, dtype)
        if jax.process_count() == 1:
            everywhere = NamedSharding(placement.mesh, PartitionSpec())
            self._kernel = jax.device_put(self._kernel, everywhere)
        else:
            connect(problem.devices)
        self._pool, self._part_pool = map(ThreadPoolExecutor, (placement.workers, core_count()))
        self._batches = [self._new_batch() for _ in range(placement.workers)]
        self.capacity = sum(batch.width for batch in self._batches)

    def start(self, run: int) -> Pause:
        self._emptiest().start(run)
        return Pause(run, 0, self.problem.start_moments)

    def resume(self, run: int, verdict: OptimalityGap, earliest: int, until: int) -> None:
        batch = self._batch_of(run)
        states, row = batch.states, batch.rows[run]
        states.witness[row] = self.problem.store.rows(verdict.worst_points.ids)[0]
        states.scanned_at[row], states.until[row] = earliest, until

    def advance(self) -> list[Pause]:
        self._empty_thin_batches()
        busy = [batch for batch in self._batches if batch.rows]
        if self._placement.workers == 1:
            # In a fixed order, as other processes expect; and off this thread, which hears Ctrl-C.
            done = [(batch, self._pool.submit(self._work, batch).result()) for batch in busy]
            return [pause for batch, outcome in done for pause in _pauses(batch, *outcome)]
        for batch in busy:
            batch.work = batch.work or self._pool.submit(self._work, batch)
        wait([batch.work for batch in busy if batch.work], return_when=FIRST_COMPLETED)
        return [
            pause
            for batch in busy
            if batch.work and batch.work.done()
            for pause in _pauses(batch, *batch.work.result())
        ]

    def halt(self) -> list[Pause]:
        pauses = []
        for batch in (batch for batch in self._batches if batch.rows):
            if batch.work is not None:
                batch.states = batch.work.result()[0]
            batch.states.until[:] = 0
            moving = np.ones(1, bool)
            while moving.any():  # A step that lowered phi is still to be undone.
                batch.states, moving = batch.advance(1)
            pauses += _pauses(batch, batch.states, moving)
        return pauses

    def results(self, pause: Pause) -> Iterator[Design]:
        problem, run, batch = self.problem, pause.run, self._batch_of(pause.run)
        if problem.is_symmetric and problem.store.is_lattice:
            return iter([even_design(problem, batch.class_totals(run))])
        return dense_results(problem, batch.masses(run), problem.ts[run], batch.exact_sums(run))

    def release(self, run: int) -> None:
        batch = self._batch_of(run)
        batch.states.until[batch.rows.pop(run)] = 0

    def save(self, run: int) -> Saved:
        return self._batch_of(run).save(run)

    def restore(self, run: int, saved: Saved) -> None:
        self._emptiest().restore(run, saved)

    def close(self) -> None:
        for pool in (self._pool, self._part_pool):
            pool.shutdown(wait=False, cancel_futures=True)
        self._batches.clear()

    def _batch_of(self, run: int) -> Batch:
        return next(batch for batch in self._batches if run in batch.rows)

    def _emptiest(self) -> Batch:
        """So that a short grid uses every core. A batch that is at work has no row to give."""
        return min(self._batches, key=lambda x: (x.work is not None, len(x.rows) / x.width))

    def _work(self, batch: Batch) -> tuple[LoopState, np.ndarray]:
        cost = batch.cost + _OVERHEAD[self._platform]
        with jax.enable_x64(True):
            return batch.advance(max(1, _CHUNK[self._platform] // cost))

    def _empty_thin_batches(self) -> None:
        """Move the last runs to narrow batches, so that no row is empty and no device idle."""
        for batch in list(self._batches):
            mesh = self._placement.mesh_for_last_tasks(len(batch.rows), batch.width, batch.groups)
            if mesh is not None and batch.work is None and isinstance(batch, MeshBatch):
                self._batches.remove(batch)
                for number, run in enumerate(batch.rows):
                    if number % mesh.shape["t"] == 0:
                        narrow = MeshBatch(self.problem, self._kernel, self._rule, mesh, 1)
                        self._batches.append(narrow)
                    narrow.adopt(run, batch)

    def _new_batch(self) -> Batch:
        placement, parts = self._placement, (self.problem, self._kernel, self._rule)
        if placement.part_slabs:
            return ThreadedBatch(*parts, placement.part_slabs, self._part_pool)
        return MeshBatch(*parts, placement.mesh, placement.tasks_per_device)


def _pauses(batch: Batch, states: LoopState, moving: np.ndarray) -> list[Pause]:
    batch.states, batch.work = states, None
    with np.errstate(all="ignore"):  # The driver deals with a run that has broken down.
        return [
            Pause(run, int(states.iterations[row]), Moments.from_sums(sums / sums[-1, -1]))
            for run, row in batch.rows.items()
            if not moving[row]
            for sums in [states.sums[row]]
        ]
