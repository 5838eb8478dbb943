"""Equal masses on many points, improved by local search, and doubled when that stops paying."""

from collections.abc import Iterator

import numpy as np

from ...certificates.interface import OptimalityGap
from ...designs.design import Design, merge_repeats
from ...kernels.cube.lattice import Lattice
from ...spaces.interface import labels_of
from ..method import Method, Pause, Saved
from ..problem import Problem
from .exchange import ROUNDS_TOGETHER, ExchangeSearch

# The most entries of a design, which a file can still hold.
_MOST_ENTRIES = 20_000_000
# Progress is judged after so many passes, or so many rounds.
_PASSES, _ROUNDS = 1.5, 200
_STATE = ("iterations", "gap", "missing", "gap_at_split", "value_at_mark")


class Search(Method):
    """One t at a time, each from the points of the one before. A step is one round of moves."""

    patience = 10**9  # It tells for itself when it is stuck.

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        assert isinstance(problem.store, Lattice)
        self._cube = problem.store
        self._design: Design | None = None
        self._runs: ExchangeSearch | None = None
        self._run = self._iterations = 0
        self._gap = self._missing = self._gap_at_split = self._value_at_mark = np.inf

    def start(self, run: int) -> Pause:
        self._run, self._iterations, self._gap_at_split = run, 0, np.inf
        self._begin(None if self._runs is None else self._runs.points)
        return self._pause()

    def resume(self, run: int, verdict: OptimalityGap, earliest: int, until: int) -> None:
        self._gap = verdict.gap
        self._missing = verdict.gap - float(self.problem.tolerance.limit(verdict.bound))

    def advance(self) -> list[Pause]:
        runs, self._design = self._current, None
        for _ in range(ROUNDS_TOGETHER):
            if self._iterations < self.problem.max_iter:
                runs.improve(np.random.default_rng(self._iterations))
                self._iterations += 1
        if runs.passes < _PASSES and runs.rounds < _ROUNDS:
            return [self._pause()]
        runs.replace_worst_points(np.random.default_rng(self._iterations))
        is_slow = runs.evaluation.value - self._value_at_mark < self._missing / 6
        runs.passes, runs.rounds, self._value_at_mark = 0.0, 0, float(runs.evaluation.value)
        if not is_slow:
            return [self._pause()]
        # If twice the points did little, what is left of the gap is the ceiling's own.
        if self._gap > 0.85 * self._gap_at_split or 2 * runs.points.size > _MOST_ENTRIES:
            return [self._pause(stuck=True)]
        self._gap_at_split = self._gap
        self._begin(np.repeat(runs.points, 2, axis=0))
        return [self._pause()]

    def results(self, pause: Pause) -> Iterator[Design]:
        yield self.fallback()

    def halt(self) -> list[Pause]:
        return [self._pause()]

    def fallback(self) -> Design:
        if self._design is None:
            if self._runs is None:
                self._begin(None)
            points, counts = merge_repeats(self._current.points, np.ones(len(self._current.points)))
            self._design = Design(points, counts).with_labels(labels_of(self.problem.space))
        return self._design

    def save(self, run: int) -> Saved:
        runs, own = self._current, {name: np.asarray(getattr(self, f"_{name}")) for name in _STATE}
        pace = np.array([runs.tries, runs.passes, runs.rounds])
        return own | {"bits": np.packbits(runs.points > 0, axis=1), "pace": pace}

    def restore(self, run: int, saved: Saved) -> None:
        self._run, self._design = run, None
        self._begin(np.unpackbits(saved["bits"], axis=1, count=self._cube.q).astype(float))
        self._current.tries, self._current.passes, self._current.rounds = saved["pace"].tolist()
        for name in _STATE:
            setattr(self, f"_{name}", saved[name].item())

    @property
    def _current(self) -> ExchangeSearch:
        assert self._runs is not None
        return self._runs

    def _begin(self, points: np.ndarray | None) -> None:
        setting = self._cube, self.problem.objective, float(self.problem.ts[self._run])
        if points is None:
            self._runs = ExchangeSearch.from_random_points(
                *setting, self._first_count(), np.random.default_rng(0)
            )
        else:
            self._runs = ExchangeSearch(*setting, points)
        self._value_at_mark = float(self._runs.evaluation.value)

    def _first_count(self) -> int:
        """n points lose about (q / n)^2 / 10 of efficiency, and 1 / (2n) more to unused room."""
        q, tolerance = self._cube.q, self.problem.tolerance
        share = np.clip(tolerance.relative + tolerance.absolute / q, 5e-4, 0.05)
        return int(min(q * np.sqrt(0.2 / share) + 1 / share + 256, _MOST_ENTRIES // q))

    def _pause(self, stuck: bool = False) -> Pause:
        return Pause(self._run, self._iterations, self._current.moments, stuck)
