"""The one loop that drives every iterative solver, and decides when a task has ended and why.

A task is the work on one t. The driver starts tasks in rising order of t. After a task's steps it
*examines* the task: it estimates the optimality gap in plain float64. When the estimate meets the
tolerance or the task must stop, it certifies the design, which also allows for rounding. The driver
owns the limits on steps and time, the status, the reports of progress, and the checkpoints.

A route may have a *shortcut*, which solves many tasks at once. The driver tries that first, and
gives the solver only the tasks whose designs it could not certify.
"""

import time
from collections import deque
from contextlib import nullcontext
from dataclasses import replace
from typing import Generic, NamedTuple

import numpy as np

from ..base.checks import ProgressCallback
from ..base.cluster import process_count, true_in_any_process
from ..base.termination import DeferredTermination
from ..certificates.interface import OptimalityGap, t_too_close_to_one_error
from ..criteria.moments import Moments
from ..designs.design import Design
from .checkpoint import Checkpoint
from .interface import Arrays, Solver, StateT
from .route import Route
from .solutions import Interrupted, Solution, Sweep, format_t
from .stopping import (
    CertifiedDesign,
    ExaminedTask,
    ProgressMonitor,
    best_designs,
    final_status,
    solution_of,
)

# The shortcut gets the grid of t in stretches of this length.
_STRETCH = 1024
# How many tasks that there was no time to start are certified together.
_FALLBACK_BATCH = 256


class _Task(NamedTuple, Generic[StateT]):
    """A task in progress."""

    state: StateT
    monitor: ProgressMonitor


