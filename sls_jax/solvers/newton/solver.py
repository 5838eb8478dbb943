"""Newton's method on a working set: scan the space, add the worst points, solve, and repeat.

An optimal design needs few points. So each round keeps a small set of them, adds those where psi
exceeds its bound, drops those that have no use, and finds the best masses on the set. It is the
method of column generation, and the driver's estimate of the gap supplies the new columns.

The *worst* points are those with the largest psi. A point's *slack*, or shortfall, is how far
psi / bound there lies below its largest value on the set. Gaps are divided by the bound.

Three parts can be exchanged: the inner solver, which finds the masses; the refiner, which may move
the points; and a local search, which finds points for the set on a large cube with constraints. On
a binary cube the first set may come from the relaxation, as `relaxed_start` describes.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...base.algebra import EPSILON
from ...base.hardware import require_memory
from ...certificates.interface import Certifier, OptimalityGap
from ...criteria.moments import Moments
from ...designs.design import Design
from ..interface import Arrays, Proposal, Solver, SolverTraits
from ..working import WorkingProblem
from .inner import InnerSolver, Iterate
from .local_search import EnteringPointSearch
from .refiner import Refiner
from .relaxed_start import has_many_ties, has_relaxed_start, relaxed_start
from .state import NewtonState, no_ids

# A point leaves the set when its slack exceeds this times the square root of the gap, and its mass
# is small too. It was tuned on bench/peers.py.
_SLACK_TO_LEAVE = 0.05
# The fraction of the last gap to solve down to: while many points keep entering, and once few do.
_COARSE_ACCURACY = 0.1
_FINE_ACCURACY = 1e-5
# The same on a large cube with constraints, until the set is nearly final.
_LOCAL_SEARCH_ACCURACY = 1e-2
# Below this gap such a set is nearly final, and even its lightest points may be needed.
_SETTLED_GAP = 2e-5
# A set is solved to the tolerance divided by this. Under limits, very many points outside the set
# may tie with those in it, and their errors in psi are larger.
_MARGIN = 8
_MARGIN_UNDER_LIMITS = 40
# On a large cube most points of a set are nearly as good as the best, and the masses change wholly
# from round to round. So this much mass is spread evenly first, which saves two steps in three.
_EVEN_MASS_ON_CUBE = 0.3
# So many of the best points far from a cube's limits are in each set, for each that a scan may add.
_UNUSUAL_SHARE = 0.3


class NewtonSolver(Solver[NewtonState]):
    """Solves one t at a time, each from the working set of the one before. A step is one round.

    Args:
        working: The problem.
        certifier: What scans the space for the first working set.
        inner: What finds the masses on a set.
        refiner: What improves the points themselves.
        local_search: What finds the first set and entering points under limits, if anything.
    """

    state_type = NewtonState

    def __init__(
        self,
        working: WorkingProblem,
        certifier: Certifier,
        inner: InnerSolver,
        refiner: Refiner,
        local_search: EnteringPointSearch | None,
    ) -> None:
        super().__init__(working)
        self._certifier = certifier
        self._inner = inner
        self._refiner = refiner
        self._local_search = local_search
        self._has_relaxed_start = has_relaxed_start(working)
        store = working.store
        # A large cube's uniform moments may cost a pass over it, which this method can skip.
        if store.lattice is None or store.extent <= 2**16:
            working.require_nonsingular_start()
        self.traits = SolverTraits(scan_size=scan_size_of(working))
        largest_set = min(store.extent, 2 * _moment_count(working))
        job = f"Newton's method with {working.space.q} parameters"
        require_memory(32 * largest_set**2, job, 'Use method="multiplicative".')

    def init(self, index: int, previous: NewtonState | None) -> NewtonState:
        """The first working set: the relaxation's, that of the task before, or a new one.

        The support moves with t. So if the relaxation held the optimum at the last t, it is asked
        again, and otherwise the last set serves better.
        """
        state = NewtonState(
            index=index,
            ids=no_ids() if previous is None else previous.ids,
            weights=np.zeros(0) if previous is None else previous.weights,
            scenario_weights=self._inner.first_scenario_weights(),
        )
        start = None
        if (previous is None or previous.is_relaxed_start) and self._is_relaxation_promising():
            start = relaxed_start(
                self.working, float(self.working.ts[index]), self.traits.scan_size
            )
        if start is not None and start.is_complete:
            return replace(state, ids=start.ids, weights=start.weights, is_relaxed_start=True)
        if state.ids.size and self._inner.iterate(state, state.ids, state.weights) is not None:
            return state
        if start is not None and self._local_search is None:
            return replace(state, ids=start.ids, weights=start.weights)
        ids, weights = self._first_set(state)
        return replace(state, ids=ids, weights=weights / weights.sum())

    def steer(
        self, state: NewtonState, estimate: OptimalityGap, earliest: int, latest: int
    ) -> NewtonState:
        """Note the gap, and the points outside the set where psi exceeds its bound."""
        gap = estimate.gap / estimate.bound
        worst = estimate.worst_points
        entering = np.setdiff1d(worst.ids[worst.values > estimate.bound], state.ids)
        is_growing = entering.size > 0 and gap > self._refiner.noisy_gap
        has_progressed = is_growing or gap < 0.9 * state.least_gap
        state = replace(
            state,
            entering=entering,
            gap=gap,
            least_gap=min(state.least_gap, gap),
            idle=0 if has_progressed else state.idle + 1,
        )
        return self._refiner.steer(state)

    def step(self, state: NewtonState) -> NewtonState:
        """One round: drop the slack points, add the entering ones, and solve for the masses."""
        before = self._inner.present_iterate(state)
        kept = self._points_to_keep(state, before)
        if self._local_search is not None:
            count = int(_UNUSUAL_SHARE * self.traits.scan_size)
            unusual = self._local_search.unusual_points(before, state.ids, count)
            kept |= np.isin(state.ids, unusual)
            entering = np.union1d(state.entering, np.setdiff1d(unusual, state.ids))
            state = replace(state, entering=entering)
        state = replace(
            state,
            iterations=state.iterations + 1,
            dropped=np.append(state.dropped, state.ids[~kept]),
            is_busy=False,
        )
        accuracy = self._refiner.accuracy(state, self._usual_accuracy(state))
        state, after = self._solve_on_set(state, kept, accuracy)
        if after is None:
            state, after = self._solve_on_set(state, np.ones(len(kept), bool), accuracy)
        if after is None:
            return replace(state, is_stuck=True)
        state = self._after_local_search(state, after)
        if state.is_busy:
            return state
        if state.idle >= self._refiner.max_idle_rounds:
            return replace(state, is_stuck=True)
        return self._refiner.refine(state)

    def moments(self, state: NewtonState) -> Moments:
        """The moments of the masses on the working set."""
        store = self.working.store
        return store.moments(store.rows(state.ids), state.weights)

    def proposals(self, state: NewtonState) -> Iterator[Proposal]:
        """The design on its true support, and then on the whole set; or what the refiner makes."""
        return self._refiner.proposals(state, self._proposals_on_set(state))

    def save(self, state: NewtonState) -> Arrays:
        """The state's fields, in the refiner's form."""
        return self._refiner.to_checkpoint(super().save(state))

    def restore(self, index: int, arrays: Arrays) -> NewtonState:
        """The state that `save` was given."""
        arrays = {"is_relaxed_start": np.asarray(False)} | arrays  # An older file lacks it.
        return super().restore(index, self._refiner.from_checkpoint(arrays))

    def fallback(self, previous: NewtonState | None) -> Design:
        """The design on the last working set, or on a first one."""
        state = previous or self.init(int(self.working.order[0]), None)
        return self._inner.design(state.ids, state.weights)

    def _is_relaxation_promising(self) -> bool:
        """Whether to ask the relaxation for the first set.

        Under limits it seldom names the optimum's points on a cube so large that local search pays,
        or where more points tie at a limit than a set should hold.
        """
        if not self._has_relaxed_start:
            return False
        if self._local_search is None:
            return True
        if self._local_search.climbs:
            return False
        return not has_many_ties(self.working, self.traits.scan_size)

    def _first_set(self, state: NewtonState) -> tuple[np.ndarray, np.ndarray]:
        """The ids and the masses of a first working set, which is nonsingular."""
        working = self.working
        store = working.store
        scan_size = self.traits.scan_size
        if working.start is not None:
            heaviest = np.argsort(working.start)[::-1][: 4 * scan_size]
            heaviest = heaviest[working.start[heaviest] > 0]
            ids = store.ids[heaviest]
            weights = working.start[heaviest] / working.start_total
        elif self._local_search is not None:
            t = float(working.ts[state.index])
            ids, weights = self._local_search.first_set(t, scan_size, working.scan_devices)
        else:
            ids = self._worst_points_of_spanning_set()
            return _with_spanning_points(ids, np.ones(len(ids)), store.spanning_ids)
        if self._inner.iterate(state, ids, weights) is None:
            return _with_spanning_points(ids, weights, store.spanning_ids)
        return ids, weights

    def _worst_points_of_spanning_set(self) -> np.ndarray:
        """The points with the largest psi, at t = 0, under equal masses on a spanning set."""
        store = self.working.store
        rows = store.rows(store.spanning_ids)
        mean, covariance = store.moments(rows, np.full(len(rows), 1 / len(rows)))
        batch = Moments(mean[None], covariance[None])
        (estimate,) = self._certifier.estimate(batch, np.zeros(1), self.traits.scan_size, None)
        return estimate.worst_points.ids

    def _points_to_keep(self, state: NewtonState, here: Iterate) -> np.ndarray:
        """Which points of the set stay for the next round."""
        if state.is_relaxed_start and not state.iterations:
            return np.ones(len(state.ids), bool)
        slack = here.shortfalls
        kept = (slack < _SLACK_TO_LEAVE * state.gap**0.5) | (here.weights * len(slack) > slack)
        # On a constrained cube psi is nearly flat, and slack alone would keep thousands of points.
        if self._local_search is not None and state.gap > max(3 * here.gap, _SETTLED_GAP):
            kept[np.argsort(-here.weights)[3 * self.traits.scan_size :]] = False
        # Near a singular optimum even slack points hold psi down, so a point leaves only once.
        kept |= np.isin(state.ids, state.dropped)
        if not self._inner.spans(np.append(state.ids[kept], state.entering)):
            kept[:] = True
        return kept

    def _usual_accuracy(self, state: NewtonState) -> float:
        """The fraction of the last gap to solve down to, unless the refiner chooses another."""
        # A set from the relaxation should hold the optimum, and little enters later.
        if state.is_relaxed_start:
            return _FINE_ACCURACY if state.iterations > 1 else 0.0
        if self._local_search is not None:
            return _LOCAL_SEARCH_ACCURACY if state.gap > _SETTLED_GAP else _FINE_ACCURACY
        # While many points keep entering, solving on the set far beyond the last gap is wasted.
        is_settled = len(state.entering) < self.traits.scan_size / 4
        return _FINE_ACCURACY if is_settled else _COARSE_ACCURACY

    def _solve_on_set(
        self, state: NewtonState, kept: np.ndarray, accuracy: float
    ) -> tuple[NewtonState, Iterate | None]:
        """The state with the best masses on the kept and the entering points, and their iterate.

        If those points are singular, or the refiner rejects them, the iterate is None and the
        state keeps its set.
        """
        ids = np.append(state.ids[kept], state.entering)
        # The nearer the optimum, the less the masses need to be drawn back from the boundary.
        barrier = min(0.1, state.gap / 4 + EPSILON)
        is_flat = self._has_relaxed_start or self._local_search is not None
        even_mass = _EVEN_MASS_ON_CUBE if is_flat else barrier
        weights = np.append(state.weights[kept], np.zeros(len(state.entering)))
        weights += even_mass / len(ids)
        start = self._inner.iterate(state, ids, weights)
        if start is None:
            return state, None
        margin = _MARGIN if self._local_search is None else _MARGIN_UNDER_LIMITS
        target = max(self._inner.target(start) / margin, min(state.gap, 1) * accuracy)
        solved, scenario_weights = self._inner.optimise(state, ids, start, barrier, target)
        state = replace(state, scenario_weights=scenario_weights)
        if not kept.all() and not self._refiner.accepts_smaller_set(state, solved, accuracy):
            return state, None
        return replace(state, ids=ids, weights=solved.weights), solved

    def _after_local_search(self, state: NewtonState, here: Iterate) -> NewtonState:
        """The state with entering points from the local search, if that finds enough of them.

        It is then busy, so that the next round follows without a scan.
        """
        if self._local_search is None or not self._local_search.saves_scans:
            return state
        if state.iterations >= self.working.max_iter:
            return state
        scan_size = self.traits.scan_size
        peaks = self._local_search.peaks(here, state.ids, scan_size, state.iterations)
        excess = peaks.values / here.bound - 1
        gap = max(here.gap, excess.max(initial=0))
        # psi is about as uncertain as the gap, so a point that falls less short may be needed too.
        entering = peaks.ids[excess > -gap]
        if gap > self._inner.target(here) and (excess > 0).sum() > scan_size / 20:
            return replace(state, entering=entering, gap=gap, is_busy=True)
        return state

    def _proposals_on_set(self, state: NewtonState) -> Iterator[Proposal]:
        """The design on its true support, if that is as good, and then on the whole set.

        The interior-point method leaves a tiny mass, or *trace*, on points that should have none.
        """
        lean = self._without_traces(state)
        if lean is not None:
            yield lean
        yield Proposal(self._inner.design(state.ids, state.weights), state.scenario_weights)

    def _without_traces(self, state: NewtonState) -> Proposal | None:
        """The design solved again on the points that truly have mass, if it is then as good."""
        whole = self._inner.present_iterate(state)
        # At the optimum, each point has either a mass or a shortfall of psi. The larger one tells.
        has_mass = whole.weights > whole.shortfalls
        if has_mass.all() or not has_mass.any():
            return None
        ids = state.ids[has_mass]
        start = self._inner.iterate(state, ids, whole.weights[has_mass])
        if start is None:
            return None
        target = self._inner.target(whole)
        barrier = max(start.gap, target)
        lean, scenario_weights = self._inner.optimise(state, ids, start, barrier, target / 8)
        if self.working.objective.rank_deficient:
            # Its H may be singular, so the whole design's certificate must vouch for it.
            loss = (whole.value - lean.value) / whole.bound
        else:
            psi = lean.evaluation.psi(self.working.store.rows(state.ids))
            loss = float(psi.max()) / lean.bound - 1
        if loss <= max(target / 2, whole.gap):
            return Proposal(self._inner.design(ids, lean.weights), scenario_weights)
        return None


def scan_size_of(working: WorkingProblem) -> int:
    """How many points one scan may add to the working set."""
    count = _moment_count(working)
    # On a small set a round costs little more than its overhead, so fewer scans pay.
    return max(32, count, min(2 * count, 180))


def _moment_count(working: WorkingProblem) -> int:
    """The number of distinct entries of G and g. No optimum needs many more points than that."""
    dimension = working.space.basis.dimension
    return dimension * (dimension + 3) // 2


def _with_spanning_points(
    ids: np.ndarray, weights: np.ndarray, spanning_ids: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """These points and masses, with the spanning points added at the mean mass."""
    added = np.setdiff1d(spanning_ids, ids)
    mass = weights.mean() if weights.size else 1
    return np.append(ids, added), np.append(weights, np.full(len(added), mass))
