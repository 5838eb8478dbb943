"""The multiplicative method for many values of t at once: it deals them out to batches."""

from collections.abc import Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, field

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from ..base.devices import core_count
from ..certificates.verdicts import Verdict
from ..criteria import Moments
from ..designs import Design
from ..spaces.masses import Masses
from .batches import Batch, MeshBatch, ThreadedBatch
from .dense import dense_results
from .iteration import Lane
from .placement import place
from .problem import Method, Pause, Problem, Saved

# Points that one compiled call may visit: about a tenth of a second, so Ctrl-C stays quick.
_CHUNK = {"cpu": 2**25, "other": 2**32}
# What the small algebra of one step costs, in points.
_OVERHEAD = {"cpu": 2**10, "other": 2**20}


@dataclass(eq=False)
class _Crew:
    """A batch, the state of its lanes, and the slot that each busy lane serves."""

    batch: Batch
    lanes: Lane
    slots: dict[int, int] = field(default_factory=dict)
    work: Future[tuple[Lane, np.ndarray]] | None = None


class Multiplicative(Method):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.epsilon = float(np.finfo(problem.dtype).eps)
        self.patience = 32 if problem.dtype == np.float32 else 256
        self.scan_devices = problem.devices
        self._placement = placement = place(problem)
        self._platform = "cpu" if problem.devices[0].platform == "cpu" else "other"
        self._kernel = problem.space.kernel(problem.devices[0].platform, problem.dtype)
        if jax.process_count() == 1:
            everywhere = NamedSharding(placement.mesh, PartitionSpec())
            self._kernel = jax.device_put(self._kernel, everywhere)
        self._pool = ThreadPoolExecutor(placement.workers)
        self._part_pool = ThreadPoolExecutor(core_count())
        self._crews = [self._new_crew(placement.lanes_per_device) for _ in range(placement.workers)]
        self.slots = sum(crew.batch.width for crew in self._crews)
        # Neighbouring slots go to different crews, so that a short grid uses every core.
        self._seats = {
            slot: (self._crews[slot % placement.workers], slot // placement.workers)
            for slot in range(self.slots)
        }

    def start(self, slot: int, t: float) -> Pause:
        problem = self.problem
        self._seat(slot, self._first_lane(t), problem.start_masses, problem.start_total)
        return Pause(slot, 0, problem.start_moments)

    def resume(self, slot: int, verdict: Verdict, earliest: int, until: int) -> None:
        crew, lane = self._seats[slot]
        crew.lanes.witness[lane] = self.problem.space.rows(verdict.scan.ids)[0]
        crew.lanes.scanned_at[lane] = earliest
        crew.lanes.until[lane] = until

    def advance(self) -> list[Pause]:
        self._disband_thin_crews()
        busy = [crew for crew in self._crews if crew.slots]
        if self._placement.workers == 1:
            # In a fixed order, as other processes expect; and off this thread, which hears Ctrl-C.
            done = [(crew, self._pool.submit(self._work, crew).result()) for crew in busy]
            return [pause for crew, outcome in done for pause in self._pauses(crew, *outcome)]
        for crew in busy:
            crew.work = crew.work or self._pool.submit(self._work, crew)
        wait([crew.work for crew in busy if crew.work], return_when=FIRST_COMPLETED)
        pauses = []
        for crew in busy:
            if crew.work is not None and crew.work.done():
                pauses += self._pauses(crew, *crew.work.result())
                crew.work = None
        return pauses

    def results(self, pause: Pause) -> Iterator[Design]:
        crew, lane = self._seats[pause.slot]
        masses, t = crew.batch.masses(lane), float(crew.lanes.t[lane])
        return dense_results(self.problem, masses, t, self._placement.keeps_masses)

    def release(self, slot: int) -> None:
        crew, lane = self._seats[slot]
        del crew.slots[lane]
        crew.lanes.until[lane] = 0

    def save(self, slot: int) -> Saved:
        state, masses = self._state(slot)
        return state._asdict() | masses.entries(self.problem.space.extent)

    def restore(self, slot: int, t: float, saved: Saved) -> None:
        masses = Masses.from_entries(saved)
        self._seat(slot, Lane(*(saved[name] for name in Lane._fields)), masses, 1.0)

    def close(self) -> None:
        for pool in (self._pool, self._part_pool):
            pool.shutdown(wait=False, cancel_futures=True)
        self._crews.clear()
        self._seats.clear()

    def _work(self, crew: _Crew) -> tuple[Lane, np.ndarray]:
        placement, platform = self._placement, self._platform
        lanes = crew.batch.width // placement.mesh.shape["t"]
        steps = _CHUNK[platform] // (lanes * placement.step_cost + _OVERHEAD[platform])
        with jax.enable_x64(True):
            return crew.batch.advance(crew.lanes, max(1, steps))

    def _pauses(self, crew: _Crew, lanes: Lane, moving: np.ndarray) -> list[Pause]:
        crew.lanes = lanes
        with np.errstate(all="ignore"):  # The driver deals with a lane that has broken down.
            return [
                Pause(slot, int(lanes.iterations[k]), Moments.from_sums(lanes.sums[k] / total))
                for k, slot in crew.slots.items()
                if not moving[k]
                for total in [lanes.sums[k, -1, -1]]
            ]

    def _disband_thin_crews(self) -> None:
        """Move the last runs of a wide batch to narrow ones, so finished lanes cost nothing."""
        groups = self._placement.mesh.shape["t"]
        for crew in list(self._crews):
            thin = 0 < len(crew.slots) <= self._placement.few_lanes * groups < crew.batch.width
            if thin and crew.batch.width > groups and crew.work is None:
                self._crews.remove(crew)
                for number, slot in enumerate(crew.slots.values()):
                    if number % groups == 0:
                        self._crews.append(self._new_crew(1))
                    state, masses = self._state(slot)
                    self._seats[slot] = self._crews[-1], number % groups
                    self._seat(slot, state, masses.whole(self.problem.space.extent), 1.0)

    def _state(self, slot: int) -> tuple[Lane, Masses]:
        crew, lane = self._seats[slot]
        lanes = crew.lanes if crew.work is None else crew.work.result()[0]
        return Lane(*(np.array(column[lane]) for column in lanes)), crew.batch.masses(lane)

    def _seat(self, slot: int, state: Lane, masses: Masses, scale: float) -> None:
        crew, lane = self._seats[slot]
        crew.batch.load(lane, masses, scale)
        crew.slots[lane] = slot
        for column, value in zip(crew.lanes, state, strict=True):
            column[lane] = value

    def _new_crew(self, lanes_per_device: int) -> _Crew:
        problem, placement = self.problem, self._placement
        batch: Batch
        if placement.part_slabs:
            batch = ThreadedBatch(problem, self._kernel, placement.part_slabs, self._part_pool)
        else:
            batch = MeshBatch(problem, self._kernel, placement.mesh, lanes_per_device)
        return _Crew(batch, Lane(*(np.stack([x] * batch.width) for x in self._first_lane(0.0))))

    def _first_lane(self, t: float) -> Lane:
        mean, covariance = self.problem.start_moments
        extended = np.append(mean, 1)
        sums = np.outer(extended, extended)
        sums[:-1, :-1] += covariance
        count = np.int64(0)
        return Lane(t, sums, 0 * sums, -np.inf, 1.0, count, count, count, 0 * mean)
