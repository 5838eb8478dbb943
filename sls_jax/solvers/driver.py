"""The one loop that runs every iterative method, and decides when a run has ended and why."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from ..base.checks import Progress
from ..base.devices import process_count
from ..certificates.verdicts import Verdict, examine, too_close_to_one
from ..criteria import Moments, information
from ..designs import Design
from ..solutions import Interrupted, Solution, Sweep, show_t
from ..spaces.spread import spread_design
from .checkpoint import Checkpoint
from .problem import Method, Pause, Saved

# In units of the rounding error: a gap that may be noise, and a change in H that is none.
_NOISY_GAP, _NO_CHANGE = 1000, 8
_WATCHED = ("watch.next_check", "watch.gap", "watch.matrix")


@dataclass
class _Run:
    """One value of t, and how it stood at the last check for progress."""

    index: int
    next_check: int = 0
    gap: float = np.inf
    matrix: np.ndarray | None = None


class Driver:
    def __init__(
        self, method: Method, checkpoint: Checkpoint | None, progress: Progress | None
    ) -> None:
        self.method, self.problem = method, method.problem
        self.checkpoint, self.progress = checkpoint, progress
        self.finished = checkpoint.finished if checkpoint else {}
        self.stored = checkpoint.running if checkpoint else {}
        self.running: dict[int, _Run] = {}
        self.free = list(reversed(range(method.slots)))
        self.detail = ""
        # In rising order of t, so that a method can start each run from its neighbour.
        order = np.argsort(self.problem.ts, kind="stable").tolist()
        self.waiting = deque(index for index in order if index not in self.finished)

    def run(self) -> Sweep:
        try:
            self._report()
            while self.waiting or self.running:
                while self.waiting and self.free:
                    self._begin(self.free.pop(), self.waiting.popleft())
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

    def _begin(self, slot: int, index: int) -> None:
        t = float(self.problem.ts[index])
        saved = self.stored.pop(index, None)
        if saved is None:
            self.running[slot] = _Run(index)
            self._judge(self.method.start(slot, t))
        else:
            check, gap, matrix = (saved.pop(name) for name in _WATCHED)
            self.running[slot] = _Run(index, int(check), float(gap), matrix)
            self.method.restore(slot, t, saved)

    def _judge(self, pause: Pause) -> None:
        run, problem = self.running[pause.slot], self.problem
        t = float(problem.ts[run.index])
        verdict = self._examine(pause.moments, t)
        self.detail = f"t = {show_t(t)}: step {pause.iterations:,}, gap {verdict.gap:.1e}"
        status = self._reason_to_stop(run, pause, verdict, t)
        if status is not None and self._finish(run, pause, verdict, status):
            del self.running[pause.slot]
            self.method.release(pause.slot)
            self.free.append(pause.slot)
            self._report()
        else:
            # A design that missed by its rounding is not worth judging again at the next step.
            earliest = pause.iterations + (0 if status is None else pause.iterations // 64)
            until = min(run.next_check, problem.max_iter)
            self.method.resume(pause.slot, verdict, earliest, until)

    def _reason_to_stop(self, run: _Run, pause: Pause, verdict: Verdict, t: float) -> str | None:
        if verdict.singular:
            return "singular"
        # A tolerance below the method's rounding is given up as soon as the gap reaches that.
        rounding = self.method.epsilon * verdict.bound
        stalled = pause.stuck or (
            verdict.gap <= _NO_CHANGE * rounding
            and self.problem.tolerance.limit(verdict.bound) < rounding
        )
        if pause.iterations >= run.next_check:
            matrix, epsilon = information(pause.moments, t), self.method.epsilon
            if run.matrix is not None and verdict.gap >= 0.9 * run.gap:
                change = np.abs(matrix - run.matrix).max() / np.abs(matrix).max()
                stalled |= change <= _NO_CHANGE * epsilon
                stalled |= verdict.gap <= _NOISY_GAP * rounding
            run.gap, run.matrix = min(run.gap, verdict.gap), matrix
            run.next_check = pause.iterations + max(self.method.patience, pause.iterations // 2)
        if pause.iterations >= self.problem.max_iter:
            return "max_iter"
        if stalled:
            return "stalled"
        return "converged" if self._holds(verdict) else None

    def _finish(self, run: _Run, pause: Pause, verdict: Verdict, status: str) -> bool:
        """Record the result, unless the design itself misses a tolerance that the loop met."""
        problem, t = self.problem, float(self.problem.ts[run.index])
        best = None if verdict.singular else self._best_result(pause, t)
        if best is None:
            design = spread_design(problem.space, problem.start_masses)
            best, status = (design, problem.judge.verdict(design, t)), "singular"
        design, final = best
        if final.singular:
            raise too_close_to_one(t)
        if self._holds(final):
            status = "converged"
        elif status == "converged":
            return False
        elif status == "stalled" and self._holds(verdict):
            status = "rounding"
        self.finished[run.index] = Solution(
            t=t,
            criterion=problem.criterion_name,
            method=problem.method,
            value=final.value,
            gap=final.gap,
            efficiency_bound=final.efficiency_bound,
            status=status,
            iterations=pause.iterations,
            design=design,
            _space=problem.space,
            _criterion=problem.given_criterion,
        )
        return True

    def _best_result(self, pause: Pause, t: float) -> tuple[Design, Verdict] | None:
        """The first of the method's designs that meets the tolerance, or else the nearest."""
        judge, tried, ceiling = self.problem.judge, [], None
        for design in self.method.results(pause):
            final = judge.verdict(design, t, self._report_scan)
            if judge.allows_singular and not self._holds(final):
                ceiling = ceiling or judge.dual_ceiling(pause.moments, t, self._report_scan)
                final = final.under(ceiling)
            if self._holds(final):
                return design, final
            tried += [] if final.singular else [(design, final)]
        return min(tried, key=lambda result: result[1].gap, default=None)

    def _holds(self, verdict: Verdict) -> bool:
        return not verdict.singular and self.problem.tolerance.is_met(verdict.gap, verdict.bound)

    def _examine(self, moments: Moments, t: float) -> Verdict:
        problem, method = self.problem, self.method
        return examine(
            problem.space,
            problem.criterion,
            moments,
            t,
            method.scan_size,
            method.scan_devices,
            self._report_scan,
        )

    def _report_scan(self, share: float) -> None:
        self._report(f", scanning {share:.0%}" if share < 1 else "")

    def _snapshots(self) -> dict[int, Saved]:
        snapshots = dict(self.stored)
        for slot, run in self.running.items():
            watch = dict(zip(_WATCHED, (run.next_check, run.gap, run.matrix), strict=True))
            snapshots[run.index] = self.method.save(slot) | {
                k: np.asarray(v) for k, v in watch.items()
            }
        return snapshots

    def _report(self, suffix: str = "") -> None:
        if self.progress is not None:
            self.progress(len(self.finished), len(self.problem.ts), self.detail + suffix)

    def _solutions(self) -> Sweep:
        return Sweep(self.finished[index] for index in sorted(self.finished))
