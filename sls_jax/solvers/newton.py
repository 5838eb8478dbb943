"""The working-set method: scan the space, add the worst points, solve on the set, and repeat."""

import numpy as np

from ..base.memory import require_memory
from ..certificates import Verdict
from ..criteria import Moments, Variance
from ..designs import Design
from .interior import Iterate, Subproblem, optimise
from .problem import Method, Pause, Problem, Saved

_ROUNDS_WITHOUT_GAIN = 5


class Newton(Method):
    """One t at a time, each from the working set of the one before. A step is one scan."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        space = problem.space
        rank = space.dimension * (space.dimension + 3) // 2
        self.scan_size = max(32, rank)
        job = f"Newton's method with {space.q} parameters"
        require_memory(32 * min(space.extent, 2 * rank) ** 2, job, 'Use method="multiplicative".')
        self._ids = np.zeros(0, np.int64)
        self._weights = np.zeros(0)
        self._entering = self._ids
        self._t = self._gap = self._target = self._least_gap = 0.0
        self._iterations = self._idle = 0

    def start(self, slot: int, t: float) -> Pause:
        self._t, self._iterations, self._idle, self._least_gap = t, 0, 0, np.inf
        if not self._ids.size or self._iterate(self._ids, self._weights) is None:
            self._ids, self._weights = self._first_set()
        return self._pause()

    def resume(self, slot: int, verdict: Verdict, until: int) -> None:
        self._gap = verdict.gap / verdict.bound
        self._target = float(self.problem.tolerance.limit(verdict.bound) / verdict.bound)
        violators = verdict.scan.ids[verdict.scan.values > verdict.bound]
        self._entering = np.setdiff1d(violators, self._ids)
        self._idle = 0 if self._gap < 0.9 * self._least_gap else self._idle + 1
        self._least_gap = min(self._least_gap, self._gap)

    def advance(self) -> list[Pause]:
        before = self._iterate(self._ids, self._weights)
        ids = np.append(self._ids, self._entering)
        # The nearer the optimum, the less the masses need to be drawn back from the boundary.
        barrier = min(0.1, self._gap) if self._entering.size else min(0.1, self._gap) / 10
        weights = np.append(self._weights, np.zeros(len(self._entering))) + barrier / len(ids)
        self._iterations += 1
        inside = self._iterate(ids, weights)
        if inside is None or before is None:
            return [self._pause(stuck=True)]
        # While points keep entering, solving on the set much beyond the last gap is wasted.
        goal = min(self._gap, 1) * (1e-2 if self._entering.size else 1e-8)
        goal = max(self._target / 8, min(goal, self._gap**1.5))
        solved = optimise(self._subproblem(ids), inside, barrier, goal)
        if solved.reading.value - before.reading.value > self._target * before.reading.bound:
            self._idle = 0
        self._ids, self._weights = self._without_slack(ids, solved, max(goal, solved.gap))
        return [self._pause(stuck=self._idle >= _ROUNDS_WITHOUT_GAIN)]

    def result(self, pause: Pause) -> tuple[Design, Moments]:
        """The design without the traces of mass that the barrier leaves, if it is as good."""
        space, ids, weights, moments = self.problem.space, self._ids, self._weights, pause.moments
        whole = self._iterate(ids, weights)
        assert whole is not None
        used = weights > np.maximum(1 - whole.psi, 0)
        lean = self._iterate(ids[used], weights[used]) if 0 < used.sum() < len(ids) else None
        if lean is not None:
            criterion = self.problem.criterion
            if isinstance(criterion, Variance) and criterion.partial:
                loss = (whole.reading.value - lean.reading.value) / whole.reading.bound
            else:
                loss = lean.reading.psi(space.rows(ids)).max() / lean.reading.bound - 1
            if loss <= self._target / 2:
                ids, weights, moments = ids[used], lean.weights, lean.moments
        order = np.argsort(ids)
        return space.design(ids[order], weights[order]), moments

    def save(self, slot: int) -> Saved:
        return {name: np.asarray(getattr(self, f"_{name}")) for name in _STATE}

    def restore(self, slot: int, t: float, saved: Saved) -> None:
        self._t = t
        for name in _STATE:
            setattr(self, f"_{name}", saved[name] if saved[name].ndim else saved[name].item())

    def _first_set(self) -> tuple[np.ndarray, np.ndarray]:
        """The heaviest points of the start, or else a spanning set and its worst points."""
        problem, space = self.problem, self.problem.space
        if problem.start is None:
            psi = problem.criterion.read(self._rough_moments(), 0.0).psi
            chosen = space.scan(psi, self.scan_size, self.scan_devices).ids
            weights = np.full(len(chosen), 1 / len(chosen))
        else:
            heaviest = np.argsort(problem.start)[::-1][: 4 * self.scan_size]
            heaviest = heaviest[problem.start[heaviest] > 0]
            chosen, weights = space.ids[heaviest], problem.start[heaviest] / problem.start_total
            if self._iterate(chosen, weights) is not None:
                return chosen, weights / weights.sum()
        spanning = np.setdiff1d(space.spanning_ids, chosen)
        weights = np.append(weights, np.full(len(spanning), weights.mean()))
        return np.append(chosen, spanning), weights / weights.sum()

    def _rough_moments(self) -> Moments:
        space = self.problem.space
        rows = space.rows(space.spanning_ids)
        return space.moments(rows, np.full(len(rows), 1 / len(rows)))

    def _without_slack(
        self, ids: np.ndarray, solved: Iterate, gap: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Drop the points that are clearly not needed, unless that changes psi too much."""
        slack = solved.psi.max() - solved.psi
        kept = (slack < _KEEP * gap**0.5) | (solved.weights * len(ids) > slack)
        lean = self._iterate(ids[kept], solved.weights[kept])
        if lean is None:
            return ids, solved.weights
        rows = self.problem.space.rows(ids)
        if lean.reading.psi(rows).max() / lean.reading.bound - 1 > 4 * gap:
            return ids, solved.weights
        return ids[kept], lean.weights

    def _subproblem(self, ids: np.ndarray) -> Subproblem:
        space = self.problem.space
        return Subproblem(space, self.problem.criterion, self._t, space.rows(ids))

    def _iterate(self, ids: np.ndarray, weights: np.ndarray) -> Iterate | None:
        return self._subproblem(ids).at(weights)

    def _pause(self, stuck: bool = False) -> Pause:
        space = self.problem.space
        return Pause(
            0, self._iterations, space.moments(space.rows(self._ids), self._weights), stuck
        )


_KEEP = 0.3
_STATE = ("ids", "weights", "entering", "gap", "target", "least_gap", "iterations", "idle")