class Driver(Generic[StateT]):
    """Solves all the tasks of a route, with one solver.

    Attributes:
        scenario_weights: For a maximin problem, the weights of the scenarios with which the last
            finished design was certified. None if the solver chose no weights.
    """

    def __init__(
        self,
        route: Route,
        solver: Solver[StateT],
        checkpoint: Checkpoint | None,
        progress: ProgressCallback | None,
    ) -> None:
        self.scenario_weights: np.ndarray | None = None
        self._route = route
        self._working = route.working
        self._solver = solver
        self._scheduler = solver.scheduler()
        self._checkpoint = checkpoint
        self._progress = progress
        self._termination = DeferredTermination()
        self._detail = ""
        # Each task is known by its index, and is finished, in progress or waiting. A waiting task
        # may have a saved state.
        self._finished = checkpoint.finished if checkpoint else {}
        self._saved = checkpoint.unfinished if checkpoint else {}
        self._active: dict[int, _Task[StateT]] = {}
        order = self._working.order.tolist()
        self._waiting = deque(index for index in order if index not in self._finished)
        self._last_finished: StateT | None = None
        self._untried_stretches = deque(
            order[first : first + _STRETCH] for first in range(0, len(order), _STRETCH)
        )

    def solve(self) -> Sweep:
        """The solutions of all the tasks. Ctrl-C raises `Interrupted`, with those that finished."""
        try:
            with self._termination.postponed() if self._checkpoint else nullcontext():
                self._loop()
        except KeyboardInterrupt:
            if self._checkpoint and process_count() == 1:  # Other processes may be gone already.
                self._checkpoint.save_finished(self._finished_in_time())
            raise Interrupted(self._solutions()) from None
        finally:
            self._scheduler.close()
        return self._solutions()

    def _loop(self) -> None:
        """Start tasks, step them and examine them, until all have ended or the time is up."""
        self._report()
        while self._waiting or self._active:
            self._start_tasks()
            if self._checkpoint:
                self._save_if_due(self._checkpoint)
            if self._is_out_of_time():
                self._end_all_tasks()
                return
            if self._working.options.is_collective:
                # A process that has failed says so here, and leaves none waiting for it.
                true_in_any_process(False)
            self._step_tasks()
        if self._checkpoint:
            self._checkpoint.save_finished(self._finished)

    def _step_tasks(self) -> None:
        """Step the tasks in progress, and examine those that are ready for it."""
        stepped = self._scheduler.step(self._states()) if self._active else []
        self._update(stepped)
        self._examine([state for state in stepped if not state.is_busy])

    def _start_tasks(self) -> None:
        """Start as many waiting tasks as the scheduler has room for."""
        while self._can_start_task():
            # A saved state must go on as it began, so the shortcut waits until none is left.
            if self._saved or not self._try_shortcut():
                new_states = []
                while self._can_start_task():
                    index = self._waiting.popleft()
                    if index in self._saved:
                        self._active[index] = self._restored_task(index)
                    else:
                        state = self._solver.init(index, self._last_finished)
                        self._last_finished = None  # Its arrays may be large.
                        self._active[index] = _Task(state, ProgressMonitor())
                        new_states.append(state)
                self._examine(new_states)
            if self._is_out_of_time():
                return

    def _can_start_task(self) -> bool:
        return bool(self._waiting) and len(self._active) < self._scheduler.capacity

    def _restored_task(self, index: int) -> _Task[StateT]:
        """A task as the checkpoint holds it: examined already, and ready for its next step."""
        arrays = self._saved.pop(index)
        return _Task(self._solver.restore(index, arrays), ProgressMonitor.from_arrays(arrays))

    def _try_shortcut(self) -> bool:
        """Certify what the route's shortcut finds for the next tasks, and say if any converged."""
        if self._route.shortcut is None:
            return False
        stretch = self._next_untried_stretch()
        if not stretch:
            return False
        found = [task for task in self._route.shortcut(stretch) if task[0] not in self._finished]
        if not found:
            return False
        indices, designs, steps = zip(*found, strict=True)
        gaps = self._route.certifier.certify(designs, self._working.ts[list(indices)])
        for index, design, count, optimality in zip(indices, designs, steps, gaps, strict=True):
            if self._working.tolerance.is_met_by(optimality):
                self._record(index, design, optimality, "converged", count)
        # Take the finished tasks out of the queue, and leave the others in their order.
        ahead = [self._waiting.popleft() for _ in range(min(len(stretch), len(self._waiting)))]
        unfinished = [index for index in ahead if index not in self._finished]
        self._waiting.extendleft(reversed(unfinished))
        self._report()
        return len(unfinished) < len(ahead)

    def _next_untried_stretch(self) -> list[int]:
        """The stretch of the grid that holds the next task, or nothing if it has been tried.

        Each stretch is tried once, and whole, so that a resumed sweep gets the same designs.
        """
        stretches = self._untried_stretches
        while stretches and all(index in self._finished for index in stretches[0]):
            stretches.popleft()
        if stretches and self._waiting[0] in stretches[0]:
            return stretches.popleft()
        return []

    def _examine(self, states: list[StateT], is_out_of_time: bool = False) -> None:
        """Estimate the gap of each state, and then steer its task or end it."""
        ending = []
        statuses = []
        for task in self._with_estimates(states):
            status = self._reason_to_stop(task)
            if is_out_of_time and status in (None, "converged"):
                status = "time_limit"  # It becomes "converged" again if the certificate holds.
            if status is None:
                self._steer(task.state, task.estimate, task.state.iterations)
            else:
                ending.append(task)
                statuses.append(status)
        results = best_designs(self._route, self._solver, ending, self._report_scan)
        for task, result, status in zip(ending, results, statuses, strict=True):
            self._end_or_continue(task, result, status)
        self._report()

    def _with_estimates(self, states: list[StateT]) -> list[ExaminedTask[StateT]]:
        """The states with their moments and their estimated gaps, from one batch of scans."""
        if not states:
            return []
        moments = [self._solver.moments(state) for state in states]
        batch = Moments(*map(np.stack, zip(*moments, strict=True)))
        ts = self._working.ts[[state.index for state in states]]
        # Only a robust problem has scenario weights, and it has just one task.
        certifier = self._route.certifier.with_scenario_weights(states[0].scenario_weights)
        estimates = certifier.estimate(batch, ts, self._solver.traits.scan_size, self._report_scan)
        return list(map(ExaminedTask, states, ts.tolist(), moments, estimates))

    def _reason_to_stop(self, task: ExaminedTask[StateT]) -> str | None:
        """The status with which a task should end, by its estimate; or None if it should go on.

        This also updates the task's monitor, and the text of the next report of progress.
        """
        state = task.state
        self._detail = (
            f"t = {format_t(task.t)}: step {state.iterations:,}, gap {task.estimate.gap:.1e}"
        )
        if task.estimate.singular:
            return "singular"
        monitor = self._active[state.index].monitor
        has_stalled = monitor.has_stalled(task, self._solver.traits, self._working.tolerance)
        if state.iterations >= self._working.max_iter:
            return "max_iter"
        if has_stalled:
            return "stalled"
        return "converged" if self._working.tolerance.is_met_by(task.estimate) else None

    def _end_or_continue(
        self, task: ExaminedTask[StateT], result: CertifiedDesign, reason: str
    ) -> None:
        """End a task with its certified design, unless more steps may yet make that converge."""
        state = task.state
        status = final_status(reason, task.estimate, result, self._working.tolerance)
        if status is None:
            # The estimate met the tolerance, and the certificate did not. One more step would
            # hardly change that, so the next attempt may wait for a 64th more steps.
            state = replace(state, rejections=state.rejections + 1)
            self._steer(state, task.estimate, state.iterations + state.iterations // 64)
            return
        steps = min(state.iterations, self._working.max_iter)
        self._record(state.index, result.design, result.optimality, status, steps)
        self.scenario_weights = result.scenario_weights
        self._last_finished = state
        del self._active[state.index]
        self._scheduler.release(state)
        self._report()

    def _steer(self, state: StateT, estimate: OptimalityGap, earliest: int) -> None:
        """Pass an estimate to the solver, with the range of steps in which to examine it again."""
        latest = min(self._active[state.index].monitor.next_check, self._working.max_iter)
        self._update([self._solver.steer(state, estimate, earliest, latest)])

    def _update(self, states: list[StateT]) -> None:
        for state in states:
            self._active[state.index] = _Task(state, self._active[state.index].monitor)

    def _record(
        self, index: int, design: Design, optimality: OptimalityGap, status: str, steps: int
    ) -> None:
        self._finished[index] = solution_of(self._route, index, design, optimality, status, steps)

    def _is_out_of_time(self) -> bool:
        """Whether the deadline has passed. Processes that work together get the same answer."""
        if self._working.deadline == np.inf:
            return False
        is_late = time.monotonic() > self._working.deadline
        return true_in_any_process(is_late) if self._working.options.is_collective else is_late

    def _end_all_tasks(self) -> None:
        """Give every task the best design so far, with its certificate, since the time is up.

        A checkpoint keeps these tasks as unfinished, so the same call can go on with them.
        """
        if self._checkpoint:
            self._checkpoint.save(self._finished, self._saved_states())
        halted = self._scheduler.halt(self._states()) if self._active else []
        self._examine(halted, is_out_of_time=True)
        if not self._waiting:
            return
        design = self._solver.fallback(self._last_finished)
        waiting = list(self._waiting)
        for first in range(0, len(waiting), _FALLBACK_BATCH):
            indices = waiting[first : first + _FALLBACK_BATCH]
            ts = self._working.ts[indices]
            gaps = self._route.certifier.certify([design] * len(indices), ts, self._report_scan)
            for index, t, optimality in zip(indices, ts.tolist(), gaps, strict=True):
                if optimality.singular:
                    raise t_too_close_to_one_error(t)
                is_met = self._working.tolerance.is_met_by(optimality)
                self._record(index, design, optimality, "converged" if is_met else "time_limit", 0)

    def _save_if_due(self, checkpoint: Checkpoint) -> None:
        """Save if it is time to, or if any process was asked to terminate."""
        termination = self._termination
        if true_in_any_process(termination.is_pending) or checkpoint.is_due(len(self._finished)):
            with termination.saving():
                checkpoint.save(self._finished, self._saved_states())
            if true_in_any_process(termination.is_pending):
                termination.deliver()

    def _saved_states(self) -> dict[int, Arrays]:
        return {
            index: self._solver.save(task.state) | task.monitor.to_arrays()
            for index, task in self._active.items()
        }

    def _states(self) -> list[StateT]:
        return [task.state for task in self._active.values()]

    def _finished_in_time(self) -> dict[int, Solution]:
        """The solutions that the time limit did not cut short, which need no more work."""
        return {
            index: solution
            for index, solution in self._finished.items()
            if solution.status != "time_limit"
        }

    def _solutions(self) -> Sweep:
        return Sweep(self._finished[index] for index in sorted(self._finished))

    def _report(self, suffix: str = "") -> None:
        if self._progress is not None:
            self._progress(len(self._finished), len(self._working.ts), self._detail + suffix)

    def _report_scan(self, fraction: float) -> None:
        self._report(f", certifying {fraction:.0%}" if fraction < 1 else "")
