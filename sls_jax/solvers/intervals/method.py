"""Each round of Newton's method ends by merging neighbours and moving them to their places."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ...certificates.interface import OptimalityGap
from ...criteria.hessians import rows_by_scenario
from ...designs.design import Design
from ...spaces.interval_search import AdaptiveCandidates
from ..method import Pause, Saved
from ..newton.interior import Iterate
from ..newton.method import Newton
from ..scenarios.method import Maximin
from .polish import Support, View, merged, polished, reduced, spanning

# How far apart the rows of one cluster may lie. The widest that costs nothing is taken.
_REACHES = (0.1, 0.01, 1e-4)
# Before the gap is this small, the support is still a guess.
_NEAR = 0.03
_ACCURACY = 1e-8
# Below this relative gap, a point may seem to exceed the bound by rounding alone.
_NOISY_GAP = 1e-7
_MOST_OFFERS = 4
# A design with more points than so many scans add is of no use, however small its gap.
_MOST_POINTS = 4
_SETS = ("ids", "entering", "dropped")


class OnIntervals(Newton):
    _ROUNDS_WITHOUT_GAIN = 8
    _shares, _offers = np.ones(1), 0

    def resume(self, run: int, verdict: OptimalityGap, earliest: int, until: int) -> None:
        super().resume(run, verdict, earliest, until)
        # The gap springs back if points that held psi down have left. Their successors have other
        # ids, and must be told to stay.
        if self._objective.rank_deficient and self._gap > 10 * self._least_gap:
            self._dropped = np.append(self._dropped, self._entering)

    def advance(self) -> list[Pause]:
        pauses = super().advance()
        if self._gap > _NEAR or pauses[0].stuck:
            return pauses
        before = self._view(self._support())
        if before is None:
            return pauses
        for support in self._merged(_REACHES):
            found = polished(self._store, self._view, support)
            if found and self._is_better(*found, before):
                self._take(found[0])
                break
        return [self._pause()]

    def results(self, pause: Pause) -> Iterator[Design]:
        for support in self._merged(_REACHES[1:]):
            if not self._is_regular(support.ids):
                support = self._near_singular(support)
            yield self._design(*support[:2])
            if not self._is_regular(support.ids):
                yield self._design(*self._with_traces(support, 1e-12)[:2])
        # A few more rounds are better than a cluster.
        self._offers += 1
        if self._offers > _MOST_OFFERS or pause.stuck or self._iterations >= self.problem.max_iter:
            whole = reduced(self._store, self._support())
            if len(whole.ids) <= _MOST_POINTS * self.scan_size:
                yield self._design(*whole[:2])
            if len(self._ids) <= _MOST_POINTS * self.scan_size:
                yield from super().results(pause)

    def release(self, run: int) -> None:
        self._offers = 0

    def _is_growing(self) -> bool:
        """Whether new points promise a gain.

        Where psi is flat, rounding alone offers new points without end.
        """
        return super()._is_growing() and self._gap > max(_NOISY_GAP, 30 * self._store.noise)

    def _merged(self, reaches: Sequence[float]) -> Iterator[Support]:
        """The support with its clusters merged, for each reach that gives another."""
        heavy = self._heavy()
        last = None
        for reach in reaches:
            support = merged(self._store, heavy, reach)
            if last is None or not np.array_equal(support.ids, last.ids):
                yield reduced(self._store, support)
            last = support

    def _is_better(self, support: Support, after: View, before: View) -> bool:
        """Whether a polished support gains, or loses nothing and brings psi down.

        Near a singular optimum, psi is held down by points that add nothing to the value.
        """
        gain = after.levels.min() - before.levels.min()
        gap = (support.shares @ after.slopes(self._store.rows(self._ids))).max()
        noise = self._store.noise
        is_lower = gap <= max(self._gap / 2, 100 * noise)
        return bool(gain > max(100 * noise, gap**2) or (gain >= -noise and is_lower))

    def _accuracy(self, before: Iterate) -> float:
        """The share of the last gap down to which the masses are solved for.

        A search costs far more than a solve, and only a fine solve shows which points may go.
        """
        return _ACCURACY * min(1.0, self._least_gap / max(self._gap, self.epsilon))

    def _solve(self, kept: np.ndarray, share: float) -> tuple[np.ndarray, Iterate] | None:
        """The best masses on the kept and the entering points, or None if they are singular.

        None also if the design got worse, since a point of tiny mass was needed after all.
        """
        solved = super()._solve(kept, share)
        before = self._iterate(self._ids, self._weights)
        if solved is None or before is None or kept.all():
            return solved
        loss = (before.reading.value - solved[1].reading.value) / before.reading.bound
        return solved if loss <= max(share * self._gap, self._target(before) / 8) else None

    def _near_singular(self, support: Support) -> Support:
        """Traces of mass keep H regular for the steps, and K is then brought into the span."""
        for trace in (1e-6, 1e-8):
            found = polished(self._store, partial(self._view_with_traces, trace), support)
            support = found[0] if found else support
        return spanning(self._store, support, self.problem.objective.targets.high)

    def _view_with_traces(self, trace: float, support: Support) -> View | None:
        return self._view(self._with_traces(support, trace))

    def _with_traces(self, support: Support, trace: float) -> Support:
        ids = np.setdiff1d(self._store.spanning_ids, support.ids)
        weights = np.append(support.weights, np.full(len(ids), trace))
        return Support(np.append(support.ids, ids), weights / weights.sum(), support.shares)

    def save(self, run: int) -> Saved:
        """Ids mean nothing to another process, so their settings go in their place."""
        saved = super().save(run)
        return saved | {name: self._store.table[saved[name]] for name in _SETS}

    def restore(self, run: int, saved: Saved) -> None:
        super().restore(run, saved | {name: self._store.ids_of(saved[name]) for name in _SETS})

    @property
    def _store(self) -> AdaptiveCandidates:
        assert isinstance(self.problem.store, AdaptiveCandidates)
        return self.problem.store

    def _support(self) -> Support:
        return Support(self._ids, self._weights, self._shares)

    def _heavy(self) -> Support:
        """Without the traces of mass that the barrier leaves."""
        here = self._iterate(self._ids, self._weights)
        assert here is not None
        used = (here.weights > here.psi.max() - here.psi) & (here.weights > 1e-8)
        used[here.weights.argmax()] = True
        return Support(self._ids[used], here.weights[used] / here.weights[used].sum(), self._shares)

    def _take(self, support: Support) -> None:
        ids, owner = np.unique(support.ids, return_inverse=True)
        self._ids, self._weights = (
            np.asarray(ids),
            np.bincount(owner, support.weights).astype(float),
        )

    def _is_regular(self, ids: np.ndarray) -> bool:
        """The ridge of a partial criterion would hide a singular H."""
        return self.problem.objective.prior_moments is not None or self._spans(ids)

    def _view(self, support: Support) -> View | None:
        here, now = self._iterate(*support[:2]), self._iterate(self._ids, self._weights)
        if here is None or now is None or not self._is_regular(support.ids):
            return None
        reading, bound = here.reading, float(here.reading.bound)
        return View(
            np.array([reading.value - now.reading.value]) / now.reading.bound,
            lambda rows: np.asarray(reading.psi(rows))[None] / bound - 1,
            reading.psi,
            1 / bound,
            lambda: self._objective.hessian(here.moments, self._t, reading),
        )


class MaximinOnIntervals(OnIntervals, Maximin):
    def _take(self, support: Support) -> None:
        super()._take(support)
        self._weigh(np.maximum(support.shares, 1e-16))

    def _view(self, support: Support) -> View | None:
        weights, store = support.shares / self._scales, self._store
        mixture = replace(self._certifier.compound, weights=weights)
        moments = store.moments(store.rows(support.ids), support.weights)
        each = mixture.evaluate_scenarios(moments)
        if each.singular.any() or not self._is_regular(support.ids):
            return None

        def slopes(rows: np.ndarray) -> np.ndarray:
            psi = each.psi(rows_by_scenario(rows, *each.psi.centre.shape))
            return np.asarray((psi - each.bound[:, None]) / self._scales[:, None])

        return View(
            np.asarray((each.value - self._best) / self._scales),
            slopes,
            mixture.evaluate(moments, 0.0).psi,
            1.0,
            lambda: mixture.weighted_hessian(moments, each, weights),
        )
