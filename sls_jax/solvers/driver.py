"""The one loop that runs every iterative method, and decides when a run has ended and why."""

import time
from collections import deque
from contextlib import nullcontext
from dataclasses import dataclass
from itertools import islice

import numpy as np

from ..base.algebra import Array
from ..base.checks import ProgressCallback
from ..base.cluster import process_count, true_in_any_process
from ..base.termination import DeferredTermination
from ..certificates.interface import OptimalityGap, t_too_close_to_one_error
from ..criteria.moments import Moments, information
from ..designs.design import Design
from .checkpoint import Checkpoint
from .method import MOST_AHEAD, Method, Pause, Saved
from .results import best_results
from .solutions import Interrupted, Solution, Sweep, format_t

# In units of the rounding error: a gap that may be noise, and a change in H that is none.
_NOISY_GAP, _NO_CHANGE = 1000, 8
# A larger relative error in a mean over a region is that of the quadrature.
_NOT_ROUNDING = 1e-9
_WATCHED = ("watch.next_check", "watch.gap", "watch.matrix")


@dataclass
class _Watch:
    """How a run stood at the last check for progress."""

    next_check: int = 0
    gap: float = np.inf
    matrix: Array | None = None


class Driver:
    def __init__(
        self, method: Method, checkpoint: Checkpoint | None, progress: ProgressCallback | None
    ) -> None:
        self.method, self.problem, self.certifier = method, method.problem, method.problem.certifier
        self.checkpoint, self.progress = checkpoint, progress
        self.finished = checkpoint.finished if checkpoint else {}
        self.stored = checkpoint.running if checkpoint else {}
        self.running: dict[int, _Watch] = {}
        self.detail, self.termination = "", DeferredTermination()
        self.waiting = deque(x for x in self.problem.order.tolist() if x not in self.finished)

    def run(self) -> Sweep:
        try:
            with self.termination.postponed() if self.checkpoint else nullcontext():
                self._loop()
        except KeyboardInterrupt:
            if self.checkpoint and process_count() == 1:  # The others may be gone already.
                self.checkpoint.save_finished(self._lasting())
            raise Interrupted(self._solutions()) from None
        finally:
            self.method.close()
        return self._solutions()

    def _loop(self) -> None:
        self._report()
        while self.waiting or self.running:
            self._fill()
            if self.checkpoint:
                self._keep(self.checkpoint)
            if self._is_late():
                return self._cut_short()
            if self.problem.options.is_joint:
                true_in_any_process(
                    False
                )  # A process that has failed says so here, and leaves none waiting.
            self._judge(self.method.advance() if self.running else [])
        if self.checkpoint:
            self.checkpoint.save_finished(self.finished)

    def _keep(self, checkpoint: Checkpoint) -> None:
        """Save if it is time to, or if any process was asked to terminate."""
        if true_in_any_process(self.termination.is_pending) or checkpoint.is_due(
            len(self.finished)
        ):
            with self.termination.saving():
                checkpoint.save(self.finished, self._snapshots())
            if true_in_any_process(self.termination.is_pending):
                self.termination.deliver()

    def _fill(self) -> None:
        """Give the method as many runs as it takes."""
        while self.waiting and len(self.running) < self.method.capacity:
            if not self.stored and self._follow():
                if self._is_late():
                    return
                continue
            pauses = []
            while self.waiting and len(self.running) < self.method.capacity:
                run = self.waiting.popleft()
                if (saved := self.stored.pop(run, None)) is None:
                    self.running[run] = _Watch()
                    pauses.append(self.method.start(run))
                else:
                    check, gap, matrix = (saved.pop(name) for name in _WATCHED)
                    self.running[run] = _Watch(int(check), float(gap), matrix)
                    self.method.restore(run, saved)
            self._judge(pauses)
            if self._is_late():
                return

    def _follow(self) -> bool:
        """Certify in one pass what the method offers for the next runs, and say if any held."""
        ahead = list(islice(self.waiting, MOST_AHEAD))
        if not (offers := self.method.follow(ahead)):
            return False
        verdicts = self.certifier.certify(
            [x for x, _ in offers.values()], self.problem.ts[list(offers)]
        )
        for (run, (design, steps)), verdict in zip(offers.items(), verdicts, strict=True):
            if self._holds(verdict):
                self._record(run, design, verdict, "converged", steps)
        left = [run for run in (self.waiting.popleft() for _ in ahead) if run not in self.finished]
        self.waiting.extendleft(reversed(left))
        self._report()
        return len(left) < len(ahead)

    def _judge(self, pauses: list[Pause], is_late: bool = False) -> None:
        """Finish each run that should stop, unless its design misses a tolerance that it met."""
        problem, method, ending = self.problem, self.method, []
        for pause, verdict in zip(pauses, self._estimates(pauses), strict=True):
            t = float(problem.ts[pause.run])
            self.detail = f"t = {format_t(t)}: step {pause.iterations:,}, gap {verdict.gap:.1e}"
            status = self._reason_to_stop(self.running[pause.run], pause, verdict, t)
            if status := "time_limit" if is_late and status in (None, "converged") else status:
                ending.append((pause, verdict, status))
            else:
                self._resume(pause, verdict, pause.iterations)
        results = best_results(
            method, [(x, verdict) for x, verdict, _ in ending], self._report_scan
        )
        for (pause, verdict, status), (design, final, is_own) in zip(ending, results, strict=True):
            if self._holds(final):
                status = "converged"
            elif not is_own and status not in ("time_limit", "max_iter"):
                # A run that a limit cut short may have nothing to offer yet, with H sound.
                status = "singular"
            elif status == "converged":
                # It missed by its rounding, so it is not worth judging again at the next step.
                self._resume(pause, verdict, pause.iterations + pause.iterations // 64)
                continue
            elif status == "stalled" and self._holds(verdict):
                status = "rounding"
            self._record(pause.run, design, final, status, min(pause.iterations, problem.max_iter))
            del self.running[pause.run]
            method.release(pause.run)
            self._report()
        self._report()

    def _estimates(self, pauses: list[Pause]) -> list[OptimalityGap]:
        if not pauses:
            return []
        moments = Moments(*map(np.stack, zip(*(pause.moments for pause in pauses), strict=True)))
        ts = self.problem.ts[[pause.run for pause in pauses]]
        return self.certifier.estimate(moments, ts, self.method.scan_size, self._report_scan)

    def _resume(self, pause: Pause, verdict: OptimalityGap, earliest: int) -> None:
        until = min(self.running[pause.run].next_check, self.problem.max_iter)
        self.method.resume(pause.run, verdict, earliest, until)

    def _record(
        self, run: int, design: Design, verdict: OptimalityGap, status: str, steps: int
    ) -> None:
        problem = self.problem
        if problem.space.unresolved_reason is not None:
            status = status if status == "time_limit" else "unresolved"
            verdict = verdict._replace(efficiency_bound=0.0)
        elif (
            status == "stalled"
            and verdict.gap <= 100 * problem.space.row_rounding_error * verdict.bound
        ):
            status = "rounding"
        elif status == "rounding" and problem.noise > max(problem.space.noise, _NOT_ROUNDING):
            status = "unresolved"
        figures = verdict.value, verdict.gap, verdict.efficiency_bound
        about = float(problem.ts[run]), problem.criterion.name, problem.method
        self.finished[run] = Solution(
            *about,
            *figures,
            status,
            steps,
            design,
            problem.origin,
            self.certifier.certificate_kind(design),
        )

    def _is_late(self) -> bool:
        """Processes that work together get the same answer."""
        if self.problem.deadline == np.inf:
            return False
        is_late = time.monotonic() > self.problem.deadline
        return true_in_any_process(is_late) if self.problem.options.is_joint else is_late

    def _cut_short(self) -> None:
        """A checkpoint keeps these runs as unfinished, so the same call can go on with them."""
        if self.checkpoint:
            self.checkpoint.save(self.finished, self._snapshots())
        self._judge(self.method.halt() if self.running else [], is_late=True)
        design = self.method.fallback() if self.waiting else None
        while design and (
            runs := [self.waiting.popleft() for _ in range(min(256, len(self.waiting)))]
        ):
            verdicts = self.certifier.certify(
                [design] * len(runs), self.problem.ts[runs], self._report_scan
            )
            for run, verdict in zip(runs, verdicts, strict=True):
                if verdict.singular:
                    raise t_too_close_to_one_error(float(self.problem.ts[run]))
                self._record(
                    run, design, verdict, "converged" if self._holds(verdict) else "time_limit", 0
                )

    def _lasting(self) -> dict[int, Solution]:
        return {run: each for run, each in self.finished.items() if each.status != "time_limit"}

    def _reason_to_stop(
        self, watch: _Watch, pause: Pause, verdict: OptimalityGap, t: float
    ) -> str | None:
        if verdict.singular:
            return "singular"
        # A tolerance below the method's rounding is given up as soon as the gap reaches that.
        rounding = self.method.epsilon * verdict.bound
        stalled = pause.stuck or (
            verdict.gap <= _NO_CHANGE * rounding
            and self.problem.tolerance.limit(verdict.bound) < rounding
        )
        if pause.iterations >= watch.next_check:
            matrix, epsilon = information(pause.moments, t), self.method.epsilon
            if watch.matrix is not None and verdict.gap >= 0.9 * watch.gap:
                change = np.abs(matrix - watch.matrix).max() / np.abs(matrix).max()
                stalled |= (
                    change <= _NO_CHANGE * epsilon + self.method.drift * verdict.gap / verdict.bound
                )
                stalled |= verdict.gap <= _NOISY_GAP * rounding
            watch.gap, watch.matrix = min(watch.gap, verdict.gap), matrix
            watch.next_check = pause.iterations + max(self.method.patience, pause.iterations // 2)
        if pause.iterations >= self.problem.max_iter:
            return "max_iter"
        if stalled:
            return "stalled"
        return "converged" if self._holds(verdict) else None

    def _holds(self, verdict: OptimalityGap) -> bool:
        return self.problem.tolerance.holds(verdict)

    def _report_scan(self, share: float) -> None:
        self._report(f", certifying {share:.0%}" if share < 1 else "")

    def _snapshots(self) -> dict[int, Saved]:
        snapshots = {}
        for run, watch in self.running.items():
            marks = dict(zip(_WATCHED, (watch.next_check, watch.gap, watch.matrix), strict=True))
            snapshots[run] = self.method.save(run) | {k: np.asarray(v) for k, v in marks.items()}
        return snapshots

    def _report(self, suffix: str = "") -> None:
        if self.progress is not None:
            self.progress(len(self.finished), len(self.problem.ts), self.detail + suffix)

    def _solutions(self) -> Sweep:
        return Sweep(self.finished[run] for run in sorted(self.finished))
