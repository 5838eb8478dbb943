"""The working-set method: scan the space, add the worst points, solve on the set, and repeat."""

from collections.abc import Iterator, Sequence

import numpy as np

from ...base.hardware import require_memory
from ...certificates.interface import OptimalityGap
from ...criteria.hessians import rows_by_scenario
from ...criteria.moments import Moments
from ...designs.design import Design
from ..method import MOST_AHEAD, Method, Pause, Saved
from ..problem import Problem
from .interior import Iterate, Subproblem, optimise
from .path import can_follow, follow_path
from .scout import Scout

# Tuned on bench/peers.py. A point leaves when its slack exceeds this times the root of the gap.
_KEEP = 0.05
# The share of the last gap to solve down to: while points keep entering, and once few do.
_COARSE, _FINE = 0.1, 1e-5


class Newton(Method):
    """One t at a time, each from the working set of the one before. A step is one new set."""

    _ROUNDS_WITHOUT_GAIN = 5

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        store = problem.store
        # A large cube's uniform moments may cost a pass over it, which this method can skip.
        if not store.is_lattice or store.extent <= 2**16:
            problem.require_regular_start()
        rank = problem.space.basis.dimension * (problem.space.basis.dimension + 3) // 2
        # On a small set a step costs little more than its overhead, so fewer scans pay.
        self.scan_size = max(32, rank, min(2 * rank, 180))
        job = f"Newton's method with {problem.space.q} parameters"
        require_memory(32 * min(store.extent, 2 * rank) ** 2, job, 'Use method="multiplicative".')
        self._ids = np.zeros(0, np.int64)
        self._weights = np.zeros(0)
        self._entering = self._dropped = self._ids
        self._t = self._gap = self._least_gap = 0.0
        self._run = self._iterations = self._idle = 0
        self._objective = problem.objective
        self._followed = set[int]()
        self._places = np.argsort(problem.order)
        self._scout = Scout.of(store, problem.objective, self.scan_size)

    def start(self, run: int) -> Pause:
        self._run, t = run, float(self.problem.ts[run])
        self._t, self._iterations, self._idle, self._least_gap = t, 0, 0, np.inf
        self._dropped = self._ids[:0]
        if not self._ids.size or self._iterate(self._ids, self._weights) is None:
            self._ids, self._weights = self._first_set()
        return self._pause()

    def resume(self, run: int, verdict: OptimalityGap, earliest: int, until: int) -> None:
        self._gap = verdict.gap / verdict.bound
        violators = verdict.worst_points.ids[verdict.worst_points.values > verdict.bound]
        self._entering = np.setdiff1d(violators, self._ids)
        hopeful = self._is_growing() or self._gap < 0.9 * self._least_gap
        self._idle = 0 if hopeful else self._idle + 1
        self._least_gap = min(self._least_gap, self._gap)

    def advance(self) -> list[Pause]:
        self._iterations += 1
        before = self._iterate(self._ids, self._weights)
        assert before is not None  # The driver resumes no singular design.
        slack = before.psi.max() - before.psi
        kept = (slack < _KEEP * self._gap**0.5) | (before.weights * len(slack) > slack)
        # Under a load limit psi is nearly flat, and slack alone would keep thousands of points.
        if self._scout and self._gap > 3 * before.gap:
            kept[np.argsort(-before.weights)[2 * self.scan_size :]] = False
        # Near a singular optimum even slack points hold psi down, so a point leaves only once.
        kept |= np.isin(self._ids, self._dropped)
        if not self._spans(np.append(self._ids[kept], self._entering)):
            kept[:] = True
        self._dropped = np.append(self._dropped, self._ids[~kept])
        share = self._accuracy(before)
        solved = self._solve(kept, share) or self._solve(np.ones(len(kept), bool), share)
        if solved is None:
            return [self._pause(stuck=True)]
        self._ids, after = solved
        self._weights = after.weights
        if self._is_scouted(after):
            return []
        return [self._pause(stuck=self._idle >= self._ROUNDS_WITHOUT_GAIN)]

    def results(self, pause: Pause) -> Iterator[Design]:
        lean = self._without_traces()
        if lean is not None:
            yield self._design(lean[0], lean[1].weights)
        yield self._design(self._ids, self._weights)

    def halt(self) -> list[Pause]:
        return [self._pause()]

    def fallback(self) -> Design:
        if not self._ids.size:
            self._ids, self._weights = self._first_set()
        return self._design(self._ids, self._weights)

    def follow(self, runs: Sequence[int]) -> dict[int, tuple[Design, int]]:
        """Each stretch of the grid has one try, whole, so a resumed sweep gets the same designs."""
        problem, stretch = self.problem, self._places[runs[0]] // MOST_AHEAD
        if stretch in self._followed or not can_follow(problem):
            return {}
        self._followed.add(stretch)
        wanted, found = (
            set(runs),
            follow_path(problem, problem.order[stretch * MOST_AHEAD :][:MOST_AHEAD].tolist()),
        )
        return {
            run: (problem.space.design(*support), scans)
            for run, support, scans in found
            if run in wanted
        }

    def save(self, run: int) -> Saved:
        return {name: np.asarray(getattr(self, f"_{name}")) for name in _STATE}

    def restore(self, run: int, saved: Saved) -> None:
        self._run, self._t = run, float(self.problem.ts[run])
        for name in _STATE:
            setattr(self, f"_{name}", saved[name] if saved[name].ndim else saved[name].item())

    def _is_growing(self) -> bool:
        """Whether new points promise a gain. On a finite space they cannot do so for ever."""
        return bool(self._entering.size)

    def _target(self, here: Iterate) -> float:
        return self.problem.tolerance.share(here.reading.bound)

    def _accuracy(self, before: Iterate) -> float:
        """The share of the last gap down to which the masses on the set are solved for."""
        # While many points keep entering, solving on the set far beyond the last gap is wasted.
        is_settled = len(self._entering) < self.scan_size / 4
        is_settled |= self._scout is not None and self._gap < 2 * before.gap
        return _FINE if is_settled else _COARSE

    def _is_scouted(self, here: Iterate) -> bool:
        """Whether local search found enough to go on without a scan."""
        if self._scout is None or self._iterations >= self.problem.max_iter:
            return False
        found = self._scout.peaks(here.reading.psi, self._ids, self._iterations)
        excess = found.values / here.reading.bound - 1
        gap = max(here.gap, excess.max(initial=0))
        self._entering, self._gap = found.ids[excess > 0], gap
        return gap > self._target(here) and (excess > 0).sum() > self.scan_size / 20

    def _spans(self, ids: np.ndarray) -> bool:
        """The ridge of a partial criterion would hide a set on which every design is singular."""
        store = self.problem.store
        if not self.problem.objective.rank_deficient:
            return True
        q = self.problem.space.basis.dimension
        each = rows_by_scenario(store.rows(ids), store.dimension // q, q)
        return bool((np.linalg.matrix_rank(each, rtol=1e-6) == q).all())

    def _design(self, ids: np.ndarray, weights: np.ndarray) -> Design:
        order = np.argsort(ids)
        return self.problem.space.design(ids[order], weights[order])

    def _first_set(self) -> tuple[np.ndarray, np.ndarray]:
        """The heaviest points of the start, or else a spanning set and its worst points."""
        problem, store = self.problem, self.problem.store
        if problem.start is None and self._scout:
            chosen, weights = self._scout.first_set(self._t)
        elif problem.start is None:
            chosen = problem.certifier.estimate(
                self._rough_moments(), np.zeros(1), self.scan_size, None
            )[0].worst_points.ids
            weights = np.ones(len(chosen))
        else:
            heaviest = np.argsort(problem.start)[::-1][: 4 * self.scan_size]
            heaviest = heaviest[problem.start[heaviest] > 0]
            chosen, weights = store.ids[heaviest], problem.start[heaviest] / problem.start_total
        is_whole = self._scout or problem.start is not None
        if is_whole and self._iterate(chosen, weights) is not None:
            return chosen, weights / weights.sum()
        spanning = np.setdiff1d(store.spanning_ids, chosen)
        weights = np.append(weights, np.full(len(spanning), weights.mean() if weights.size else 1))
        return np.append(chosen, spanning), weights / weights.sum()

    def _rough_moments(self) -> Moments:
        store = self.problem.store
        rows = store.rows(store.spanning_ids)
        mean, covariance = store.moments(rows, np.full(len(rows), 1 / len(rows)))
        return Moments(mean[None], covariance[None])

    def _solve(self, kept: np.ndarray, share: float) -> tuple[np.ndarray, Iterate] | None:
        """The best masses on the kept and the entering points, or None if they are singular."""
        ids = np.append(self._ids[kept], self._entering)
        # The nearer the optimum, the less the masses need to be drawn back from the boundary.
        barrier = min(0.1, self._gap / 4 + self.epsilon)
        weights = np.append(self._weights[kept], np.zeros(len(self._entering))) + barrier / len(ids)
        inside = self._iterate(ids, weights)
        if inside is None:
            return None
        goal = max(self._target(inside) / 8, min(self._gap, 1) * share)
        return ids, self._optimise(ids, inside, barrier, goal)

    def _without_traces(self) -> tuple[np.ndarray, Iterate] | None:
        """The design without the traces of mass that the barrier leaves, if it is as good."""
        whole = self._iterate(self._ids, self._weights)
        assert whole is not None
        used = whole.weights > whole.psi.max() - whole.psi
        ids = self._ids[used]
        lean = None if used.all() or not used.any() else self._iterate(ids, whole.weights[used])
        if lean is None:
            return None
        target = self._target(whole)
        lean = self._optimise(ids, lean, max(lean.gap, target), target / 8)
        if self.problem.objective.rank_deficient:
            # Its H may be singular, so the whole design's certificate must vouch for it.
            loss = (whole.reading.value - lean.reading.value) / whole.reading.bound
        else:
            rows = self.problem.store.rows(self._ids)
            loss = lean.reading.psi(rows).max() / lean.reading.bound - 1
        return (ids, lean) if loss <= max(target / 2, whole.gap) else None

    def _optimise(self, ids: np.ndarray, here: Iterate, barrier: float, target: float) -> Iterate:
        return optimise(self._subproblem(ids), here, barrier, target)

    def _subproblem(self, ids: np.ndarray) -> Subproblem:
        store = self.problem.store
        return Subproblem(store, self._objective, self._t, store.rows(ids))

    def _iterate(self, ids: np.ndarray, weights: np.ndarray) -> Iterate | None:
        return self._subproblem(ids).at(weights)

    def _pause(self, stuck: bool = False) -> Pause:
        store = self.problem.store
        return Pause(
            self._run, self._iterations, store.moments(store.rows(self._ids), self._weights), stuck
        )


_STATE = (
    "ids",
    "weights",
    "entering",
    "dropped",
    "gap",
    "least_gap",
    "iterations",
    "idle",
)
