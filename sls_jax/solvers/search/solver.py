"""The search method, for a cube with constraints that is too large to scan.

The design is many points with equal masses. Local search improves them, and their number is
doubled when that stops paying. A convex relaxation gives an upper bound on the optimum, and the
*gap* is the distance from the design's value to that bound. `exchange` defines the *rounds* and
*passes* in which the work is counted.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ...certificates.interface import OptimalityGap
from ...criteria.moments import Moments
from ...designs.design import Design, merge_repeats
from ...kernels.cube.lattice import Lattice
from ...spaces.interface import labels_of
from ..interface import Arrays, Proposal, Solver, SolverTraits, State
from ..working import WorkingProblem
from .exchange import ROUNDS_PER_INVERSE, ExchangeSearch

# The limit on the number of points times q, so that a file can still hold the design.
_MAX_ENTRIES = 20_000_000
# Progress is checked after so many passes over the points, or so many rounds.
_PASSES_PER_CHECK = 1.5
_ROUNDS_PER_CHECK = 200
# The fields of the state that a checkpoint holds as they are.
_NUMBERS = ("iterations", "gap", "missing", "gap_at_split", "value_at_mark")


@dataclass(frozen=True, eq=False, kw_only=True)
class SearchState(State):
    """A task of the search method. The names of its numbers are entries of users' checkpoints.

    Attributes:
        search: The points. A step changes them in place, since they may fill much of the memory.
        gap: The last estimate of the gap.
        missing: By how much that gap exceeded the tolerance.
        gap_at_split: The gap when the number of points was last doubled.
        value_at_mark: The value at the last check of progress.
    """

    search: ExchangeSearch
    gap: float = np.inf
    missing: float = np.inf
    gap_at_split: float = np.inf
    value_at_mark: float


class SearchSolver(Solver[SearchState]):
    """Solves one t at a time, each from the points of the one before.

    A call of `step` takes a few rounds, and `iterations` counts the rounds.
    """

    state_type = SearchState
    traits = SolverTraits(patience=10**9)  # It tells for itself when it is stuck.

    def __init__(self, working: WorkingProblem, cube: Lattice) -> None:
        super().__init__(working)
        self._cube = cube

    def init(self, index: int, previous: SearchState | None) -> SearchState:
        """The points of the task before, or random ones."""
        if previous is not None:
            return self._state_at(index, previous.search.points)
        search = ExchangeSearch.from_random_points(
            self._cube,
            self.working.objective,
            float(self.working.ts[index]),
            self._first_count(),
            np.random.default_rng(0),
        )
        return SearchState(index=index, search=search, value_at_mark=float(search.evaluation.value))

    def steer(
        self, state: SearchState, estimate: OptimalityGap, earliest: int, latest: int
    ) -> SearchState:
        """Note how far the gap is from the tolerance."""
        allowed = float(self.working.tolerance.limit(estimate.bound))
        return replace(state, gap=estimate.gap, missing=estimate.gap - allowed)

    def step(self, state: SearchState) -> SearchState:
        """A few rounds of moves, and then a check of progress if one is due."""
        search = state.search
        last = min(state.iterations + ROUNDS_PER_INVERSE, self.working.max_iter)
        for number in range(state.iterations, last):
            search.improve(np.random.default_rng(number))
        state = replace(state, iterations=last)
        if search.passes < _PASSES_PER_CHECK and search.rounds < _ROUNDS_PER_CHECK:
            return state
        return self._after_check(state)

    def moments(self, state: SearchState) -> Moments:
        """The moments of equal masses on the points."""
        return state.search.moments

    def proposals(self, state: SearchState) -> Iterator[Proposal]:
        """The points as a design."""
        yield Proposal(self._design(state))

    def save(self, state: SearchState) -> Arrays:
        """The state's numbers, the points as bits, and the search's tries, passes and rounds."""
        search = state.search
        arrays = {name: np.asarray(getattr(state, name)) for name in _NUMBERS}
        arrays["bits"] = np.packbits(search.points > 0, axis=1)
        arrays["pace"] = np.array([search.tries, search.passes, search.rounds])
        return arrays

    def restore(self, index: int, arrays: Arrays) -> SearchState:
        """The state that `save` was given."""
        points = np.unpackbits(arrays["bits"], axis=1, count=self._cube.q).astype(float)
        state = self._state_at(index, points)
        search = state.search
        search.tries, search.passes, search.rounds = arrays["pace"].tolist()
        return replace(state, **{name: arrays[name].item() for name in _NUMBERS})

    def fallback(self, previous: SearchState | None) -> Design:
        """The points of the last task, or random ones."""
        return self._design(previous or self.init(int(self.working.order[0]), None))

    def _after_check(self, state: SearchState) -> SearchState:
        """Replace the least useful points. If progress was slow, repeat each point or give up."""
        search = state.search
        search.replace_least_useful(np.random.default_rng(state.iterations))
        search.passes = 0.0
        search.rounds = 0
        value = float(search.evaluation.value)
        is_slow = value - state.value_at_mark < state.missing / 6
        state = replace(state, value_at_mark=value)
        if not is_slow:
            return state
        # If twice the points did little, what is left of the gap is the relaxation's own.
        if state.gap > 0.85 * state.gap_at_split or 2 * search.points.size > _MAX_ENTRIES:
            return replace(state, is_stuck=True)
        doubled = self._state_at(state.index, np.repeat(search.points, 2, axis=0))
        return replace(
            state,
            search=doubled.search,
            value_at_mark=doubled.value_at_mark,
            gap_at_split=state.gap,
        )

    def _state_at(self, index: int, points: np.ndarray) -> SearchState:
        """A fresh state on these points."""
        t = float(self.working.ts[index])
        search = ExchangeSearch(self._cube, self.working.objective, t, points)
        return SearchState(index=index, search=search, value_at_mark=float(search.evaluation.value))

    def _first_count(self) -> int:
        """How many points the tolerance needs.

        With n points, about (q / n)^2 / 10 of efficiency is lost, and 1 / (2n) more to unused room
        under the constraints.
        """
        q = self._cube.q
        tolerance = self.working.tolerance
        loss = np.clip(tolerance.relative + tolerance.absolute / q, 5e-4, 0.05)
        return int(min(q * np.sqrt(0.2 / loss) + 1 / loss + 256, _MAX_ENTRIES // q))

    def _design(self, state: SearchState) -> Design:
        points = state.search.points
        distinct, repeats = merge_repeats(points, np.ones(len(points)))
        return Design(distinct, repeats).with_labels(labels_of(self.working.space))
