"""The search method, for a binary cube that is too large to scan.

The design begins as many points with equal masses, which local search improves. That is enough for
most tolerances. When it stops paying, the masses are set free, as `weighted` describes. With many
hundreds of objects that costs too much, and the number of points is doubled instead. A convex
relaxation gives an upper bound on the optimum, and the *gap* is the distance from the design's
value to that bound. `exchange` defines the *rounds* and *passes* in which the work is counted.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...certificates.aggregates import MinimumEfficiency
from ...certificates.interface import OptimalityGap
from ...certificates.relaxation.optima import RelaxedOptima
from ...criteria.moments import Moments, Quadratic
from ...designs.design import Design, merge_repeats
from ...kernels.cube.lattice import Lattice
from ...spaces.interface import labels_of
from ..interface import Arrays, Proposal, Solver, SolverTraits, State
from ..working import WorkingProblem
from .exchange import POINTS_PER_ROUND, ROUNDS_PER_INVERSE, ExchangeSearch
from .maximin import SoftMinimum
from .weighted import Evaluator, WeightedPoints, with_better_masses, with_entering_points

# The limit on the number of points times q, so that a file can still hold the design.
_MAX_ENTRIES = 20_000_000
# Progress is checked after so many passes over the points, or so many rounds.
_PASSES_PER_CHECK = 1.5
_ROUNDS_PER_CHECK = 200
# With free masses, it is checked after so many rounds.
_WEIGHTED_ROUNDS_PER_CHECK = 8
# Equal masses do not aim at a smaller loss of efficiency than this.
_LEAST_LOSS_OF_EQUAL_MASSES = 5e-4
# With more objects than this, masses are set free only where equal ones cannot serve.
_MAX_WEIGHTED_Q = 256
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
        weighted: The design once its masses are free. The points of `search` then stay as they are,
            to start the next task.
        weighted_rounds: The number of rounds with free masses.
    """

    search: ExchangeSearch
    gap: float = np.inf
    missing: float = np.inf
    gap_at_split: float = np.inf
    value_at_mark: float
    weighted: WeightedPoints | None = None
    weighted_rounds: int = 0


