"""The optima of a problem's relaxation, cached for each t and fitted to the time limit.

The certifier needs their upper bounds. The solvers need their psi, which says where an optimal
design lies. They share the work through one cache.
"""

import math
import time
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple, TypeAlias
from weakref import WeakKeyDictionary

import numpy as np

from ...base.algebra import EPSILON
from ...criteria.interface import Criterion
from ...designs.prior_runs import PriorRuns
from ...kernels.interface import ScanProgress
from ...problems.problem import Problem
from ...spaces.interface import Space

if TYPE_CHECKING:
    from .dual import Relaxation

# A joint relaxation has a matrix for each t, so more values than this are merged.
_MAX_JOINT_TS = 6
# A value of t with less than this share of the weight is merged with a neighbour.
_MIN_JOINT_WEIGHT = 1e-2


class RelaxedOptimum(NamedTuple):
    """Where a descent ended, with its upper bound, and whether it had all the time it needed."""

    relaxation: "Relaxation"
    upper_bound: float
    is_finished: bool


# The finished optima, by criterion, prior runs, t and whether they are refined. A plan and its
# efficiencies ask for the same ones, so they are kept with the space. But a user's subclass of
# `Criterion` may change between calls, so its optima are kept with the one problem, and under None.
_Key: TypeAlias = tuple[Criterion | None, PriorRuns | None, float, bool]
_FINISHED: WeakKeyDictionary[Space | Problem, dict[_Key, RelaxedOptimum]] = WeakKeyDictionary()


class RelaxedOptima:
    """Solves the relaxation of one problem, at whichever t is asked for.

    The optimum is approached from above by a *descent*, each step of which is a true upper bound.
    The result depends on the problem alone, unless the deadline cuts the descent short.

    Args:
        space: A binary cube.
        problem: Gives the criterion and the prior runs.
        deadline: The `time.monotonic()` by which the whole job must end.

    Attributes:
        objective: The criterion at a single t, in the coordinates of the cube.
    """

    def __init__(self, space: Space, problem: Problem, deadline: float = np.inf) -> None:
        assert space.store.lattice is not None
        self.objective = problem.objective_on(space)
        self._constraints = space.store.lattice.constraints
        self._problem = problem
        self._deadline = deadline
        is_fixed = problem.criterion.has_exact_identity
        self._criterion = problem.criterion if is_fixed else None
        self._finished = _FINISHED.setdefault(space if is_fixed else problem, {})
        # The optima that were cut short are kept too, so that they stay the same for one job.
        self._unfinished: dict[_Key, RelaxedOptimum] = {}
        self._last: Relaxation | None = None
        self._joint_bounds: dict[bytes, float] = {}

    def at(self, t: float, report: ScanProgress = None, *, refined: bool = False) -> RelaxedOptimum:
        """The optimum at this t: to about 1e-5, or if `refined`, as closely as L-BFGS can."""
        key = (self._criterion, self._problem.prior_runs, t, refined)
        found = self._finished.get(key) or self._unfinished.get(key)
        if found is None:
            found = self._refined(t, report) if refined else self._first(t, report)
            (self._finished if found.is_finished else self._unfinished)[key] = found
        return found

    def joint_bound(self, ts: np.ndarray, weights: np.ndarray, report: ScanProgress) -> float:
        """An upper bound on the sum of phi over these t, with these weights, under one design."""
        from .descent import joint_relaxations

        key = np.append(ts, weights).tobytes()
        if key not in self._joint_bounds:
            total = math.fsum(weights)
            merged_ts, shares = _merged(ts, weights / total)
            start = self.at(float(ts[weights.argmax()]), report).relaxation
            descent = joint_relaxations(start, self.objective, merged_ts, shares)
            # The rounding of the shares is far below what the bound allows for that of its terms.
            bound = total * self._end_of(descent, report).upper_bound
            self._joint_bounds[key] = bound + 2 * EPSILON * abs(bound)
        return self._joint_bounds[key]

    def _end_of(self, descent: "Iterator[Relaxation]", report: ScanProgress) -> RelaxedOptimum:
        """The last step of a descent that there is time for."""
        until = (time.monotonic() + self._deadline) / 2  # The design needs time too.
        for number, relaxation in enumerate(descent):
            if report is not None:
                # The number of steps is not known beforehand, so this only tends to 1.
                report(number / (number + 100))
            if time.monotonic() >= until:
                return RelaxedOptimum(relaxation, relaxation.upper_bound(self.objective), False)
        return RelaxedOptimum(relaxation, relaxation.upper_bound(self.objective), True)

    def _first(self, t: float, report: ScanProgress) -> RelaxedOptimum:
        """The end of the first descent.

        The last relaxation, if it was for a smaller t, also bounds the optimum here, though less
        tightly. It is used only when time runs short.
        """
        from .descent import improving_relaxations

        reusable = self._last if self._last is not None and self._last.t <= t else None
        found = []
        if reusable is None or time.monotonic() < self._deadline:
            descent = improving_relaxations(self._constraints, self.objective, t)
            found.append(self._end_of(descent, report))
        if reusable is not None and not (found and found[0].is_finished):
            moved = reusable.at_larger_t(t)
            found.append(RelaxedOptimum(moved, moved.upper_bound(self.objective), False))
        best = min(found, key=lambda optimum: optimum.upper_bound)
        self._last = best.relaxation
        return best

    def _refined(self, t: float, report: ScanProgress) -> RelaxedOptimum:
        from .descent import refined_relaxations

        first = self.at(t, report)
        if not first.is_finished:
            return first
        refined = self._end_of(refined_relaxations(first.relaxation, self.objective), report)
        best = min(first, refined, key=lambda optimum: optimum.upper_bound)
        return best._replace(is_finished=refined.is_finished)


def _merged(ts: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A few values of t with positive weights, whose weighted sum of phi is at least that of these.

    phi is concave in t, and falls as t rises. So neighbours may be replaced by their mean, rounded
    down. Those are merged first whose spread in log(1 - t) is least.
    """
    order = np.argsort(ts)
    groups = [[index] for index in order.tolist() if weights[index] > 0]
    while True:
        totals = np.array([math.fsum(weights[group]) for group in groups])
        means = np.array([math.fsum(weights[group] * ts[group]) for group in groups]) / totals
        means *= 1 - 4 * EPSILON
        is_light = np.minimum(totals[:-1], totals[1:]) < _MIN_JOINT_WEIGHT
        if len(groups) <= _MAX_JOINT_TS and not is_light.any():
            return means, totals
        spreads = np.diff(np.log1p(-means)) ** 2 * totals[:-1] * totals[1:]
        spreads /= totals[:-1] + totals[1:]
        if is_light.any():
            spreads[~is_light] = np.inf
        first = int(spreads.argmin())
        groups[first] += groups.pop(first + 1)
