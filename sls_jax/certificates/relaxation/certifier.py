"""The certifier for a cube with constraints that is too large to scan.

A convex relaxation lets the moments range over a set that holds those of every design, and some
more. Its optimum is thus an upper bound on the true one, which no design need reach. The module
`dual` finds it. This one caches it for each t, and fits the work to the time limit.
"""

import time
from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeAlias
from weakref import WeakKeyDictionary

import numpy as np

from ...criteria.interface import Criterion
from ...criteria.moments import Moments
from ...designs.design import Design
from ...designs.prior_runs import PriorRuns
from ...kernels.interface import ScanProgress
from ...problems.problem import Problem
from ...spaces.interface import Space
from ..evaluation import WhitenedDesigns, least_estimable_direction, whitened_within_span
from ..interface import EMPTY_SCAN, Certifier, OptimalityGap

if TYPE_CHECKING:
    from .dual import Relaxation

# Upper bounds that had all the time they needed, by criterion, prior runs and t. A plan and its
# efficiencies ask for the same ones.
_Bounds: TypeAlias = dict[tuple[Criterion, PriorRuns | None, float], float]
_FINISHED_BOUNDS: WeakKeyDictionary[Space, _Bounds] = WeakKeyDictionary()
# The number of starts of the local search for the worst point.
_STARTS = 256


class RelaxationCertifier(Certifier):
    """Measures a design's gap from the optimum of a relaxation.

    That optimum is approached from above by a *descent*, each step of which is a true upper bound.
    The result depends on the problem alone, unless the deadline cuts the descent short.

    Args:
        space: A binary cube with constraints.
        problem: Gives the criterion and the prior runs.
        strict: Whether a singular design must estimate its targets exactly, and not to rounding.
        deadline: The `time.monotonic()` by which the whole job must end.
    """

    def __init__(
        self, space: Space, problem: Problem, strict: bool, deadline: float = np.inf
    ) -> None:
        assert space.store.lattice is not None
        self._space = space
        self._cube = space.store.lattice
        self._problem = problem
        self._strict = strict
        self._deadline = deadline
        self._objective = problem.objective_on(space)
        # Every bound that this certifier has given, by t, so that it stays the same for one job.
        self._given_bounds: dict[float, float] = {}
        self._last_relaxation: Relaxation | None = None

    def certify(
        self, designs: Sequence[Design], ts: np.ndarray, report: ScanProgress = None
    ) -> list[OptimalityGap]:
        """Each design's value with its rounding error, and its gap from the relaxation's bound."""
        optimalities = []
        for design, t in zip(designs, ts.tolist(), strict=True):
            batch_of_t = np.array([t])
            whitened = WhitenedDesigns.of(self._space, self._objective, [design], batch_of_t)
            error_bound = whitened.whitening.error_bound[0]
            within_span = whitened_within_span(
                self._space, self._problem, design, t, error_bound, self._strict
            )
            (optimality,), _, _ = (within_span or whitened).evaluate(batch_of_t)
            optimalities.append(self._with_bound(optimality, t, report))
        return optimalities

    def estimate(
        self, moments: Moments, ts: np.ndarray, count: int, report: ScanProgress
    ) -> list[OptimalityGap]:
        """The gaps of a batch in plain float64. No worst points come with them."""
        values, _, bounds, singular, _ = self._objective.evaluate(moments, ts)
        estimates = []
        for k, t in enumerate(ts.tolist()):
            if singular[k]:
                estimates.append(OptimalityGap.of_singular())
            else:
                unbounded = OptimalityGap(
                    float(values[k]), float(bounds[k]), np.inf, 0.0, EMPTY_SCAN
                )
                estimates.append(self._with_bound(unbounded, t, report))
        return estimates

    def upper_bound(self, moments: Moments, t: float, report: ScanProgress) -> float:
        """The relaxation's bound, which has no use for the moments."""
        return self.bound_on_optimum(t, report)

    def certificate_kind(self, design: Design) -> str:
        """Always a "relaxation"."""
        return "relaxation"

    def worst_point(self, design: Design, optimality: OptimalityGap, t: float) -> np.ndarray:
        """The point with the largest psi that a local search finds.

        A singular design has no usable psi. It gets the one of the cube's spanning points that
        tells most about what it cannot estimate.
        """
        cube = self._cube
        psi = self._objective.evaluate(design.moments, t).psi
        if optimality.singular or not np.isfinite(psi.matrix).all():
            direction = least_estimable_direction(design.moments)
            return np.asarray(
                cube.spanning_points[np.abs(cube.spanning_points @ direction).argmax()]
            )
        maxima = cube.local_maxima(psi, _STARTS, 4 * cube.q, np.random.default_rng(0))
        return np.asarray(maxima[psi(maxima).argmax()])

    def bound_on_optimum(self, t: float, report: ScanProgress = None) -> float:
        """An upper bound on the value of every design at this t."""
        finished = _FINISHED_BOUNDS.setdefault(self._space, {})
        key = (self._problem.criterion, self._problem.prior_runs, t)
        if key in finished:
            return finished[key]
        if t not in self._given_bounds:
            relaxations, is_finished = self._relaxations(t, report)
            bounds = [relaxation.upper_bound(self._objective) for relaxation in relaxations]
            self._last_relaxation = relaxations[int(np.argmin(bounds))]
            self._given_bounds[t] = min(bounds)
            if is_finished:
                finished[key] = min(bounds)
        return self._given_bounds[t]

    def _relaxations(self, t: float, report: ScanProgress) -> "tuple[list[Relaxation], bool]":
        """The relaxations that the time allows for at this t, and whether the descent finished.

        The last relaxation, if it was for a smaller t, also bounds the optimum here, though less
        tightly. It is used only when time runs short.
        """
        from .descent import improving_relaxations

        began = time.monotonic()
        until = (began + self._deadline) / 2  # The design needs time too.
        last = self._last_relaxation
        reusable = last if last is not None and last.t <= t else None
        if reusable is not None and began >= until:
            return [reusable.at_larger_t(t)], False
        descent = improving_relaxations(self._cube.constraints, self._objective, t)
        for number, relaxation in enumerate(descent):
            if report is not None:
                # The number of steps is not known beforehand, so this only tends to 1.
                report(number / (number + 100))
            if time.monotonic() >= until:
                others = [] if reusable is None else [reusable.at_larger_t(t)]
                return [relaxation, *others], False
        return [relaxation], True

    def _with_bound(
        self, optimality: OptimalityGap, t: float, report: ScanProgress
    ) -> OptimalityGap:
        if optimality.singular:
            return optimality
        return optimality.with_upper_bound(self.bound_on_optimum(t, report))
