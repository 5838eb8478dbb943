"""Newton's method on intervals, where the support points can move as well as gain or lose mass.

A scan of an interval offers points near the optimal settings, but never exactly on them, so the
working set fills with clusters. A *round* is one scan and one solve for the masses. At the end of
each, this refiner merges each cluster into one point, and *polishes* the support: it moves the
points and their masses together by Newton's steps (see `polish`).

Two terms come from the inner solver. Its interior-point method keeps every mass positive, so points
that should have none are left with a *trace* of mass. And a *level* is the scaled phi of a scenario
(see `LocalModel`), not the level of a factor.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ...base.algebra import EPSILON
from ...spaces.interval_search import AdaptiveCandidates
from ..interface import Arrays, Proposal
from .inner import InnerSolver, Iterate, LocalModel, Support
from .polish import merge_clusters, move_to_span, polish_support, reduce_to_few_points
from .refiner import Refiner
from .state import NewtonState

# How far apart the rows of one cluster may lie. The widest radius that costs nothing is taken.
_CLUSTER_RADII = (0.1, 0.01, 1e-4)
# Until the relative gap is this small, the support is still a guess, and is not refined.
_GAP_TO_REFINE = 0.03
# The masses are solved for until their gap on the working set is this fraction of the last gap.
_ACCURACY = 1e-8
# Below this relative gap, a point may seem to exceed the bound by rounding alone.
_NOISY_GAP = 1e-7
# How often merged designs may fail their certificate before clusters are proposed too.
_MAX_REJECTIONS = 4
# A design with more points than so many scans add is of no use, however small its gap.
_MAX_SCANS_OF_POINTS = 4
# The fields of the state that hold ids.
_ID_FIELDS = ("ids", "entering", "dropped")


class IntervalRefiner(Refiner):
    """Merges clusters of support points, and moves them to their best settings.

    Args:
        inner: What evaluates a support.
        store: The candidates, which grow as points move to new settings.
        scan_size: How many points one scan may add.
    """

    max_idle_rounds = 8

    def __init__(self, inner: InnerSolver, store: AdaptiveCandidates, scan_size: int) -> None:
        super().__init__(inner)
        self._store = store
        self._max_points = _MAX_SCANS_OF_POINTS * scan_size
        # Where psi is flat, rounding alone offers new points without end.
        self.noisy_gap = max(_NOISY_GAP, 30 * store.noise)

    def steer(self, state: NewtonState) -> NewtonState:
        """Forbid the entering points ever to leave, if the gap has risen tenfold from its least.

        That happens near a singular optimum, when points that held psi down have left. Their
        successors have other ids, so the rule that a point leaves only once does not cover them.
        """
        if self.inner.working.objective.rank_deficient and state.gap > 10 * state.least_gap:
            # A point that is listed as dropped is never dropped again.
            return replace(state, dropped=np.append(state.dropped, state.entering))
        return state

    def accuracy(self, state: NewtonState, usual: float) -> float:
        """The fraction of the last gap down to which the masses on the set are solved for.

        It is far below the `usual` one, since a scan of intervals is slow, and only accurate masses
        show which points may leave.
        """
        return _ACCURACY * min(1.0, state.least_gap / max(state.gap, EPSILON))

    def accepts_smaller_set(self, state: NewtonState, solved: Iterate, accuracy: float) -> bool:
        """Whether dropping points cost next to nothing. Even a tiny mass may have been needed."""
        before = self.inner.iterate(state, state.ids, state.weights)
        if before is None:
            return True
        loss = (before.value - solved.value) / before.bound
        return loss <= max(accuracy * state.gap, self.inner.target(before) / 8)

    def refine(self, state: NewtonState) -> NewtonState:
        """The state with its clusters merged and moved, if that improves the design."""
        if state.gap > _GAP_TO_REFINE:
            return state
        local_model = partial(self._local_model, state)
        before = local_model(_support_of(state))
        if before is None:
            return state
        for merged in self._merged_supports(state, _CLUSTER_RADII):
            polished = polish_support(self._store, local_model, merged)
            if polished is not None and self._is_better(state, *polished, before):
                return _with_support(state, polished[0])
        return state

    def proposals(self, state: NewtonState, unrefined: Iterator[Proposal]) -> Iterator[Proposal]:
        """Designs with merged clusters; and, as a last resort, those with the clusters left."""
        # No check follows that merging cost nothing, so the widest radius is left out.
        for support in self._merged_supports(state, _CLUSTER_RADII[1:]):
            if not self._is_nonsingular(support.ids):
                support = self._polished_singular(state, support)
            yield self._proposal(state, support)
            if not self._is_nonsingular(support.ids):
                yield self._proposal(state, self._with_traces(support, 1e-12))
        # While more rounds can still help, they are better than a design with clusters.
        can_go_on = not state.is_stuck and state.iterations < self.inner.working.max_iter
        if can_go_on and state.rejections < _MAX_REJECTIONS:
            return
        reduced = reduce_to_few_points(self._store, _support_of(state))
        if len(reduced.ids) <= self._max_points:
            yield self._proposal(state, reduced)
        if len(state.ids) <= self._max_points:
            yield from unrefined

    def to_checkpoint(self, arrays: Arrays) -> Arrays:
        """A saved state with settings in place of ids, which mean nothing to another process."""
        return arrays | {name: self._store.table[arrays[name]] for name in _ID_FIELDS}

    def from_checkpoint(self, arrays: Arrays) -> Arrays:
        """A saved state with its settings added to the candidates, and their ids in their place."""
        return arrays | {name: self._store.ids_of(arrays[name]) for name in _ID_FIELDS}

    def _merged_supports(self, state: NewtonState, radii: Sequence[float]) -> Iterator[Support]:
        """The support with its clusters merged, for each radius that gives a different one."""
        support = self._without_traces(state)
        last = None
        for radius in radii:
            merged = merge_clusters(self._store, support, radius)
            if last is None or not np.array_equal(merged.ids, last.ids):
                yield reduce_to_few_points(self._store, merged)
            last = merged

    def _without_traces(self, state: NewtonState) -> Support:
        """The state's support, without the points that have only a trace of mass."""
        here = self.inner.present_iterate(state)
        # At the optimum, each point has either a mass or a shortfall of psi. The larger one tells.
        has_mass = (here.weights > here.shortfalls) & (here.weights > 1e-8)
        has_mass[here.weights.argmax()] = True
        weights = here.weights[has_mass]
        return _support_of(state)._replace(ids=state.ids[has_mass], weights=weights / weights.sum())

    def _is_better(
        self, state: NewtonState, support: Support, after: LocalModel, before: LocalModel
    ) -> bool:
        """Whether a polished support gains, or loses nothing and brings psi down.

        Near a singular optimum, psi is held down by points that add nothing to the value.
        """
        gain = after.levels.min() - before.levels.min()
        gap = (support.scenario_weights @ after.slopes(self._store.rows(state.ids))).max()
        noise = self._store.noise
        has_lower_gap = gap <= max(state.gap / 2, 100 * noise)
        return bool(gain > max(100 * noise, gap**2) or (gain >= -noise and has_lower_gap))

    def _polished_singular(self, state: NewtonState, support: Support) -> Support:
        """A singular support, polished, with the criterion's targets K brought into its span.

        Traces of mass on other points keep H nonsingular for Newton's steps.
        """
        for trace in (1e-6, 1e-8):
            local_model = partial(self._local_model_with_traces, state, trace)
            polished = polish_support(self._store, local_model, support)
            if polished is not None:
                support = polished[0]
        targets = self.inner.working.objective.targets.high  # K, rounded to float64.
        return move_to_span(self._store, support, targets)

    def _with_traces(self, support: Support, trace: float) -> Support:
        """The support with this much mass on each spanning point, so that H is nonsingular."""
        added = np.setdiff1d(self._store.spanning_ids, support.ids)
        weights = np.append(support.weights, np.full(len(added), trace))
        return support._replace(ids=np.append(support.ids, added), weights=weights / weights.sum())

    def _local_model_with_traces(
        self, state: NewtonState, trace: float, support: Support
    ) -> LocalModel | None:
        return self._local_model(state, self._with_traces(support, trace))

    def _local_model(self, state: NewtonState, support: Support) -> LocalModel | None:
        """The inner solver's local model, or None where H is singular."""
        if not self._is_nonsingular(support.ids):
            return None
        return self.inner.local_model(state, support)

    def _is_nonsingular(self, ids: np.ndarray) -> bool:
        """Whether H can be nonsingular on these points. Prior runs are taken to make it so."""
        return self.inner.working.problem.prior_runs is not None or self.inner.spans(ids)

    def _proposal(self, state: NewtonState, support: Support) -> Proposal:
        return Proposal(self.inner.design(support.ids, support.weights), state.scenario_weights)


def _support_of(state: NewtonState) -> Support:
    """The whole working set as a support. Without scenario weights, there is one level."""
    scenario_weights = np.ones(1) if state.scenario_weights is None else state.scenario_weights
    return Support(state.ids, state.weights, scenario_weights)


def _with_support(state: NewtonState, support: Support) -> NewtonState:
    """The state with this support as its working set. Points that have met become one."""
    ids, places = np.unique(support.ids, return_inverse=True)
    state = replace(state, ids=ids, weights=np.bincount(places, support.weights).astype(float))
    if state.scenario_weights is None:
        return state
    # The interior-point method needs every weight to be positive.
    return replace(state, scenario_weights=np.maximum(support.scenario_weights, 1e-16))