class SearchSolver(Solver[SearchState]):
    """Solves one t at a time, each from the points of the one before.

    A call of `step` takes a few rounds, and `iterations` counts the rounds.

    Args:
        working: The problem.
        cube: Its store.
        maximin: The aggregate of a maximin problem. Equal masses aim at the mean of the scenarios,
            and free masses at their minimum.
    """

    state_type = SearchState
    traits = SolverTraits(patience=10**9)  # It tells for itself when it is stuck.

    def __init__(
        self, working: WorkingProblem, cube: Lattice, maximin: MinimumEfficiency | None = None
    ) -> None:
        super().__init__(working)
        self._cube = cube
        self._soft_minimum = None
        if maximin is not None:
            assert working.compound is not None
            sharpness = 4 * np.log(1 + len(working.compound.ts)) / self._allowed_loss
            self._soft_minimum = SoftMinimum(working.compound, maximin, sharpness)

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
        if state.weighted is not None:
            return self._weighted_round(state, state.weighted)
        search = state.search
        last = min(state.iterations + ROUNDS_PER_INVERSE, self.working.max_iter)
        for number in range(state.iterations, last):
            search.improve(np.random.default_rng(number))
        state = replace(state, iterations=last)
        if search.passes < _PASSES_PER_CHECK and search.rounds < _ROUNDS_PER_CHECK:
            return state
        return self._after_check(state)

    def moments(self, state: SearchState) -> Moments:
        """The moments of the present design."""
        return (state.weighted or state.search).moments

    def proposals(self, state: SearchState) -> Iterator[Proposal]:
        """The points as a design."""
        yield Proposal(self._design(state), state.scenario_weights)

    def save(self, state: SearchState) -> Arrays:
        """The state's numbers, the points as bits, and the search's tries, passes and rounds."""
        search = state.search
        arrays = {name: np.asarray(getattr(state, name)) for name in _NUMBERS}
        arrays["bits"] = np.packbits(search.points > 0, axis=1)
        arrays["pace"] = np.array([search.tries, search.passes, search.rounds])
        if state.weighted is not None:
            arrays["weighted_bits"] = np.packbits(state.weighted.points > 0, axis=1)
            arrays["weights"] = state.weighted.weights
            arrays["weighted_rounds"] = np.asarray(state.weighted_rounds)
        if state.scenario_weights is not None:
            arrays["shares"] = state.scenario_weights
        return arrays

    def restore(self, index: int, arrays: Arrays) -> SearchState:
        """The state that `save` was given."""
        points = np.unpackbits(arrays["bits"], axis=1, count=self._cube.q).astype(float)
        state = self._state_at(index, points)
        search = state.search
        search.tries, search.passes, search.rounds = arrays["pace"].tolist()
        if "weights" in arrays:
            points = np.unpackbits(arrays["weighted_bits"], axis=1, count=self._cube.q)
            weighted = WeightedPoints(points.astype(float), arrays["weights"])
            state = replace(
                state, weighted=weighted, weighted_rounds=int(arrays["weighted_rounds"])
            )
        state = replace(state, scenario_weights=arrays.get("shares"))
        return replace(state, **{name: arrays[name].item() for name in _NUMBERS})

    def fallback(self, previous: SearchState | None) -> Design:
        """The points of the last task, or random ones."""
        return self._design(previous or self.init(int(self.working.order[0]), None))

    def _after_check(self, state: SearchState) -> SearchState:
        """Replace the least useful points. If progress was slow, free the masses or double."""
        search = state.search
        search.replace_least_useful(np.random.default_rng(state.iterations))
        search.passes = 0.0
        search.rounds = 0
        value = float(search.evaluation.value)
        is_slow = value - state.value_at_mark < state.missing / 6
        state = replace(state, value_at_mark=value)
        if self._needs_free_masses or (is_slow and self._cube.q <= _MAX_WEIGHTED_Q):
            return self._with_free_masses(state)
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

    def _with_free_masses(self, state: SearchState) -> SearchState:
        """The state with the best of a few starts for free masses, each after one solve.

        Points that an optimum has no use for lose their mass only slowly. So two of the starts have
        none: in one, the points have climbed the relaxation's psi; in the other, they have dropped
        the objects that the criterion does not involve.
        """
        cube = self._cube
        objective = self.working.objective
        t = float(self.working.ts[state.index])
        random = np.random.default_rng(state.iterations)
        points = state.search.points
        starts = [points]
        relaxed_psi = self._relaxed_psi(state)
        if relaxed_psi is not None:
            count = POINTS_PER_ROUND * (self._weighted_count // POINTS_PER_ROUND)
            repeated = np.resize(points, (count, cube.q))
            starts.append(cube.climb(relaxed_psi, repeated, min(cube.q, 200), random))
        is_involved = objective.targets.high.any(1)
        if not is_involved.all():
            stripped = points * is_involved
            starts.append(stripped[cube.contains(stripped)])

        designs = [WeightedPoints.of(start) for start in starts if len(start)]
        designs = [design.with_points(cube.spanning_points) for design in designs]
        share = self._even_share(state)
        designs = [with_better_masses(self._maximand, t, design, share) for design in designs]
        values = [self._value(state, design) for design in designs]
        best = int(np.argmax(values))
        return replace(state, weighted=designs[best], value_at_mark=values[best])

    def _weighted_round(self, state: SearchState, design: WeightedPoints) -> SearchState:
        """Add points and improve the masses. Give up if the gap would take too long to close."""
        t = float(self.working.ts[state.index])
        larger = with_entering_points(
            self._cube,
            self._maximand.evaluate(design.moments, t),
            self._relaxed_psi(state),
            design,
            self._weighted_count,
            np.random.default_rng(state.iterations),
        )
        improved = with_better_masses(self._maximand, t, larger, self._even_share(state))
        design = max(improved, design, key=lambda candidate: self._value(state, candidate))
        rounds = state.weighted_rounds + 1
        state = replace(
            state, iterations=state.iterations + 1, weighted=design, weighted_rounds=rounds
        )
        if rounds % _WEIGHTED_ROUNDS_PER_CHECK:
            return state
        value = self._value(state, design)
        is_slow = value - state.value_at_mark <= max(state.missing, 0) / 10
        state = replace(state, value_at_mark=value, is_stuck=is_slow)
        if self._soft_minimum is None or not np.isfinite(value):
            return state
        # New weights cost the certifier a new relaxation, so they change only at a check.
        return replace(state, scenario_weights=self._soft_minimum.scenario_weights(design.moments))

    @property
    def _maximand(self) -> Evaluator:
        """What free masses maximise."""
        return self._soft_minimum or self.working.objective

    def _value(self, state: SearchState, design: WeightedPoints) -> float:
        """The value of a design, which is -inf if it is singular."""
        t = float(self.working.ts[state.index])
        evaluation = self._maximand.evaluate(design.moments, t)
        return -np.inf if evaluation.singular else float(evaluation.value)

    def _even_share(self, state: SearchState) -> float:
        """The share of the mass to spread evenly, which is small beside the gain that is needed."""
        missing = state.missing / state.search.evaluation.bound
        return float(np.clip(max(missing / 10, self._allowed_loss / 50), 1e-9, 1e-3))

    def _relaxed_psi(self, state: SearchState) -> Quadratic | None:
        """The relaxation's psi at the mean t, unless H may be singular. It then says too little."""
        working = self.working
        if working.objective.rank_deficient:
            return None
        t = working.ts[state.index]
        if working.compound is not None:
            t = np.average(working.compound.ts, weights=working.compound.weights)
        optimum = self._optima.at(float(t), refined=self._allowed_loss < 1e-4)
        return optimum.relaxation.leading_psi()

    @cached_property
    def _optima(self) -> RelaxedOptima:
        return RelaxedOptima(self.working.space, self.working.problem, self.working.local_deadline)

    @property
    def _allowed_loss(self) -> float:
        """About how much efficiency the tolerance lets a design lose."""
        tolerance = self.working.tolerance
        return float(tolerance.relative + tolerance.absolute / self._cube.q)

    @property
    def _needs_free_masses(self) -> bool:
        """Whether equal masses are hopeless: the tolerance is fine, or H may be singular."""
        if self.working.objective.rank_deficient:
            return True
        return self._allowed_loss < _LEAST_LOSS_OF_EQUAL_MASSES and self._cube.q <= _MAX_WEIGHTED_Q

    @property
    def _weighted_count(self) -> int:
        """How many points to keep with free masses. Three for each moment can match them all."""
        q = self._cube.q
        for_tolerance = 2 * q * np.sqrt(0.2 / self._allowed_loss)
        return int(min(1024 + min(1.5 * q**2, for_tolerance), _MAX_ENTRIES // q))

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
        loss = np.clip(self._allowed_loss, _LEAST_LOSS_OF_EQUAL_MASSES, 0.05)
        return int(min(q * np.sqrt(0.2 / loss) + 1 / loss + 256, _MAX_ENTRIES // q))

    def _design(self, state: SearchState) -> Design:
        points = state.search.points
        distinct, masses = state.weighted or merge_repeats(points, np.ones(len(points)))
        return Design(distinct, masses).with_labels(labels_of(self.working.space))
