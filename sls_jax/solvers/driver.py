"""The one loop that runs every iterative method, and decides when a run has ended and why."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from ..base.algebra import Array
from ..base.checks import Progress
from ..base.devices import process_count
from ..certificates.interface import Verdict, too_close_to_one
from ..criteria.moments import information
from ..designs.design import Design
from ..spaces.interface import spread_design
from .checkpoint import Checkpoint
from .method import Method, Pause, Saved
from .solutions import Interrupted, Solution, Sweep, show_t

# In units of the rounding error: a gap that may be noise, and a change in H that is none.
_NOISY_GAP, _NO_CHANGE = 1000, 8
_WATCHED = ("watch.next_check", "watch.gap", "watch.matrix")


@dataclass
class _Watch:
    """How a run stood at the last check for progress."""

    next_check: int = 0
    gap: float = np.inf
    matrix: Array | None = None


class Driver:
    def __init__(
        self, method: Method, checkpoint: Checkpoint | None, progress: Progress | None
    ) -> None:
        self.method, self.problem, self.certifier = method, method.problem, method.problem.certifier
        self.checkpoint, self.progress = checkpoint, progress
        self.finished = checkpoint.finished if checkpoint else {}
        self.stored = checkpoint.running if checkpoint else {}
        self.running: dict[int, _Watch] = {}
        self.detail = ""
        # In rising order of t, so that a method can start each run from its neighbour.
        order = np.argsort(self.problem.ts, kind="stable").tolist()
        self.waiting = deque(run for run in order if run not in self.finished)

    def run(self) -> Sweep:
        try:
            self._report()
            while self.waiting or self.running:
                while self.waiting and len(self.running) < self.method.capacity:
                    self._begin(self.waiting.popleft())
                if self.checkpoint and self.checkpoint.is_due(len(self.finished)):
                    self.checkpoint.save(self.finished, self._snapshots())
                for pause in self.method.advance() if self.running else ():
                    self._judge(pause)
                self._report()
            if self.checkpoint:
                self.checkpoint.save_finished(self.finished)
        except KeyboardInterrupt:
            if self.checkpoint and process_count() == 1:  # The others may be gone already.
                self.checkpoint.save_finished(self.finished)
            raise Interrupted(self._solutions()) from None
        finally:
            self.method.close()
        return self._solutions()

    def _begin(self, run: int) -> None:
        saved = self.stored.pop(run, None)
        if saved is None:
            self.running[run] = _Watch()
            self._judge(self.method.start(run))
        else:
            check, gap, matrix = (saved.pop(name) for name in _WATCHED)
            self.running[run] = _Watch(int(check), float(gap), matrix)
            self.method.restore(run, saved)

    def _judge(self, pause: Pause) -> None:
        watch, t = self.running[pause.run], float(self.problem.ts[pause.run])
        verdict = self.certifier.estimate(
            pause.moments, t, self.method.scan_size, self._report_scan
        )
        self.detail = f"t = {show_t(t)}: step {pause.iterations:,}, gap {verdict.gap:.1e}"
        status = self._reason_to_stop(watch, pause, verdict, t)
        if status is not None and self._finish(pause, verdict, status, t):
            del self.running[pause.run]
            self.method.release(pause.run)
            self._report()
        else:
            # A design that missed by its rounding is not worth judging again at the next step.
            earliest = pause.iterations + (0 if status is None else pause.iterations // 64)
            until = min(watch.next_check, self.problem.max_iter)
            self.method.resume(pause.run, verdict, earliest, until)

    def _reason_to_stop(
        self, watch: _Watch, pause: Pause, verdict: Verdict, t: float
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
                stalled |= change <= _NO_CHANGE * epsilon
                stalled |= verdict.gap <= _NOISY_GAP * rounding
            watch.gap, watch.matrix = min(watch.gap, verdict.gap), matrix
            watch.next_check = pause.iterations + max(self.method.patience, pause.iterations // 2)
        if pause.iterations >= self.problem.max_iter:
            return "max_iter"
        if stalled:
            return "stalled"
        return "converged" if self._holds(verdict) else None

    def _finish(self, pause: Pause, verdict: Verdict, status: str, t: float) -> bool:
        """Record the result, unless the design itself misses a tolerance that the loop met."""
        problem = self.problem
        best = None if verdict.singular else self._best_result(pause, t)
        if best is None:
            design = spread_design(problem.space, problem.start_masses)
            best, status = (design, self.certifier.certify(design, t)), "singular"
        design, final = best
        if final.singular:
            raise too_close_to_one(t)
        if self._holds(final):
            status = "converged"
        elif status == "converged":
            return False
        elif status == "stalled" and self._holds(verdict):
            status = "rounding"
        figures = final.value, final.gap, final.efficiency_bound, status, pause.iterations
        self.finished[pause.run] = Solution(
            t, problem.criterion.name, problem.method, *figures, design, problem.origin
        )
        return True

    def _best_result(self, pause: Pause, t: float) -> tuple[Design, Verdict] | None:
        """The first of the method's designs that meets the tolerance, or else the nearest."""
        tried, ceiling = [], None
        for design in self.method.results(pause):
            final = self.certifier.certify(design, t, self._report_scan)
            if self.problem.criterion.allows_singular and not self._holds(final):
                ceiling = ceiling or self.certifier.ceiling(pause.moments, t, self._report_scan)
                final = final.under(ceiling)
            if self._holds(final):
                return design, final
            tried += [] if final.singular else [(design, final)]
        return min(tried, key=lambda result: result[1].gap, default=None)

    def _holds(self, verdict: Verdict) -> bool:
        return not verdict.singular and bool(
            self.problem.tolerance.is_met(verdict.gap, verdict.bound)
        )

    def _report_scan(self, share: float) -> None:
        self._report(f", scanning {share:.0%}" if share < 1 else "")

    def _snapshots(self) -> dict[int, Saved]:
        snapshots = dict(self.stored)
        for run, watch in self.running.items():
            marks = dict(zip(_WATCHED, (watch.next_check, watch.gap, watch.matrix), strict=True))
            snapshots[run] = self.method.save(run) | {k: np.asarray(v) for k, v in marks.items()}
        return snapshots

    def _report(self, suffix: str = "") -> None:
        if self.progress is not None:
            self.progress(len(self.finished), len(self.problem.ts), self.detail + suffix)

    def _solutions(self) -> Sweep:
        return Sweep(self.finished[run] for run in sorted(self.finished))
