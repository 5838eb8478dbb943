"""The certifier for a binary cube that is too large to scan.

A convex relaxation lets the moments range over a set that holds those of every design, and some
more. Its optimum is thus an upper bound on the true one, which no design need reach.
"""

from collections.abc import Sequence

import numpy as np

from ...criteria.moments import Moments
from ...designs.design import Design
from ...kernels.interface import ScanProgress
from ...problems.problem import Problem
from ...spaces.interface import Space
from ..evaluation import WhitenedDesigns, least_estimable_direction, whitened_within_span
from ..interface import EMPTY_SCAN, Certifier, OptimalityGap
from .optima import RelaxedOptima

# The number of starts of the local search for the worst point.
_STARTS = 256
# Below this relative gap, the error of a first descent may be much of it, so the bound is refined.
# That error is larger if H may be singular.
_GAP_TO_REFINE = 1e-4
_RANK_DEFICIENT_GAP_TO_REFINE = 1e-3


class RelaxationCertifier(Certifier):
    """Measures a design's gap from the optimum of a relaxation.

    The closer a design comes, the more accurately that optimum is found.

    Args:
        space: A binary cube.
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
        self._optima = RelaxedOptima(space, problem, deadline)
        self._objective = self._optima.objective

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
        return self._optima.at(t, report).upper_bound

    def _with_bound(
        self, optimality: OptimalityGap, t: float, report: ScanProgress
    ) -> OptimalityGap:
        if optimality.singular:
            return optimality
        optimality = optimality.with_upper_bound(self.bound_on_optimum(t, report))
        is_deficient = self._objective.rank_deficient
        small_gap = _RANK_DEFICIENT_GAP_TO_REFINE if is_deficient else _GAP_TO_REFINE
        if optimality.gap > small_gap * optimality.bound:
            return optimality
        return optimality.with_upper_bound(self._optima.at(t, report, refined=True).upper_bound)
